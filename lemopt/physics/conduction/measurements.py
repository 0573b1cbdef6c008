"""Boundary voltages at scattered points: checked, simulated, and their noise estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations
from scipy import sparse

from lemopt.core.aliases import Current, Field, PetscOptions
from lemopt.core.digits import written
from lemopt.core.neighbours import Neighbours
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.envelope import Envelope, stack_of, stack_on
from lemopt.errors import InputError, warn
from lemopt.geometry.fitting import for_solving
from lemopt.physics.conduction.currents import Currents, NeumannSolver
from lemopt.physics.medium import Medium

# Of the domain's size, from a point of the boundary to the nearest measurement. With less, the
# warning would come for sparse but even samples too.
LONG_GAP = 0.15
MEDIAN_TO_DEVIATION = 1.4826  # for the absolute values of Gaussian noise


@dataclass(frozen=True, eq=False)
class Measurements:
    """Voltages at points on the boundary, for VoltageFit and KohnVogelius.

    The rows are sorted by position, so `points` and `voltages` may come back in another order.
    Under MPI, give all of them on every rank.

    Parameters
    ----------
    points
        An array of points × axes. They need not be vertices of a mesh.
    voltages
        An array of points × currents. Each column may have any ground.
    outflow
        Only with sources: for each current, the uniform density that was added to it on the whole
        boundary to balance them.

    Raises
    ------
    InputError
        If the shapes do not match, or a number is not finite.
    """

    points: np.ndarray
    voltages: np.ndarray
    outflow: np.ndarray | None = None

    def __post_init__(self) -> None:
        points, voltages = np.array(self.points, dtype=float), np.array(self.voltages, dtype=float)
        if points.ndim != 2 or voltages.ndim != 2 or len(points) != len(voltages):
            raise InputError(
                "Measurements need points × coordinates and points × currents, "
                f"but the shapes are {points.shape} and {voltages.shape}."
            )
        if not (np.isfinite(points).all() and np.isfinite(voltages).all()):
            raise InputError("The measurements hold NaN or infinity. Leave those points out.")
        # One order, so that neither the order of the rows nor their unit can change a result.
        order = np.lexsort((*voltages.T, *_places(points).T))
        object.__setattr__(self, "points", points[order])
        object.__setattr__(self, "voltages", voltages[order])

    @cached_property
    def noise(self) -> np.ndarray:
        """The standard deviation of each current's noise, estimated from the data alone.

        Each voltage is compared with a polynomial through its neighbours. The median ignores the
        few places where the voltage itself is not smooth.
        """
        count, dim = self.points.shape
        places = _places(self.points)
        # About twice as many points as a cubic has terms. More would mistake curvature for noise.
        near = Neighbours(places).nearest(places, min(count, 9 if dim == 2 else 21))[1]
        residuals = [
            np.einsum("pn,pnc->pc", _stencils(places[rows]), self.voltages[rows])
            for rows in np.array_split(near, 1 + count // 2000)
        ]
        return MEDIAN_TO_DEVIATION * np.median(np.abs(np.concatenate(residuals)), axis=0)


def sampling_matrix(
    points: np.ndarray, surface: Surface, places: Sequence[str] = ()
) -> sparse.csr_array:
    """Return the matrix that takes boundary values to the points, which must lie there."""
    dim = surface.points.shape[1]
    if points.shape[1] != dim or len(points) < 2 * dim:
        raise InputError(
            f"A {dim}D mesh needs {2 * dim} or more points with {dim} coordinates, "
            f"but there are {len(points)} with {points.shape[1]}."
        )
    matrix, distances = surface.locate(points)
    # A curved boundary bulges past its facets, by less than half their size.
    allowed = (matrix @ surface.weights) ** (1 / (dim - 1)) / 2 + 0.002 * surface.length
    if np.any(off := distances > allowed):
        worst = int(np.argmax(np.where(off, distances, 0)))
        point = written(points[worst], distances[worst], least=6)
        raise InputError(
            f"{off.sum()} of {len(points)} measurement points are off the boundary: "
            f"{places[worst] + ', ' if places else ''}{point} is "
            f"{distances[worst]:.3g} away. Check their units and origin."
        )
    return matrix


def report_gaps(points: np.ndarray, surface: Surface) -> None:
    distances = Neighbours(points).nearest(surface.points)[0]
    if distances.max() > LONG_GAP * surface.length:
        point = written(surface.points[distances.argmax()], distances.max(), least=6)
        warn(
            f"The measurements leave a long gap: the boundary at {point} is {distances.max():.3g} "
            "from the nearest point. Shapes near there are poorly determined; measure there too."
        )


def _stencils(groups: np.ndarray) -> np.ndarray:
    """Unit weights that give the gap at each group's first point to a cubic through the group."""
    offsets, dim = groups - groups[:, :1], groups.shape[2]
    tangents = np.linalg.svd(offsets, full_matrices=False)[2][:, : dim - 1]
    local = offsets @ tangents.transpose(0, 2, 1)
    local /= np.maximum(np.abs(local).max(axis=(1, 2), keepdims=True), 1e-300)
    powers = [
        p for degree in range(4) for p in combinations_with_replacement(range(dim - 1), degree)
    ]
    basis = np.stack([local[:, :, list(power)].prod(axis=2) for power in powers], axis=2)
    stencils = -(basis[:, :1] @ np.linalg.pinv(basis, 1e-8))[:, 0]
    stencils[:, 0] += 1
    return stencils / np.maximum(np.linalg.norm(stencils, axis=1, keepdims=True), 1e-6)


