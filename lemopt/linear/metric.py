"""The inner product B that turns a derivative into a velocity."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from lemopt.core.forms import Assembler
from lemopt.core.parallel import as_table, joined
from lemopt.core.simplices import Simplices
from lemopt.core.stiffness import Stiffness
from lemopt.errors import InputError
from lemopt.linear.solver import LinearSolver


@dataclass(frozen=True)
class Metric:
    """The inner product that turns a shape derivative into a velocity.

    B(θ, ξ) = ∫ α1 Dθ : Dξ + α2 θ·ξ + ∫_∂D α3 θ·ξ. Lengths count in units of the domain's size,
    volume^(1/d), so the same constants suit a domain of any size.

    Parameters
    ----------
    alpha1
        Smooths the velocity, over about √(α1 / α2) times the domain's size.
    alpha2
        The weight of the velocity itself.
    alpha3
        Holds the velocity near zero on the boundary; the paper has 1e5. With 0, interfaces slide
        along the boundary.

    Raises
    ------
    InputError
        If α2 is not positive, or α1 or α3 is negative.
    """

    alpha1: float = 0.2
    alpha2: float = 0.8
    alpha3: float = 0.0

    def __post_init__(self) -> None:
        if not (self.alpha1 >= 0 and self.alpha2 > 0 and self.alpha3 >= 0):
            raise InputError(f"{self}: alpha2 must be positive, and the others at least 0.")

    def descent(self, derivative: fd.Cofunction) -> fd.Function:
        """Find the direction of steepest descent.

        Parameters
        ----------
        derivative
            A shape derivative dJ, such as `problem.cut_cell_derivative(phases)`.

        Returns
        -------
        Function
            The CG1 velocity θ with B(θ, ξ) = −dJ(ξ) for all ξ, for `Envelope.transported`.
        """
        grid = Simplices.of(derivative.function_space().mesh())
        return grid.function(-RieszMap.of(self, grid)(derivative.dat.data_ro))


DEFAULT_METRIC = Metric(0.1, 1.0)  # a larger α1 smooths velocities, but forms details more slowly
PAPER_METRIC = Metric(0.2, 0.8, 1e5)
WIDE = 4  # cells; a map that smooths over fewer is a blur, which multigrid inverts in a few steps


class RieszMap:
    """B⁻¹, factorized once. B acts on each component alike, so one scalar matrix serves."""

    def __init__(self, metric: Metric, grid: Simplices, pinned: np.ndarray | None = None) -> None:
        alphas = metric.alpha1 * grid.length**2, metric.alpha2, metric.alpha3 * grid.length
        stiffness, mass, rim = (alpha / grid.volume for alpha in alphas)
        matrix = Stiffness(grid, lambda: np.full(len(grid.cells), stiffness)).matrix(mass)
        if rim:  # only this needs a kernel to be compiled
            form = fd.TrialFunction(grid.space) * fd.TestFunction(grid.space) * fd.ds
            matrix.axpy(rim, Assembler(form).matrix(), PETSc.Mat.Structure.UNKNOWN_NZ)
        fixed = None if pinned is None else pinned[: grid.owned]
        is_wide = stiffness > mass * (WIDE * grid.spacing) ** 2
        self._solver = LinearSolver(grid, fixed, lasting=is_wide, regular=True)
        self._solver.update(matrix)

    @staticmethod
    def of(metric: Metric, grid: Simplices, pinned: np.ndarray | None = None) -> "RieszMap":
        """The one that all optimizers and trials on a mesh share."""
        rows = np.zeros(0, int) if pinned is None else np.flatnonzero(pinned[: grid.owned])
        key = metric, joined(grid.comm, grid.numbers[rows].astype(int)).tobytes()
        known = grid.shared(_solvers)
        if key not in known:
            known[key] = RieszMap(metric, grid, pinned)
        return known[key]

    def __call__(self, derivatives: np.ndarray) -> np.ndarray:
        """Map (owned vertices, d), or several of them stacked in front."""
        columns = np.moveaxis(derivatives, -2, 0)
        solved = self._solver.solve(as_table(columns))
        return np.ascontiguousarray(np.moveaxis(solved.reshape(columns.shape), 0, -2))


class Blur:
    """(1 − width² Δ)⁻¹, from the integrals against the hat functions to a vertex array."""

    def __init__(self, grid: Simplices, width: float) -> None:
        self._grid, self.width = grid, width
        self._riesz = RieszMap.of(Metric((width / grid.length) ** 2, 1.0), grid)

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        grid = self._grid
        return grid.with_halo(self._riesz(loads[: grid.owned]) / grid.volume)


def _solvers(grid: Simplices) -> dict[tuple[Metric, bytes], RieszMap]:
    return {}
