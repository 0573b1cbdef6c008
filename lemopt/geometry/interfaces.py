"""The sets E_I where phases meet, and M_I where their functions agree."""

from dataclasses import dataclass

import numpy as np

from lemopt.core.parallel import joined
from lemopt.core.sampling import Samples
from lemopt.geometry import cutting
from lemopt.geometry.junctions import find_junctions, find_triple_lines
from lemopt.geometry.stack import Stack, measure


@dataclass(frozen=True, eq=False)
class Interface:
    """A set made of triangles, segments or points, whole on every rank.

    `points` has the shape (simplices, corners, d). Between two phases, `normals` point from the
    first into the second; for more phases it is None.
    """

    points: np.ndarray
    normals: np.ndarray | None = None

    @property
    def measure(self) -> float:
        """The area, the length, or the number of points."""
        return float(measure(self.points).sum())


def shared_boundary(stack: Stack, phases: tuple[int, ...]) -> Interface:
    """Return E_I, the boundary that all the given phases share."""
    grid = stack.grid
    if len(phases) == 2:
        pieces = stack.pieces[np.all(stack.pieces.phases == sorted(phases), axis=1)]
        normals = pieces.normals if phases[0] < phases[1] else -pieces.normals
        return Interface(joined(grid.comm, pieces.points), joined(grid.comm, normals))
    if len(phases) <= grid.dim:
        lines = [line for line, around in find_triple_lines(stack) if set(phases) <= set(around)]
        return Interface(np.reshape(lines, (-1, 2, 3)))
    points = [found.point for found in find_junctions(stack) if set(phases) <= set(found.phases)]
    return Interface(np.reshape(points, (-1, 1, grid.dim)))


def coincidence_set(stack: Stack, phases: tuple[int, ...]) -> Interface:
    """Return M_I, where the functions of the given phases agree, be they lowest or not."""
    return shared_boundary(stack.of_phases(phases), tuple(range(len(phases))))


def ghost_part(stack: Stack, phases: tuple[int, ...]) -> Interface:
    """Return the part of M_I where another phase is lower."""
    stack = stack.unshared
    whole = coincidence_set(stack, phases)
    columns = [phases[0], *(k for k in range(stack.count) if k not in phases)]
    values = Samples(stack.grid, whole.points.reshape(-1, stack.grid.dim))(stack.values[:, columns])
    # The corners carry the rounding of two interpolations.
    tolerances = np.full(len(columns), 16 * stack.tolerances.max())
    parts = cutting.parts(values.reshape(*whole.points.shape[:2], len(columns)), tolerances)
    owners, corners = parts.owners[parts.phases > 0], parts.corners[parts.phases > 0]
    normals = None if whole.normals is None else whole.normals[owners]
    return Interface(corners @ whole.points[owners], normals)
