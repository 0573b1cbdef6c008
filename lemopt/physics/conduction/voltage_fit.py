"""Least squares on the boundary voltages, weighted by their noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import pyadjoint
from petsc4py import PETSc
from ufl.core.expr import Expr

from lemopt.core.aliases import Current, Field, PetscOptions
from lemopt.core.forms import TAPED_SOLVER, Constant
from lemopt.derivatives.cut_cell import Jacobian
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.linear.columns import product
from lemopt.physics.conduction.currents import NeumannSolver
from lemopt.physics.conduction.inverse import MODEL_ERROR, PULL, InverseProblem
from lemopt.physics.conduction.measurements import Measurements
from lemopt.physics.conduction.sketch import Sketch, patch_means
from lemopt.problems.base import Problem, unsolved_copy
from lemopt.problems.guidance import Guidance
from lemopt.problems.noise import likelihood_weight

LEAST_NOISE_MISFIT = 0.5  # of noise as large as MODEL_ERROR: cleaner data are trusted no further


class VoltageFit(InverseProblem):
    """The least-squares misfit of boundary voltages, for the inverse conductivity problem.

    J = ½ mean((u_i − h_i)² / s_i²) over the points and the currents. The potential u_i solves
    −div(σ∇u) = f with current i, and each u_i − h_i is taken less its mean. s_i is the noise, as
    estimated from the data, together with 0.5 % of the voltage's spread. So a fit that reaches the
    noise has a J of up to about ½.

    Parameters
    ----------
    mesh
        The mesh of the reconstruction.
    conductivities
        For each phase a positive number, a UFL expression or a positive definite matrix.
    currents
        The inward current density of each experiment. It is a UFL expression on the whole boundary,
        or a dict from boundary tags to densities, such as {1: 1.0, 2: -1.0}.
    measurements
        The voltages h, with a column for each current. They may cover a part of the boundary.
    sources
        For each phase the source f. By default there is none.
    unknown
        The numbers of the phases whose conductivities are only first guesses. These must be plain
        numbers, and are fitted anew for each shape; `conductivities(phases)` gives them.
    solver_options
        PETSc's options for the linear solves.

    Raises
    ------
    InputError
        If a conductivity is not positive, a point is off the boundary, the columns do not match the
        currents, or a current misses summing to zero by 3 % and there are no sources.

    Examples
    --------
    >>> mesh, fine, sigmas = fd.UnitSquareMesh(8, 8), fd.UnitSquareMesh(16, 16), [1, 5]
    >>> truth = lemopt.Envelope.from_seeds(fine, [[0.2, 0.3], [0.8, 0.4]])
    >>> currents = [{1: 1.0, 2: -1.0}, {3: 1.0, 4: -1.0}]
    >>> data = lemopt.simulate_measurements(truth, sigmas, currents, at=mesh, noise=0.01)
    >>> problem = lemopt.VoltageFit(mesh, sigmas, currents, data)
    >>> problem.value(truth.transferred(mesh)) < 1
    True
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        conductivities: Sequence[Field],
        currents: Sequence[Current],
        measurements: Measurements,
        *,
        sources: Sequence[Field] | None = None,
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
            states=1,
            blend=True,
        )
        self._solver = NeumannSolver(self._medium, self._currents, solver_options)
        data = measurements.voltages
        variances = measurements.noise**2 + (MODEL_ERROR * data.std(axis=0)) ** 2
        if len(constant := np.flatnonzero(np.ptp(data, axis=0) == 0)):
            raise InputError(
                f"The voltage of current {constant[0] + 1} is the same everywhere. Check that "
                "column."
            )
        self._weights = 1 / (variances * data.size)
        # The points count through the vertices beside them; what no mesh function fits is constant.
        self._counts = self._sampling.sum(axis=0)
        self._size = float(len(data) * data.var(axis=0) @ self._weights / 2)
        self._sketch: tuple[Envelope, Sketch] | None = None
        self._aim_at(data)

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        grid, surface, pull = self._grid, self._surface, self._guesses_pull(phases)
        trial, test = fd.TrialFunction(grid.space), fd.TestFunction(grid.space)
        stiffness, source = self._taped_forms(phases)
        # A spring at one vertex grounds the potential, and carries nothing if the loads balance.
        spring = self._boundary_function(np.eye(len(surface.points), 1)[:, 0])
        stiffness += (
            Constant(self._medium.least / grid.spacing**2)
            * spring
            * trial
            * test
            * fd.dx(scheme="KMV", degree=1)
        )
        density = self._boundary_function(self._counts / surface.weights)
        one, misfit = grid.function(np.ones(grid.owned)), self._unfitted + pull

        def weighted_sum(field: Expr) -> pyadjoint.AdjFloat:
            return fd.assemble(fd.Function(grid.space).interpolate(density * field) * fd.ds)

        for index, voltages in enumerate(self._voltages.T):
            load = source + self._currents.form(index, test)
            outflow = fd.Function(fd.FunctionSpace(grid.mesh, "R", 0))
            outflow.assign(fd.assemble(fd.replace(load, {test: one})) / surface.weights.sum())
            u = fd.Function(grid.space)
            fd.solve(stiffness == load - outflow * test * fd.ds, u, solver_parameters=TAPED_SOLVER)
            gap = u - self._boundary_function(voltages)
            mean = fd.Function(outflow.function_space()).assign(
                weighted_sum(gap) / self._counts.sum()
            )
            misfit += float(self._weights[index]) / 2 * weighted_sum((gap - mean) ** 2)
        return misfit

    def on(self, mesh: fd.MeshGeometry) -> VoltageFit:
        other = unsolved_copy(self)
        VoltageFit.__init__(other, mesh, **self._arguments_on(mesh))
        return other

    def fraction_jacobian(self, phases: Envelope) -> Jacobian:
        return partial(self._jacobian, phases)

    def perimeter_weight(self, phases: Envelope) -> float:
        data = self._measurements
        noise, misfit = self._noise_misfit(data.noise), self.value(phases)
        return likelihood_weight(self._grid, misfit, noise, LEAST_NOISE_MISFIT, data.voltages.size)

    def guidance(self, phases: Envelope) -> Guidance:
        return replace(super().guidance(phases), stand_in=partial(self._stand_in, phases))

    def _stand_in(self, phases: Envelope, mesh: fd.MeshGeometry) -> Problem | None:
        """Shift the data by the mesh's error at these phases. Most of it is the same for any."""
        coarse = self.on(mesh)
        if isinstance(coarse, VoltageFit):  # a subclass may have another, or none
            self.value(phases)
            coarse._unknowns.logs = self._unknowns.logs
            coarse._medium.fill(stack_of(phases.transferred(mesh)).fractions)
            coarse._solve_with(self._unknowns.logs)
            coarse._aim_at(self._measurements.voltages + coarse._predicted() - self._predicted())
        return coarse

    def _predicted(self) -> np.ndarray:
        return self._sampling @ self._surface.gather(self._states[0])

    def _aim_at(self, data: np.ndarray) -> None:
        self._voltages, self._solved = self._surface.fit(self._sampling, data), None
        squares = ((self._sampling @ self._voltages - data) ** 2).sum(axis=0)
        self._unfitted = float(squares @ self._weights / 2)

    def _solve_states(self) -> float:
        self._states[0] = self._solver.states(guess=self._states[0])
        self._gap = self._centred(self._surface.gather(self._states[0]) - self._voltages)
        return self._inner(self._gap, self._gap) / 2 + self._unfitted

    def _solve_adjoints(self) -> None:
        loads = -self._counts[:, None] * self._gap * self._weights
        self._adjoints[0] = self._solver.adjoints(loads, guess=self._adjoints[0])

    def _centred(self, voltages: np.ndarray) -> np.ndarray:
        return voltages - self._counts @ voltages / self._counts.sum()

    def _gap_change(self, stiffness: PETSc.Mat) -> np.ndarray:
        change = self._solver.responses(-product(stiffness, self._states[0]))
        return self._centred(self._surface.gather(change))

    def _inner(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(self._counts @ (first * second) @ self._weights)

    def _noise_misfit(self, noise: np.ndarray) -> float:
        return float(len(self._measurements.points) * noise**2 @ self._weights / 2)

    @cached_property
    def _patches(self) -> np.ndarray:
        return patch_means(self._surface, self._counts)

    def _jacobian(self, phases: Envelope, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        self.value(phases)
        if self._sketch is None or self._sketch[0] is not phases:
            scales, unknown = np.sqrt(self._weights), self._unknowns.phases
            unknown = [] if phases.relaxed else unknown
            by_unknowns = [
                self._patches.T @ self._gap_change(self._medium.by_log_conductivity(k)) * scales
                for k in unknown
            ]
            meters = self._solver.adjoints(self._patches)
            self._sketch = (
                phases,
                Sketch(
                    self._medium, self._states[0], meters, scales, by_unknowns, PULL * self._size
                ),
            )
        return self._sketch[1].rows(cells, changes)


def as_voltage_fit(problem: InverseProblem, mesh: fd.MeshGeometry, near: Envelope) -> Problem:
    """The same data on this mesh, with a Jacobian, and if possible without the mesh's error."""
    corrected = problem._stand_in(near, mesh) if isinstance(problem, VoltageFit) else None
    return corrected or VoltageFit(mesh, **InverseProblem._arguments_on(problem, mesh))
