"""Values of CG1 functions at arbitrary points. Each rank searches its own cells."""

from collections.abc import Callable
from functools import partial, reduce
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from scipy import sparse

from lemopt.core.kernels import kernel
from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined
from lemopt.core.simplices import Simplices

T = TypeVar("T")
INSIDE = -1e-9  # the least weight of a point within a cell


class Samples:
    """Points, the same on all ranks, and the cells that hold them or else lie nearest."""

    def __init__(self, grid: Simplices, points: np.ndarray, extrapolate: bool = True) -> None:
        self._grid, comm = grid, grid.comm
        points = grid.period.wrapped(points)
        cells, weights, depths = located(*grid.opened[:2], grid.gradients, points)
        self.inside = _deepest(comm, depths) >= INSIDE
        if extrapolate and len(outside := np.flatnonzero(~self.inside)):
            on_boundary = grid.on_boundary  # which all ranks must ask for, even with no cells
            if len(grid.cells):
                found = _nearest(grid, on_boundary, points[outside])
                cells[outside], weights[outside], depths[outside] = found
        self.depths = _deepest(comm, depths)  # −1 is a cell beyond the boundary
        # Of the ranks that hold a point equally deep, the last one gives its value.
        ranks = np.where(depths == self.depths, comm.rank, -1.0)
        self._own = np.flatnonzero(
            (_deepest(comm, ranks) == comm.rank) & (self.inside | extrapolate)
        )
        self._vertices, self._weights = grid.cells[cells[self._own]], weights[self._own]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A vertex array at the points, on all ranks."""
        found = np.zeros((len(self.inside), *values.shape[1:]))
        found[self._own] = np.einsum("pv,pv...->p...", self._weights, values[self._vertices])
        if self._grid.comm.size > 1:
            self._grid.comm.Allreduce(MPI.IN_PLACE, found)
        return found

    def least(self, values: np.ndarray) -> np.ndarray:
        """The least values at the corners around each point, of columns that are positive."""
        found = np.zeros((len(self.inside), values.shape[1]))
        found[self._own] = reduce(np.minimum, (values[corner] for corner in self._vertices.T))
        if self._grid.comm.size > 1:
            self._grid.comm.Allreduce(MPI.IN_PLACE, found)
        return found

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """The transpose: share out a row for each point among the vertices of its cell."""
        sums = np.zeros((len(self._grid.points), rows.shape[1]))
        np.add.at(sums, self._vertices, self._weights[:, :, None] * rows[self._own, None])
        return self._grid.halo.combine(sums)


def resampled(source: Simplices, values: np.ndarray, target: Simplices) -> np.ndarray:
    """Take a vertex array to the owned vertices of another mesh."""
    return at_vertices_of(target, source, lambda samples: samples(values))


def at_vertices_of(target: Simplices, source: Simplices, read: Callable[[Samples], T]) -> T:
    """Read from one mesh at the owned vertices of another, one rank's share at a time."""
    for rank in range(source.comm.size):
        found = read(Samples(source, source.comm.bcast(target.points[: target.owned], rank)))
        if rank == source.comm.rank:
            own = found
    return own


def at_own_points(grid: Simplices, values: np.ndarray, points: np.ndarray) -> np.ndarray | None:
    """The columns of a vertex array at points of each rank's own, which mostly lie in its cells.

    None if any point lies more than a cell outside the mesh.
    """
    cells, weights, depths = located(*grid.opened[:2], grid.gradients, grid.period.wrapped(points))
    found = np.empty((len(points), values.shape[1]))
    if len(points):
        corners = grid.cells.take(cells, axis=0)
        starts = np.arange(0, corners.size + 1, grid.dim + 1)
        shape = len(points), len(values)
        found = sparse.csr_array((weights.ravel(), corners.ravel(), starts), shape) @ values
    strays = np.flatnonzero(depths < INSIDE)
    counts = grid.comm.allgather(len(strays))
    if sum(counts):
        everyones = Samples(grid, joined(grid.comm, points[strays]))
        if everyones.depths.min() < -1:
            return None
        found[strays] = everyones(values)[sum(counts[: grid.comm.rank]) :][: len(strays)]
    return found


def located(
    vertices: np.ndarray, cells: np.ndarray, gradients: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's cell, its weights there, and the least of them, which is negative outside."""
    count, dim = points.shape
    results = np.zeros(count, np.int64), np.zeros((count, dim + 1)), np.full(count, -np.inf)
    if not len(cells):
        return results
    # The points are sorted into cubic bins, and each cell tests those in the bins that it meets.
    lower = vertices.min(axis=0)
    extent = vertices.max(axis=0) - lower
    side = float(np.prod(extent) / min(len(cells), count + 1)) ** (1 / dim)
    bins = np.append(np.ceil(extent / side), [1] * (3 - dim)).astype(np.int64)
    places = np.floor((points - lower) / side)
    near = np.flatnonzero(((places >= -1) & (places <= bins[:dim])).all(axis=1))
    keys = np.ravel_multi_index(places[near].astype(int).T, bins[:dim], "clip", "F")
    order = near[np.argsort(keys)]
    starts = np.append(0, np.cumsum(np.bincount(keys, minlength=bins.prod())))
    found = [part[order] for part in results]
    dense = partial(np.ascontiguousarray, dtype=float)
    mesh = np.ascontiguousarray(cells, np.int64), dense(vertices), gradients
    kernel("core/locating.c", "locate")(
        len(cells), dim, *mesh, dense(points[order]), bins, starts, lower, side, *found
    )
    for whole, part in zip(results, found):
        whole[order] = part
    return results


def _nearest(
    grid: Simplices, on_boundary: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For points outside, the cell at the boundary that they lie least beyond."""
    rim = np.flatnonzero(on_boundary[grid.cells].any(axis=1))
    rim = rim if len(rim) else np.arange(1)  # any cell will do: another rank has a nearer one
    centres = grid.corners(rim).mean(axis=1)
    candidates = min(8 * grid.dim, len(rim))  # more cost time, and fewer may miss a stretched cell
    near = Neighbours(centres).nearest(points, list(range(1, candidates + 1)))[1]
    weights = np.einsum("pcvx,pcx->pcv", grid.gradients[rim[near]], points[:, None] - centres[near])
    weights += 1 / (grid.dim + 1)
    best = np.arange(len(points)), weights.min(axis=2).argmax(axis=1)
    return rim[near[best]], weights[best], weights[best].min(axis=1)


def _deepest(comm: MPI.Comm, depths: np.ndarray) -> np.ndarray:
    deepest = np.empty_like(depths)
    comm.Allreduce(depths, deepest, MPI.MAX)
    return deepest
