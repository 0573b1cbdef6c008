"""A task on one mesh, and the same task on coarser ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from lemopt.core.aliases import Shape
from lemopt.core.coarsening import coarsened
from lemopt.core.forms import transplanted
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, as_field
from lemopt.errors import InputError
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.frozen import Frozen
from lemopt.problems.base import Problem

COARSEST_CELLS = {2: 4_000, 3: 9_000}  # fewer would not resolve a nucleus


@dataclass(frozen=True)
class Level:
    mesh: fd.MeshGeometry
    problem: Problem
    constraints: Sequence[Constraint]
    frozen: Mapping[int, Shape]

    def coarser(self, mesh: fd.MeshGeometry, start: Envelope) -> Level | None:
        """Return None if the task cannot move, or if the mesh is too coarse for it."""
        if np.any(start.transferred(mesh).volumes() < 0.5 * start.volumes()):
            return None
        frozen = {phase: _moved(shape, mesh) for phase, shape in self.frozen.items()}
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
    for mesh in _coarsenings(finest.mesh) if meshes is None else reversed(meshes):
        if (level := finest.coarser(mesh, start)) is None:
            break
        levels.insert(0, level)
    return levels


def _coarsenings(mesh: fd.MeshGeometry) -> Iterator[fd.MeshGeometry]:
    dim = mesh.geometric_dimension
    while Simplices.of(mesh).cell_count >= 2**dim * COARSEST_CELLS[dim]:
        mesh = coarsened(mesh)
        if mesh is None:
            return
        yield mesh


def _moved(shape: Shape, mesh: fd.MeshGeometry) -> list:
    members = shape if isinstance(shape, list | tuple) else [shape]
    return [transplanted(as_field(member), mesh) for member in members]
