"""Named points and edges of a mesh, which no tag of facets can hold."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined
from lemopt.core.simplices import Simplices


@dataclass(frozen=True, eq=False)
class NodeSet:
    """It goes by position and every rank has all of it, so it serves on any mesh of the domain."""

    points: np.ndarray
    edges: np.ndarray  # pairs of rows in `points`

    def shares(self) -> np.ndarray:
        """Each point's part of a load: by length along edges, or else equal."""
        lengths = np.linalg.norm(np.diff(self.points[self.edges], axis=1)[:, 0], axis=1)
        shares = np.bincount(self.edges.ravel(), np.repeat(lengths, 2), len(self.points))
        return shares / shares.sum() if shares.all() else np.full(len(shares), 1 / len(shares))

    def vertices(self, grid: Simplices) -> np.ndarray:
        """Flag the vertex that is nearest to each point, and those that lie on the edges."""
        flags = np.isin(grid.numbers, at_nearest(grid, self.points, grid.numbers))
        starts, ends = self.points[self.edges.T]
        lengths = np.linalg.norm(ends - starts, axis=1)
        edges, near = in_balls(grid, (starts + ends) / 2, lengths / 2)
        ways = sum(np.linalg.norm(grid.points[near] - end[edges], axis=1) for end in (starts, ends))
        flags[near[ways <= (1 + 1e-10) * lengths[edges]]] = True
        return flags


def at_nearest(grid: Simplices, points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A vertex array's values at the vertex, on any rank, that is nearest to each point."""
    own = np.zeros(0, dtype=int)
    if grid.owned:
        own = np.unique(Neighbours(grid.points[: grid.owned]).nearest(points)[1])
    nearest = Neighbours(joined(grid.comm, grid.points[own])).nearest(points)[1]
    return joined(grid.comm, values[own])[nearest]


def in_balls(
    grid: Simplices, centres: np.ndarray, radii: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a ball and one of this rank's vertices within it."""
    lists = Neighbours(grid.points).around(centres, radii)
    balls = np.repeat(np.arange(len(centres)), np.fromiter(map(len, lists), int))
    return balls, np.fromiter(chain.from_iterable(lists), int)
