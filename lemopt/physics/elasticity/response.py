"""What the problems of one elastic body share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from lemopt.core.forms import Assembler, dg0, function_of, numbered
from lemopt.core.parallel import anywhere, total
from lemopt.derivatives.last_fitting import sharp_phases
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.optimize.frozen import whole_cells
from lemopt.optimize.vetting import Task, Vetted
from lemopt.physics.design import Design
from lemopt.physics.elasticity import solvable
from lemopt.physics.elasticity.body import Body
from lemopt.physics.elasticity.materials import elastic_tensor, energy, von_mises
from lemopt.physics.elasticity.paths import STRAY, Paths
from lemopt.problems.base import unsolved_copy
from lemopt.problems.guidance import Guidance

HALF_MIX = 0.25  # as for a compliance: the stiffness is linear in the fractions


class Response(Design, Vetted):
    """A number that follows from the state of a body.

    Its derivatives are those of the Lagrangian J − Σ (∫ σ(u) : ε(p) − work of the loads on p).
    A subclass solves for the adjoints p in `_prepare`, and adds the terms of J itself.
    """

    _half_mix: float | None = HALF_MIX
    _grows_with_part = False  # whether it is 0 for an empty part under gravity, and never less

    def __init__(self, body: Body) -> None:
        self.body = body

    def tensors(self, phases: Envelope) -> Tensors:
        self._prepare(phases)
        return self._tensors

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        self._prepare(phases)
        return self._by_fractions.array()

    def on(self, mesh: fd.MeshGeometry) -> Self:
        other = unsolved_copy(self)
        other.body = self.body.on(mesh, self._degree_on(mesh))
        return other

    def guidance(self, phases: Envelope) -> Guidance:
        # Material stays under the loads: that which is there, or else the stiffest.
        grid, materials, stack = self.body.grid, self.body.materials, stack_of(phases)
        guidance = replace(super().guidance(phases), half_mix=self._half_mix)
        needed = self._needs_material()
        if materials.is_solid.all():
            return guidance
        present = np.bincount(stack.lowest[: grid.owned][needed[: grid.owned]], None, stack.count)
        present = total(grid.comm, present)
        if not present.any():  # as under gravity alone
            return guidance
        present = present * materials.is_solid * (np.count_nonzero(stack.volumes) > 1)
        phase = int(np.lexsort((materials.moduli, present))[-1])
        return replace(guidance, frozen={phase: grid.function(whole_cells(grid, needed))})

    def result_fields(self, phases: Envelope) -> dict[str, fd.Function]:
        # Stresses are 3 × 3, with the normal one that plane strain needs.
        body, grid = self.body, self.body.grid
        body.solve(phases)
        space = dg0(grid.mesh, (3, 3))
        stresses = [
            grid.interpolated(body.stress(body.mixed, case, u), space)
            for case, u in zip(body.cases, body.states)
        ]
        sizes = [function_of(grid, von_mises(s.dat.data_ro), on_cells=True) for s in stresses]
        return (
            numbered("displacement", body.states)
            | numbered("stress", stresses)
            | numbered("von_mises", sizes)
        )

    def _require_solvable(self, task: Task) -> None:
        self._require_loads()
        solvable.require_paths(self.body, task, self._path_fault)
        if not any(isinstance(term, Response) and term._carries() for term in task.vetted):
            solvable.require_something_to_keep(
                self.body, task, lambda term: isinstance(term, Response) and term._grows_with_part
            )

    def _fault(self, phases: Envelope) -> str:
        """On the fitted mesh, since a cut cell can bridge a gap that the real part has."""
        materials = self.body.materials
        if not materials.is_void.any():
            return ""
        sharp = sharp_phases(phases)
        try:
            body = self.body.on(sharp.mesh, self._degree_on(sharp.mesh))
        except InputError:  # it is tied to its own mesh
            sharp, body = phases.transferred(self.body.grid.mesh), self.body
        fractions = stack_of(sharp).fractions
        solid = fractions @ ~materials.is_void > 0
        if not anywhere(body.grid.comm, solid):
            return "the part is empty, so no solid joins a load to a support"
        return self._path_fault(Paths(body, solid, fractions @ materials.densities, STRAY))

    def _require_loads(self) -> None:
        solvable.require_free_loads(self.body)

    def _path_fault(self, paths: Paths) -> str:
        return paths.loads()

    def _carries(self) -> bool:
        """Whether the part has more to carry than its own mass."""
        return anywhere(self.body.grid.comm, self.body.forces)

    def _prepare(self, phases: Envelope) -> None:
        """Fill the Functions that the derivatives use."""
        raise NotImplementedError

    def _slope(self, phase: int) -> Expr:
        """∂L/∂χ for one phase, as a density."""
        material = self.body.materials.constants[phase]
        return sum(
            case.inner_work(material, p) - energy(material, u, p) for case, u, p in self._pairs()
        )

    def _first_tensor(self) -> Expr:
        mixed = self.body.mixed
        return sum_of(
            [
                elastic_tensor(mixed, u, p) + case.inner_tensor(mixed, p)
                for case, u, p in self._pairs()
            ]
        )

    def _pairs(self) -> zip[tuple[Any, Expr, Expr]]:
        return zip(self.body.cases, self.body.states, self._adjoints)

    def _needs_material(self) -> np.ndarray:
        return self.body.loaded

    def _degree_on(self, mesh: fd.MeshGeometry) -> int:
        return 1

    @cached_property
    def _adjoints(self) -> Sequence[fd.Function]:
        return [fd.Function(self.body.space) for _ in self.body.cases]

    @cached_property
    def _tensors(self) -> Tensors:
        return Tensors(S1=self._first_tensor())

    @cached_property
    def _by_fractions(self) -> Assembler:
        count = len(self.body.materials)
        test = fd.TestFunction(fd.VectorFunctionSpace(self.body.grid.mesh, "DG", 0, dim=count))
        slopes = fd.as_vector([self._slope(phase) for phase in range(count)])
        return Assembler(fd.inner(slopes, test) * fd.dx)


def sum_of(terms: Sequence[Expr]) -> Expr:
    return sum(terms[1:], terms[0])
