"""The paper's Kohn–Vogelius functional for the inverse conductivity problem."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import pyadjoint
from petsc4py import PETSc
from ufl.core.expr import Expr

from lemopt.core.aliases import Current, Field, PetscOptions, Tags
from lemopt.core.forms import TAPED_SOLVER, Assembler, Constant
from lemopt.core.parallel import anywhere, total
from lemopt.core.tags import all_boundary_tags, boundary_tags, boundary_vertices
from lemopt.envelope import Envelope
from lemopt.errors import InputError
from lemopt.linear.columns import product
from lemopt.linear.solver import LinearSolver
from lemopt.physics.conduction.inverse import InverseProblem
from lemopt.physics.conduction.measurements import Measurements
from lemopt.problems.base import unsolved_copy
from lemopt.problems.noise import misfit_weight

NOISE_SHARE = 0.2  # of the noise's misfit, for an interface as long as the domain


class KohnVogelius(InverseProblem):
    """The paper's misfit for the inverse conductivity problem: J = ½ Σ_i ∫ (u_i − v_i)².

    Both states solve −div(σ∇u) = f. The state u_i takes the measured voltage on Γa and the current
    on Γb, and v_i takes them the other way round. VoltageFit usually recovers shapes better.

    Parameters
    ----------
    mesh
        The mesh of the reconstruction.
    conductivities
        For each phase a positive number, a UFL expression or a positive definite matrix.
    currents
        The current density of each experiment, as for VoltageFit.
    measurements
        The voltages, with a column for each current. They should cover the whole boundary.
    sources
        For each phase the source f. By default there is none.
    boundary_a
        The boundary tags of Γa.
    boundary_b
        The boundary tags of Γb; by default all others.
    normalize_at
        Phases at which the first current's term is scaled to 1, as the paper does at its start.
    unknown
        The numbers of the phases whose conductivities are only first guesses, as for VoltageFit.
    solver_options
        PETSc's options for the linear solves.

    Raises
    ------
    InputError
        If Γa and Γb overlap or do not cover the boundary, and in the same cases as VoltageFit.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        conductivities: Sequence[Field],
        currents: Sequence[Current],
        measurements: Measurements,
        *,
        sources: Sequence[Field] | None = None,
        boundary_a: Tags = (1, 2),
        boundary_b: Tags | None = None,
        normalize_at: Envelope | None = None,
        unknown: Sequence[int] = (),
        solver_options: PetscOptions | None = None,
    ) -> None:
        super().__init__(
            mesh,
            conductivities,
            currents,
            measurements,
            sources,
            unknown,
            solver_options,
            states=2,
            blend=False,
        )
        grid, surface = self._grid, self._surface
        self._sides = gamma_tags(mesh, boundary_a, boundary_b)
        self._fixed = [boundary_vertices(grid, side)[: grid.owned] for side in self._sides]
        if anywhere(grid.comm, grid.on_boundary[: grid.owned] & ~self._fixed[0] & ~self._fixed[1]):
            raise InputError(
                "Γa and Γb must cover the boundary. Tag all of it, and give each tag to one."
            )
        self._solvers = [
            LinearSolver(grid, fixed, symmetric=self._medium.symmetric, options=solver_options)
            for fixed in self._fixed
        ]
        self._outflow = (
            np.zeros(len(currents)) if measurements.outflow is None else measurements.outflow
        )
        self._loads = self._currents.loads + surface.scatter(
            np.outer(surface.weights, self._outflow)
        )
        self._boundary_values = surface.scatter(self._voltages)
        self._mass = Assembler(
            fd.TrialFunction(grid.space) * fd.TestFunction(grid.space) * fd.dx
        ).matrix()
        self._scale, self._size = 1.0, grid.volume * measurements.voltages.var(axis=0).sum() / 2
        if normalize_at is not None:
            self.value(normalize_at)
            self._rescale(1 / (self._terms[0] or self._value or 1.0))
            self._value *= self._scale

    def fields(self, phases: Envelope) -> tuple[fd.Function, ...]:
        """Solve for the states and the adjoints, to write a formula for the derivative with.

        Parameters
        ----------
        phases
            The phases to solve for.

        Returns
        -------
        tuple of Function
            The states u, v and their adjoints p, q, each with a component for each current. They
            are overwritten when the problem next sees other phases.
        """
        self._solve_all(phases)
        (u, p), (v, q) = self._fields
        return u, v, p, q

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        space, pull = self._grid.space, self._guesses_pull(phases)
        stiffness, source = self._taped_forms(phases)
        test, misfit = fd.TestFunction(space), 0.0
        for index, voltages in enumerate(self._voltages.T):
            measured = self._boundary_function(voltages)
            load = (
                source
                + self._currents.form(index, test)
                + Constant(self._outflow[index]) * test * fd.ds
            )
            u, v = fd.Function(space), fd.Function(space)
            for state, side in zip((u, v), self._sides):
                condition = fd.DirichletBC(space, measured, side)
                fd.solve(stiffness == load, state, bcs=condition, solver_parameters=TAPED_SOLVER)
            misfit += fd.assemble((u - v) ** 2 / 2 * self._medium.dx)
        return self._scale * misfit + pull

    def on(self, mesh: fd.MeshGeometry) -> KohnVogelius:
        first, second = self._sides
        other = unsolved_copy(self)
        KohnVogelius.__init__(
            other, mesh, **self._arguments_on(mesh), boundary_a=first, boundary_b=second
        )
        other._rescale(self._scale)
        return other

    def perimeter_weight(self, phases: Envelope) -> float:
        misfit = self.value(phases)  # first, since it sets up the solvers that measure the noise
        noise = self._noise_misfit(self._measurements.noise)
        return misfit_weight(self._grid, misfit, noise, NOISE_SHARE)

    def _rescale(self, scale: float) -> None:
        self._scale, self._size = scale, scale * self._size

    def _noise_misfit(self, noise: np.ndarray) -> float:
        """A fixed draw of the noise measures it."""
        draw = np.random.default_rng(0).normal(size=self._measurements.voltages.shape) * noise
        given = self._surface.scatter(self._surface.fit(self._sampling, draw))
        u, v = (solver.solve(np.zeros_like(given), given=given) for solver in self._solvers)
        return self._inner(u - v, u - v) / 2

    def _gap_change(self, stiffness: PETSc.Mat) -> np.ndarray:
        u, v = (
            s.solve(-product(stiffness, state)) for s, state in zip(self._solvers, self._states)
        )
        return u - v

    def _inner(self, first: np.ndarray, second: np.ndarray) -> float:
        return self._scale * self._grid.dot(first, product(self._mass, second))

    def _solve_states(self) -> float:
        stiffness = self._medium.stiffness.matrix()
        loads = self._loads + self._medium.source_load() if self._medium.sources else self._loads
        for side, solver in enumerate(self._solvers):
            solver.update(stiffness)
            self._states[side] = solver.solve(
                loads, given=self._boundary_values, guess=self._states[side]
            )
        gap = self._gap = self._states[0] - self._states[1]
        self._weighted_gap = product(self._mass, gap)
        self._terms = total(self._grid.comm, np.einsum("vi,vi->i", gap, self._weighted_gap)) / 2
        return float(self._scale * self._terms.sum())

    def _solve_adjoints(self) -> None:
        for side, sign in enumerate((-1, 1)):
            loads = sign * self._scale * self._weighted_gap
            self._adjoints[side] = self._solvers[side].solve(
                loads, transpose=True, guess=self._adjoints[side]
            )

    def _s1_terms(self) -> list[Expr]:
        (u, _), (v, _) = self._fields
        misfit = Constant(self._scale / 2) * fd.inner(u - v, u - v)
        return [misfit * fd.Identity(self._grid.dim), *super()._s1_terms()]


def gamma_tags(
    mesh: fd.MeshGeometry, boundary_a: Tags, boundary_b: Tags | None
) -> tuple[tuple[int, ...], ...]:
    """Return the tags of Γa and Γb."""
    first = boundary_tags(mesh, boundary_a)
    rest = [tag for tag in all_boundary_tags(mesh) if tag not in first]
    second = boundary_tags(mesh, rest if boundary_b is None else boundary_b)
    if not first or not second or set(first) & set(second):
        raise InputError(
            f"boundary_a has the tags {first} and boundary_b has {second}. Each needs a part of "
            "the boundary of its own."
        )
    return first, second
