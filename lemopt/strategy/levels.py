"""A task on one mesh, and the same task on coarser ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import firedrake as fd
import numpy as np

from lemopt.core.aliases import Shape
from lemopt.core.coarsening import coarsened
from lemopt.core.fields import as_field, level_of, members_of
from lemopt.core.forms import transplanted
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope
from lemopt.errors import InputError
from lemopt.optimize.constraints import Bounds, Constraint
from lemopt.optimize.frozen import Frozen
from lemopt.optimize.offsets import restored
from lemopt.problems.base import Problem

COARSEST_CELLS = {2: 4_000, 3: 9_000}  # fewer would not resolve a nucleus


@dataclass(frozen=True)
class Level:
    mesh: fd.MeshGeometry
    problem: Problem
    constraints: Sequence[Constraint]
    frozen: Mapping[int, Shape]
    asked: Mapping[int, Shape] = field(default_factory=dict)  # to be frozen, by the problem

    @cached_property
    def bounds(self) -> Bounds:
        return Bounds(self.constraints)

    @cached_property
    def regions(self) -> Frozen:
        return Frozen(Simplices.of(self.mesh), self.all_frozen)

    @property
    def all_frozen(self) -> dict[int, Shape]:
        """The user's regions, and those that the problem asks for where they keep clear of them."""
        grid, shapes = Simplices.of(self.mesh), {k: members_of(s) for k, s in self.frozen.items()}
        for phase, shape in self.asked.items():
            level = level_of(grid, shape)
            others = level_of(grid, [m for k, own in shapes.items() if k != phase for m in own])
            if level is not None and others is not None:
                level = np.where(grid.widened(others < 0, 3), np.abs(level), level)
            if level is not None and anywhere(grid.comm, level < 0):
                shapes.setdefault(phase, []).append(grid.function(level))
        return dict(shapes)

    def guided(self, phases: Envelope) -> Level:
        return replace(self, asked=self.problem.guidance(phases).frozen)

    def admissible(self, phases: Envelope, share: float = 1.0) -> Envelope:
        """The nearest phases that keep the frozen regions, and this share of the constraints."""
        return restored(phases, self.bounds, self.regions, share)

    def coarser(self, mesh: fd.MeshGeometry, start: Envelope) -> Level | None:
        """Return None if the task cannot move, or if the mesh is too coarse for it."""
        if np.any(start.transferred(mesh).volumes() < 0.5 * start.volumes()):
            return None
        frozen = {phase: _moved(shape, mesh) for phase, shape in self.frozen.items()}
        for functional in (self.problem, *(c.functional for c in self.constraints)):
            functional.value(start)  # a taped function can move only once it has been called
        try:
            Frozen(Simplices.of(mesh), frozen)
            problem = (self.problem.guidance(start).stand_in or self.problem.on)(mesh)
            constraints = [
                replace(c, functional=moved)
                for c in self.constraints
                if (moved := c.functional.on(mesh))
            ]
        except InputError:  # what the given mesh takes, this one does not resolve
            return None
        if problem is None or len(constraints) < len(self.constraints):
            return None
        return Level(mesh, problem, constraints, frozen)


def hierarchy(
    finest: Level, start: Envelope, meshes: Sequence[fd.MeshGeometry] | None
) -> list[Level]:
    """The levels, coarsest first, as are `meshes`. With None, the finest mesh is coarsened."""
    levels = [finest]
    for mesh in coarsenings(finest.mesh) if meshes is None else reversed(meshes):
        if (level := finest.coarser(mesh, start)) is None:
            break
        levels.insert(0, level)
    return levels


def coarsenings(mesh: fd.MeshGeometry) -> Iterator[fd.MeshGeometry]:
    dim = mesh.geometric_dimension
    while Simplices.of(mesh).cell_count >= 2**dim * COARSEST_CELLS[dim]:
        mesh = coarsened(mesh)
        if mesh is None:
            return
        yield mesh


def _moved(shape: Shape, mesh: fd.MeshGeometry) -> list:
    return [transplanted(as_field(member), mesh) for member in members_of(shape)]
