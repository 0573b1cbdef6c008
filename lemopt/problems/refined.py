"""Sharp values on a mesh twice as fine, which show the error of a coarse mesh."""

from contextlib import suppress

import firedrake as fd

from lemopt.core import meshes
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import unheard
from lemopt.problems.base import Problem
from lemopt.problems.sharp import Sharp, sharp_value

# Of the refined mesh. A larger one takes seconds a solve, and in 2D the error that it would show is
# typically below 1 %.
MOST_CELLS = 60_000


class Refined(Sharp):
    """The phases stay on their own mesh. Only the value comes from the finer one."""

    def __init__(self, problem: Problem, moved: Problem, mesh: fd.MeshGeometry) -> None:
        super().__init__(problem)
        self._moved, self._mesh = moved, mesh
        self._last: tuple[Envelope, float] | None = None

    def value(self, phases: Envelope) -> float:
        if self._last is None or self._last[0] is not phases:
            with unheard():
                self._last = phases, sharp_value(self._moved, phases.transferred(self._mesh))
        return self._last[1]


def refined(problem: Problem, phases: Envelope) -> Problem | None:
    """None if the finer mesh would be too large, or if the problem has no sharp value there."""
    grid = stack_of(phases).grid
    if problem.is_geometric:
        return problem
    if grid.cell_count * 2**grid.dim <= MOST_CELLS:
        with suppress(Exception), unheard():  # a problem may fail in any way on another mesh
            mesh = grid.shared(_halved)
            if (moved := problem.on(mesh)) is not None:
                found = Refined(problem, moved, mesh)
                found.value(phases)
                return found
    return None


def _halved(grid: Simplices) -> fd.MeshGeometry:
    """From a copy, since a hierarchy would make the user's mesh one of its levels."""
    return meshes.refined(meshes.MeshArrays.of(grid).build(grid.comm))
