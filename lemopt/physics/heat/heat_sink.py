"""The mean temperature or the thermal compliance of a heated body of several materials."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import pyadjoint
from ufl.core.expr import Expr

from lemopt.core.aliases import Field, PetscOptions
from lemopt.core.forms import TAPED_SOLVER, Assembler, Constant, is_uniform, uniform_value
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope
from lemopt.errors import InputError, suggestion
from lemopt.linear.solver import LinearSolver
from lemopt.physics.boundary_parts import HOLD, Parts
from lemopt.physics.design import Design
from lemopt.physics.diffusion import Diffusion
from lemopt.physics.heat.cooling import Cooling
from lemopt.physics.heat.kind import OBJECTIVES
from lemopt.physics.medium import Medium
from lemopt.problems.base import unsolved_copy


class HeatSink(Diffusion, Design):
    """The mean temperature or the thermal compliance of a heated body, where −div(k∇T) = f.

    Parameters
    ----------
    mesh
        The design domain.
    conductivities
        The k of each phase: a positive number, a UFL expression or a positive definite matrix.
    sources
        The f of each phase, which is the heat that it makes in each unit of volume.
    cooled
        A part of the boundary, or a list of them; the rest is insulated. A part is a boundary tag,
        which is held at T = 0, or a dict. Its key `boundary` has the tags, `where` limits it to
        where a shape is not positive, and `temperature` replaces the 0. With a coefficient
        `transfer`, the part is not held but loses transfer × (T − temperature).
    objective
        "mean-temperature" for J = ∫ T / volume, or "thermal-compliance" for J = ∫ f T.
    solver_options
        PETSc's options for the linear solves.

    Raises
    ------
    InputError
        If a conductivity is not positive, no phase makes heat, or a cooled part has no facet.

    Examples
    --------
    >>> mesh = fd.UnitSquareMesh(8, 8)
    >>> sink = lemopt.HeatSink(mesh, conductivities=[1, 100], sources=[1, 1], cooled=1)
    >>> round(sink.value(lemopt.Envelope.from_shapes(mesh, [None])), 2)
    0.33
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        conductivities: Sequence[Field],
        sources: Sequence[Field],
        cooled: Parts,
        *,
        objective: str = "mean-temperature",
        solver_options: PetscOptions | None = None,
    ) -> None:
        if objective not in OBJECTIVES:
            raise InputError(
                f"Unknown objective {objective!r}. {suggestion(objective, OBJECTIVES)}"
            )
        grid = Simplices.of(mesh)
        medium, cooling = Medium(grid, conductivities, sources), Cooling(grid, cooled)
        if all(is_uniform(f) and not uniform_value(f) for f in medium.sources or []):
            raise InputError("No phase makes heat. Give one of them a source.")
        super().__init__(medium, states=1, components=1)
        self._cooling, self._objective, self._options = cooling, objective, solver_options
        self._by_mean = objective == "mean-temperature"
        trial, test = fd.TrialFunction(grid.space), fd.TestFunction(grid.space)
        loss, gain = cooling.forms(trial, test)
        conduction = fd.inner(medium.sigma * fd.grad(trial), fd.grad(test)) * medium.dx
        self._matrix = Assembler(conduction + loss)
        self._gain = Assembler(gain).array()[:, None] if gain else 0.0
        self._solver = LinearSolver(
            grid, cooling.held[: grid.owned], symmetric=medium.symmetric, options=solver_options
        )

    def temperature(self, phases: Envelope) -> fd.Function:
        """Solve for the temperature.

        Parameters
        ----------
        phases
            The phases to solve for.

        Returns
        -------
        Function
            T in CG1, on the fixed mesh.
        """
        self.value(phases)
        return self._grid.function(self._states[0][:, 0], "temperature")

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        grid, cooling = self._grid, self._cooling
        trial, test = fd.TrialFunction(grid.space), fd.TestFunction(grid.space)
        (conduction, heating), (loss, gain) = self._taped_forms(phases), cooling.forms(trial, test)
        if anywhere(grid.comm, cooling.held):  # the tape replays conditions on whole tags only
            springs = grid.function(HOLD * self._medium.least / grid.spacing**2 * cooling.held)
            at_vertices = fd.dx(scheme="KMV", degree=1)
            loss += springs * trial * test * at_vertices
            gain += springs * grid.function(cooling.temperatures) * test * at_vertices
        t = fd.Function(grid.space)
        fd.solve(conduction + loss == heating + gain, t, solver_parameters=TAPED_SOLVER)
        if self._by_mean:
            return fd.assemble(t * fd.dx) / grid.volume
        return fd.assemble(fd.replace(heating, {test: t}))

    def on(self, mesh: fd.MeshGeometry) -> HeatSink:
        conductivities, sources = self._medium.on(mesh)
        other = unsolved_copy(self)
        HeatSink.__init__(
            other,
            mesh,
            conductivities,
            sources or [],
            self._cooling.on(mesh),
            objective=self._objective,
            solver_options=self._options,
        )
        return other

    def result_fields(self, phases: Envelope) -> dict[str, fd.Function]:
        return {"temperature": self.temperature(phases)}

    def _solve_states(self) -> float:
        grid, heating = self._grid, np.asarray(self._medium.source_load())
        self._solver.update(self._matrix.matrix())
        self._states[0] = self._solver.solve(
            heating + self._gain,
            given=self._cooling.temperatures[: grid.owned, None],
            guess=self._states[0],
        )
        means = grid.vertex_volumes[: grid.owned, None] / grid.volume
        self._weights = means if self._by_mean else heating
        return grid.dot(self._weights, self._states[0])

    def _solve_adjoints(self) -> None:
        self._adjoints[0] = self._solver.solve(
            -self._weights, transpose=True, guess=self._adjoints[0]
        )

    def _s1_terms(self) -> list[Expr]:
        """Those of diffusion, and for the mean its own integrand: (T / |D|) I."""
        terms = super()._s1_terms()
        if self._by_mean:
            ((t, _),) = self._fields
            terms.append(t[0] / Constant(self._grid.volume) * fd.Identity(self._grid.dim))
        return terms

    def _by_source(self) -> Expr:
        """The compliance holds f itself, so in S0 and S1 it meets T − p in place of −p."""
        ((t, p),) = self._fields
        return -p[0] if self._by_mean else t[0] - p[0]
