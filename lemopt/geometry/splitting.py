"""Splitting cells along the interfaces into a conforming mesh, and how its vertices move."""

from functools import reduce

import numpy as np
from mpi4py import MPI
from scipy import sparse

from lemopt.core.grouping import equal_rows
from lemopt.core.parallel import anywhere, joined, total
from lemopt.core.simplices import Simplices, barycentric_gradients
from lemopt.geometry import cutting
from lemopt.geometry.stack import Stack

FLAT = 1e-14  # a cell this much flatter than its parent has a volume that rounding could upset
SLACK_GROWTH = 8  # for each new attempt; more needs fewer attempts, but moves cuts further
# A cut this close to a vertex, in cells, costs a solve more digits than leaving it out does.
SOLVING_SNAP = 1e-8


class Split:
    """This rank's cells, as right-handed simplices that each lie within one phase.

    Its vertices are those of the grid and then the new ones; `numbers` names them on all ranks.
    A cut within about `snap` cells of a vertex goes through that vertex, as does one that would
    leave a cell too flat to compute with.
    """

    points: np.ndarray
    numbers: np.ndarray
    cells: np.ndarray
    parents: np.ndarray  # ascending
    phases: np.ndarray
    within: np.ndarray  # for the facet opposite each corner, the parent's that it lies in, or −1
    interfaces: np.ndarray  # the facets between two phases
    pairs: np.ndarray  # and those phases, the lower number first

    def __init__(self, stack: Stack, snap: float = 0.0) -> None:
        self.stack, grid = stack, stack.grid
        slack = snap * _rises(stack) if snap else np.zeros(len(grid.points))
        runner_up = np.partition(stack.margins, 1, axis=1)[:, 1]
        least = stack.tolerances[stack.tolerances > 0].min(initial=1.0)
        while True:
            tied = runner_up <= np.maximum(stack.width * slack, stack.tolerances.max())
            near = reduce(np.logical_or, tied[grid.cells.T])
            near[stack.cut_cells] = True
            self._cut(np.flatnonzero(near), slack)
            if not anywhere(grid.comm, faulty := self._misshapen() | self._matched_badly()):
                break
            # Nearly tied values can contradict each other, until they count as tied.
            wider = SLACK_GROWTH * np.maximum(slack, least)
            slack = np.where(grid.vertices_of(self.parents[faulty]), wider, slack)
        self._add_cells(np.flatnonzero(~near))

    @property
    def through_vertices(self) -> bool:
        """Whether an interface meets a vertex of the grid. Call it on all ranks."""
        return anywhere(self.stack.grid.comm, self.interfaces < len(self.stack.grid.points))

    @property
    def present(self) -> np.ndarray:
        """For each phase, whether it has a cell. Call it on all ranks."""
        return total(self.stack.grid.comm, np.bincount(self.phases, minlength=self.stack.count)) > 0

    def corners(self) -> np.ndarray:
        return self.stack.grid.period.joined(self.points[self.cells])

    def carried(self, values: np.ndarray) -> np.ndarray:
        """Interpolate the columns of a vertex array at all vertices."""
        return np.concatenate([values, self._interpolation @ values])

    def pulled_back(self, by_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn this rank's share of ∂J/∂points into ∂J/∂(the grid's points) and ∂J/∂φ.

        A new vertex stays within its face of the grid, where its lowest functions agree.
        """
        stack, grid = self.stack, self.stack.grid
        old, new = np.split(by_points, [len(grid.points)])
        by_values, spanning = np.zeros(self._lowest.shape), self._weights > 0
        shapes = np.column_stack([spanning.sum(axis=1), self._lowest.sum(axis=1)])
        for shape in np.unique(shapes, axis=0):
            rows = np.flatnonzero((shapes == shape).all(axis=1))
            face = self._corners[rows][spanning[rows]].reshape(len(rows), -1)
            phases = np.nonzero(self._lowest[rows])[1].reshape(len(rows), -1)
            values = stack.table[face[:, None], phases[:, :, None]]
            gaps = values[:, 1:] - values[:, :1]
            edges = grid.period.shortest(grid.points[face[:, 1:]] - grid.points[face[:, :1]])
            inverse = np.linalg.pinv(gaps[:, :, 1:] - gaps[:, :, :1])
            by_gaps = -np.einsum("nx,nex,neg->ng", new[rows], edges, inverse)
            by_values[rows[:, None], phases] = np.column_stack([-by_gaps.sum(axis=1), by_gaps])
        spread = self._interpolation.T
        return grid.halo.combine(old + spread @ new), grid.halo.combine(spread @ by_values)

    def facets(self, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        """The vertices of the facet opposite one corner in each of some cells."""
        corners = self.cells.shape[1]
        return self.cells[cells][np.arange(corners) != opposite[:, None]].reshape(-1, corners - 1)

    def _cut(self, near: np.ndarray, slack: np.ndarray) -> None:
        stack, grid = self.stack, self.stack.grid
        # Corners go by place, so that the result is the same on any number of ranks.
        order = np.lexsort(np.moveaxis(grid.corners(near), 2, 0))
        corners, axes = np.take_along_axis(grid.cells[near], order, 1), np.arange(grid.dim + 1)
        cells, origins, weights, lowest = cutting.conforming(
            stack.table[corners], stack.tolerances, slack[corners]
        )
        # A new vertex has one name in all cells and ranks: the face of the grid that it lies in,
        # given by a bit for each corner, and its count within that face.
        spanning = ((origins[:, 1:2] >> axes) & 1) == 1
        faces = np.sort(np.where(spanning, grid.numbers[corners[origins[:, 0]]], -1), axis=1)
        names = np.column_stack([faces, origins[:, 2]])
        index, firsts = equal_rows(names)
        self._corners, self._lowest = corners[origins[firsts, 0]], lowest[firsts]
        self._weights, starts = weights[firsts], np.arange(len(firsts) + 1) * len(axes)
        self._interpolation = sparse.csr_array(
            (self._weights.ravel(), self._corners.ravel(), starts), (len(firsts), len(grid.points))
        )
        # From a corner of its face, a point in a wall along an axis stays exactly in that wall.
        places = grid.placed(self._corners)
        base = places[np.arange(len(firsts)), self._weights.argmax(axis=1)]
        offsets = np.einsum("nv,nvx->nx", self._weights, places - base[:, None])
        self.points = np.concatenate([grid.points, grid.period.wrapped(base + offsets)])
        self.numbers = np.append(
            grid.numbers, grid.vertex_count + _grouped_everywhere(grid.comm, names[firsts])[0]
        )
        owners, local = cells[:, :1], cells[:, 2:]
        self.phases = stack.cell_labels(near[owners[:, 0]], cells[:, 1])
        old = corners[owners, np.minimum(local, grid.dim)]
        new = np.append(np.zeros_like(axes), len(grid.points) + index)[local]
        self.cells, self.parents = np.where(local <= grid.dim, old, new), near[owners[:, 0]]
        self._fullness = _fullness(self.corners())
        supports = np.append(1 << axes, origins[:, 1])[local]  # each vertex's face, as bits
        for rows in (self.cells, supports):  # swap two corners of the left-handed cells
            rows[self._fullness < 0, :2] = rows[self._fullness < 0, 1::-1]
        self.within = np.full(self.cells.shape, -1, dtype=np.int8)
        for corner in axes:  # a facet lies opposite the parent's corner that none of its own needs
            spanned = np.bitwise_or.reduce(np.delete(supports, corner, axis=1), axis=1)
            rows, missing = np.nonzero(((spanned[:, None] >> axes) & 1) == 0)
            self.within[rows, corner] = order[owners[rows, 0], missing]

    def _misshapen(self) -> np.ndarray:
        """Flag the cells that are too flat, or that do not fill their parent."""
        grid = self.stack.grid
        own, whole = self.corners(), grid.corners(self.parents)
        shares = barycentric_gradients(own)[0] / np.abs(barycentric_gradients(whole)[0])
        filled = np.abs(np.bincount(self.parents, shares) - 1)[self.parents] < 1e-6
        return ~(filled & (np.abs(self._fullness / _fullness(whole)) > FLAT))

    def _matched_badly(self) -> np.ndarray:
        """Find the interfaces. Flag the cells with a facet that has no cell on its other side."""
        grid, corners = self.stack.grid, self.cells.shape[1]
        cells, opposite = np.divmod(np.arange(self.cells.size), corners)
        facets, within = self.facets(cells, opposite), self.within.ravel()
        names = self.numbers[facets]
        # The side of a facet that its cell is on is ±1, so two cells that fit sum to zero.
        swaps = sum(names[:, j] > names[:, k] for k in range(grid.dim) for j in range(k))
        sides, phases = 1 - 2 * ((swaps + opposite) % 2), self.phases[cells]
        table = np.column_stack([np.ones(len(cells), int), sides, phases])
        sums, firsts = _sums_over_groups(grid.comm, np.sort(names, axis=1), table)
        counts, others = sums[:, 0], sums[:, 2] - phases
        outer = (within >= 0) & (grid.across[self.parents[cells], within] < 0)
        whole = (facets < len(grid.points)).all(axis=1)
        sound = np.where(counts == 1, outer | whole, (counts == 2) & (sums[:, 1] == 0))
        between = firsts[(counts == 2)[firsts] & (others != phases)[firsts]]
        self.interfaces = facets[between]
        self.pairs = np.sort(np.column_stack([phases, others])[between], axis=1)
        return ~sound.reshape(-1, corners).all(axis=1)

    def _add_cells(self, whole: np.ndarray) -> None:
        stack, grid = self.stack, self.stack.grid
        turns = np.array([np.arange(grid.dim + 1), [1, 0, *range(2, grid.dim + 1)]], np.int8)
        within = turns[grid.shared(_backward)[whole].astype(int)]
        order = np.argsort(np.append(whole, self.parents), kind="stable")
        self.cells = np.concatenate([grid.cells[whole[:, None], within], self.cells])[order]
        self.within = np.concatenate([within, self.within])[order]
        self.parents = np.append(whole, self.parents)[order]
        self.phases = np.append(stack.lowest[grid.cells[whole, 0]], self.phases)[order]


def _rises(stack: Stack) -> np.ndarray:
    """At each vertex, how far two functions part within a cell of their interface; or zero."""
    grid, pieces = stack.grid, stack.pieces[stack.pieces.slopes > 0]
    corners, (first, second) = grid.cells[pieces.cells], pieces.columns.T[:, :, None]
    rises = np.ptp(stack.table[corners, first] - stack.table[corners, second], axis=1)
    return np.nan_to_num(grid.patch_minimum(rises, pieces.cells), posinf=0)


def _backward(grid: Simplices) -> np.ndarray:
    return barycentric_gradients(grid.corners())[0] < 0


def _fullness(corners: np.ndarray) -> np.ndarray:
    """The signed volume of simplices, over that of a cube of their extent."""
    extents = np.ptp(corners, axis=1).max(axis=1)
    with np.errstate(invalid="ignore"):
        return barycentric_gradients(corners)[0] / extents ** corners.shape[2]


def _grouped_everywhere(comm: MPI.Comm, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of all ranks. Return the numbers of this rank's, and of all."""
    numbers, start = equal_rows(joined(comm, rows))[0], sum(comm.allgather(len(rows))[: comm.rank])
    return numbers[start : start + len(rows)], numbers


def _sums_over_groups(
    comm: MPI.Comm, rows: np.ndarray, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Sum a table over equal rows, where those that are alone on a rank may pair up with another's.

    Also return the first of each kind of row.
    """
    groups, firsts = equal_rows(rows)
    sums = np.column_stack([np.bincount(groups, column) for column in table.T])[groups]
    alone = sums[:, 0] == 1
    own, all_groups = _grouped_everywhere(comm, rows[alone])
    everyones = joined(comm, table[alone])
    sums[alone] = np.column_stack([np.bincount(all_groups, column) for column in everyones.T])[own]
    return sums.astype(int), firsts
