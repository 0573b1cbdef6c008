"""The compliance of a linear elastic body of several materials."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import pyadjoint
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from lemopt.core.aliases import PetscOptions, Tags
from lemopt.core.parallel import total
from lemopt.envelope import Envelope
from lemopt.errors import InputError
from lemopt.linear.columns import product
from lemopt.optimize.vetting import Task
from lemopt.physics.boundary_parts import Parts
from lemopt.physics.elasticity.body import Body
from lemopt.physics.elasticity.loads import Loads
from lemopt.physics.elasticity.materials import Materials
from lemopt.physics.elasticity.response import Response
from lemopt.physics.elasticity.solvable import require_reachable


class Work(Response):
    """J = Σ ∫ g·u over the load cases. Each displacement is its own adjoint."""

    _half_mix = None
    _grows_with_part = True

    def value(self, phases: Envelope) -> float:
        solution, loads = self.body.solve(phases), self.body.loads()
        if self.body.solver.iterative:  # 2 g·u − u·Ku is stationary, and so hides the solve's error
            loads = 2 * loads - product(self.body.factorize(phases), solution)
        return float(total(self.body.grid.comm, (loads * solution).sum()))

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        states, material = self.body.taped_states(phases), self.body.taped_materials(phases)
        return sum(fd.assemble(case.work(u, material)) for case, u in zip(self.body.cases, states))

    def displacements(self, phases: Envelope) -> list[fd.Function]:
        """Solve for the displacements.

        Parameters
        ----------
        phases
            The phases to solve for.

        Returns
        -------
        list of Function
            One for each load case. They are overwritten when the problem next sees other phases.
        """
        self.value(phases)
        return self.body.states

    def _require_solvable(self, task: Task) -> None:
        super()._require_solvable(task)
        if type(self) in (Work, Compliance):  # a subclass's value need not fall with stiffness
            require_reachable(self.body, task, self)

    def _prepare(self, phases: Envelope) -> None:
        self.body.solve(phases)

    def _slope(self, phase: int) -> Expr:
        material = self.body.materials.constants[phase]
        own = sum(case.inner_work(material, u) for case, u, _ in self._pairs())
        return super()._slope(phase) + own

    def _first_tensor(self) -> Expr:
        own = (case.inner_tensor(self.body.mixed, u) for case, u, _ in self._pairs())
        return sum(own, super()._first_tensor())

    @cached_property
    def _adjoints(self) -> Sequence[fd.Function]:
        return self.body.states


class Compliance(Work):
    """The work of the loads on a linear elastic body: J = Σ ∫ g·u over the load cases.

    It is short for `Structure(...).compliance()`. Structure also has stresses, masses and springs.

    Parameters
    ----------
    mesh
        The design domain.
    young
        Young's modulus of each phase. For a void, use 1e-4 of the solid's.
    poisson
        One Poisson's ratio, or one for each phase.
    loads
        The load cases, as for Structure. The simplest is a dict from boundary tags to tractions.
    clamped
        The boundary tags on which the body is fixed.
    supports
        Dicts with the keys `boundary`, `where` and `axes`, as for Structure.
    plane_stress
        In 2D, whether the body is a thin plate. Otherwise it is in plane strain.
    solver_options
        PETSc's options for the linear solves.

    Raises
    ------
    InputError
        If a material or a load is invalid, or if the supports let the body slide or rotate.

    Examples
    --------
    >>> mesh = fd.UnitSquareMesh(8, 8)
    >>> bar = lemopt.Compliance(mesh, [1, 1e-4], 0, loads=[{2: (1, 0)}], clamped=1)
    >>> round(bar.value(lemopt.Envelope.from_shapes(mesh, [None])), 6)
    1.0
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        young: Sequence[float],
        poisson: ArrayLike,
        loads: Sequence[Loads],
        clamped: Tags | None = None,
        *,
        supports: Parts = (),
        plane_stress: bool = False,
        solver_options: PetscOptions | None = None,
    ) -> None:
        if not len(loads):
            raise InputError("Compliance needs at least one load case.")
        materials = Materials(young, poisson, None, plane_stress and mesh.geometric_dimension == 2)
        super().__init__(
            Body(mesh, materials, loads, clamped, supports, solver_options=solver_options)
        )
