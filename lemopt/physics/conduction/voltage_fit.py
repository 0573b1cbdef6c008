"""Least squares on the boundary voltages, weighted by their noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import firedrake as fd
import numpy as np
import pyadjoint
from ufl.core.expr import Expr

from lemopt.core.aliases import Current, Field, PetscOptions
from lemopt.core.forms import TAPED_SOLVER
from lemopt.envelope import Envelope
from lemopt.errors import InputError
from lemopt.physics.conduction.currents import NeumannSolver
from lemopt.physics.conduction.inverse import InverseProblem
from lemopt.physics.conduction.measurements import Measurements
from lemopt.problems.base import Problem
from lemopt.problems.guidance import Guidance

MODEL_ERROR = 0.005  # of a voltage's spread: no current counts as more exact than this
PRIOR = 100.0  # the χ² that an interface as long as the domain costs
LEAST_NOISE_MISFIT = 0.5  # of noise as large as MODEL_ERROR: cleaner data are trusted no further


class VoltageFit(InverseProblem):
    """J = ½ mean((u_i − h_i)² / s_i²) over points and currents, where u_i takes the current g_i.

    s_i is the noise as estimated from the data, and each u_i − h_i is taken less its mean. This is
    the likelihood of white noise, so it recovers shapes better than Kohn–Vogelius does, with one
    matrix in place of two. The points may cover only a part of the boundary.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        conductivities: Sequence[Field],
        currents: Sequence[Current],
        measurements: Measurements,
        *,
        sources: Sequence[Field] | None = None,
        solver_options: PetscOptions | None = None,
    ) -> None:
        super().__init__(
            mesh,
            conductivities,
            currents,
            measurements,
            sources,
            solver_options,
            states=1,
            blend=True,
        )
        self._solver = NeumannSolver(self._medium, self._currents, solver_options)
        data = measurements.voltages
        variances = measurements.noise**2 + (MODEL_ERROR * data.std(axis=0)) ** 2
        for index in np.flatnonzero(np.ptp(data, axis=0) == 0)[:1]:
            raise InputError(
                f"The voltage of current {index + 1} is the same everywhere. Check that column."
            )
        self._weights = 1 / (variances * data.size)
        # The points count through the vertices beside them; what no mesh function fits is constant.
        self._counts = self._sampling.sum(axis=0)
        self._aim_at(data)

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        grid, surface = self._grid, self._surface
        trial, test = fd.TrialFunction(grid.space), fd.TestFunction(grid.space)
        stiffness, source = self._taped_forms(phases)
        # A spring at one vertex grounds the potential, and carries nothing if the loads balance.
        spring = self._boundary_function(np.eye(len(surface.points), 1)[:, 0])
        stiffness += (
            fd.Constant(self._medium.least / grid.spacing**2)
            * spring
            * trial
            * test
            * fd.dx(scheme="KMV", degree=1)
        )
        density = self._boundary_function(self._counts / surface.weights)
        one, misfit = grid.function(np.ones(grid.owned)), self._unfitted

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
        conductivities, sources = self._medium.on(mesh)
        data = self._measurements
        return VoltageFit(
            mesh,
            conductivities,
            self._currents.on(mesh),
            data,
            sources=sources,
            solver_options=self._options,
        )

    def perimeter_weight(self, phases: Envelope) -> float:
        data = self._measurements
        noise_misfit = len(data.points) * data.noise**2 @ self._weights / 2
        share = PRIOR / data.voltages.size
        least = share * LEAST_NOISE_MISFIT / self._grid.length ** (self._grid.dim - 1)
        return max(least, self._weight_from(phases, noise_misfit, share))

    def guidance(self, phases: Envelope) -> Guidance:
        return replace(super().guidance(phases), stand_in=partial(self._stand_in, phases))

    def _stand_in(self, phases: Envelope, mesh: fd.MeshGeometry) -> Problem | None:
        """Shift the data by the mesh's error at these phases. Most of it is the same for any."""
        coarse = self.on(mesh)
        if isinstance(coarse, VoltageFit):  # a subclass may have another, or none
            error = coarse._predicted(phases.transferred(mesh)) - self._predicted(phases)
            coarse._aim_at(self._measurements.voltages + error)
        return coarse

    def _predicted(self, phases: Envelope) -> np.ndarray:
        self.value(phases)
        return self._sampling @ self._surface.gather(self._states[0])

    def _aim_at(self, data: np.ndarray) -> None:
        self._voltages, self._solved = self._surface.fit(self._sampling, data), None
        squares = ((self._sampling @ self._voltages - data) ** 2).sum(axis=0)
        self._unfitted = float(squares @ self._weights / 2)

    def _solve_states(self) -> float:
        self._states[0] = self._solver.states(guess=self._states[0])
        gap = self._surface.gather(self._states[0]) - self._voltages
        gap -= self._counts @ gap / self._counts.sum()
        self._weighted_gap = self._counts[:, None] * gap * self._weights
        return float((gap * self._weighted_gap).sum() / 2 + self._unfitted)

    def _solve_adjoints(self) -> None:
        self._adjoints[0] = self._solver.adjoints(-self._weighted_gap, guess=self._adjoints[0])