def _places(points: np.ndarray) -> np.ndarray:
    """Positions with no unit, rounded so that equal distances stay equal."""
    offsets = points - points.min(axis=0, initial=np.inf)
    return np.round(offsets / (offsets.max(initial=0) or 1), 9)


@no_annotations
def simulate_measurements(
    truth: Envelope,
    conductivities: Sequence[Field],
    currents: Sequence[Current],
    at: fd.MeshGeometry,
    *,
    sources: Sequence[Field] | None = None,
    noise: float = 0.0,
    seed: int = 0,
    fitted: bool = True,
    solver_options: PetscOptions | None = None,
) -> Measurements:
    """Simulate the boundary voltages of known phases, with noise.

    Parameters
    ----------
    truth
        The true phases. For a fair test, put them on a finer mesh than the reconstruction's.
    conductivities
        For each phase a number, a UFL expression or a matrix.
    currents
        The current density of each experiment, as for VoltageFit, on the mesh of the truth.
    at
        The mesh at whose boundary vertices the voltages are measured.
    sources
        For each phase the source f of −div(σ∇u) = f. By default there is none.
    noise
        The relative noise, such as 0.01 for 1 %. As in the paper, it is Gaussian, in proportion to
        each current's largest voltage, and scaled so that Σ‖h − h̃‖ / Σ‖h‖ in L²(∂D) equals this.
    seed
        For the noise.
    fitted
        Whether to solve on the mesh fitted to the truth. Otherwise cut cells mix the phases.
    solver_options
        PETSc's options for the linear solves.

    Returns
    -------
    Measurements
        The voltages, which have zero mean on the boundary before the noise is added.

    Raises
    ------
    InputError
        If a conductivity is not positive, or if a current does not sum to zero and there are no
        sources.
    """
    grid = stack_of(truth).grid
    medium, drive = Medium(grid, conductivities, sources), Currents(grid, currents)
    stack = stack_on(truth, grid, len(conductivities))
    if fitted:
        stack = for_solving(stack)
        grid = stack.grid
        medium, drive = Medium(grid, *medium.on(grid.mesh)), Currents(grid, drive.on(grid.mesh))
    medium.fill(stack.fractions)
    if not medium.sources:
        drive.require_balance()
    fine, surface = Surface.of(grid), Surface.of(Simplices.of(at))
    solver = NeumannSolver(medium, drive, solver_options)
    voltages = fine.locate(surface.points)[0] @ fine.gather(solver.states())
    voltages -= surface.weights @ voltages / surface.weights.sum()
    errors = np.random.default_rng(seed).normal(size=voltages.shape) * np.abs(voltages).max(axis=0)
    errors *= noise * surface.norms(voltages).sum() / surface.norms(errors).sum()
    outflow = solver.outflow if medium.sources else None
    return Measurements(surface.points, voltages + errors, outflow)
