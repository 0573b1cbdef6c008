"""A task on one mesh, and the same task on a coarser one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np

from lemopt.core.forms import transplanted
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, as_field
from lemopt.errors import InputError
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.frozen import Frozen
from lemopt.problems.base import Problem


@dataclass(frozen=True)
class Level:
    mesh: fd.MeshGeometry
    problem: Problem
    constraints: Sequence[Constraint]
    frozen: Mapping[int, Any]

    def coarser(self, mesh: fd.MeshGeometry, start: Envelope) -> Level | None:
        """Return None if the task cannot move, or if the mesh is too coarse for it."""
        if np.any(start.transferred(mesh).volumes() < 0.5 * start.volumes()):
            return None
        frozen = {phase: _moved(shape, mesh) for phase, shape in self.frozen.items()}
        try:
            Frozen(Simplices.of(mesh), frozen)
            problem = self.problem.on(mesh)
            constraints = [
                replace(c, functional=moved)
                for c in self.constraints
                if (moved := c.functional.on(mesh))
            ]
        except InputError:  # what the given mesh takes, this one does not resolve
            return None
        if problem is None or len(constraints) < len(self.constraints):
            return None
        problem._stand_in_for(self.problem, start)
        return Level(mesh, problem, constraints, frozen)


def _moved(shape: Any, mesh: fd.MeshGeometry) -> list:
    members = shape if isinstance(shape, list | tuple) else [shape]
    return [transplanted(as_field(member), mesh) for member in members]
