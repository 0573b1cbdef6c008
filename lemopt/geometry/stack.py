"""The φ-stack as an array, and the exact cut of the mesh that it defines."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from lemopt.core.parallel import joined, total
from lemopt.core.raster import Raster
from lemopt.core.recovery import Recovery
from lemopt.core.sampling import Samples
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError
from lemopt.geometry import cutting
from lemopt.limits import MAX_COLUMNS

# Values this close, relative to the size of their functions, differ by rounding alone.
TIE = 64 * np.finfo(float).eps
MOST_ENTRIES = 2**28  # of an array with a column for each phase, which then takes 2 GB


@dataclass(frozen=True)
class Pieces:
    """The segments or triangles that make up the interfaces in this rank's cells."""

    cells: np.ndarray
    phases: np.ndarray  # (pieces, 2), the lower number first
    columns: np.ndarray  # of those phases, in the stack's table
    corners: np.ndarray  # (pieces, d, d + 1), barycentric in the cell
    points: np.ndarray  # (pieces, d, d)
    measures: np.ndarray
    normals: np.ndarray  # from the first phase into the second
    slopes: np.ndarray  # |∇(φ_k − φ_l)|
    ridges: np.ndarray  # what bounds the side opposite each corner; see cutting.c

    def __getitem__(self, rows: np.ndarray) -> Pieces:
        """Those that are flagged."""
        if rows.all():
            return self
        return Pieces(*(column.compress(rows, axis=0) for column in vars(self).values()))


class Stack:
    """CG1 functions as the columns of a vertex array, the `table`. It never changes.

    The first column is zero. With no `labels`, column k is φ_k. With them, phases that lie far
    apart share a column, and they tell whose function it holds at each vertex. Code whose cost
    must not grow with the number of phases uses the table. Other code uses `values`, `fractions`
    or `unshared`, which have a column for each phase.
    """

    def __init__(
        self, grid: Simplices, table: np.ndarray, labels: np.ndarray | None = None, count: int = 0
    ) -> None:
        self.grid = grid
        self.table = np.array(table, dtype=float, order="C")
        if self.table[:, 0].any():
            self.table -= table[:, :1]
        self.table.flags.writeable = False
        self.width: int = table.shape[1]
        self.is_shared = labels is not None
        self.count = count if self.is_shared else self.width
        self._labels = labels
        self.whole: Callable[[], np.ndarray] | None = None  # gives exact `values`, if known

    def with_values(self, values: np.ndarray) -> Stack:
        return Stack(self.grid, values)

    def with_table(self, table: np.ndarray, labels: np.ndarray | None = None) -> Stack:
        return Stack(self.grid, table, self._labels if labels is None else labels, self.count)

    # Columns and phases

    @property
    def labels(self) -> np.ndarray:
        """The phase of each entry of the table."""
        if self._labels is None:
            return np.broadcast_to(np.arange(self.width), self.table.shape)
        return self._labels

    @property
    def claims(self) -> np.ndarray:
        """Of several entries of a column, the least claim has the label that counts."""
        return cutting.claims(self.table, self.labels, self.size)

    def cell_labels(self, cells: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The phases of some columns in some cells: those at the corners where they are lowest."""
        if self._labels is None:
            return columns
        entries = self.grid.cells[cells] * self.width + columns[..., None]
        first, *others = np.moveaxis(self._labels.take(entries), -1, 0)
        found = first.astype(np.int64)
        split = np.nonzero(reduce(np.logical_or, (first != other for other in others)))
        if len(entries := entries[split]):
            heights = self.table.take(entries) - self.table[entries // self.width].min(axis=-1)
            found[split] = self._labels.take(entries[range(len(entries)), heights.argmin(axis=1)])
        return found

    def phases_at(self, samples: Samples) -> np.ndarray:
        columns = samples(self.table).argmin(axis=1)
        if not self.is_shared:
            return columns
        return cutting.claimants(samples.least(self.claims)[np.arange(len(columns)), columns])

    def label_image(self, raster: Raster | None = None) -> np.ndarray:
        """The phase at each pixel, and −1 outside the mesh."""
        raster = raster or self.grid.shared(Raster)
        phases = self.phases_at(raster.samples).reshape(raster.inside.shape)
        return np.where(raster.inside, phases, -1).astype(np.int16)

    def function(self, phase: int) -> np.ndarray:
        if self.is_shared and not self.whole:
            return self.margin(phase) - self.margin(0)
        return self.values[:, phase]

    def margin(self, phase: int) -> np.ndarray:
        """Its function's height above the envelope. Where that is not kept, each has its own."""
        heights = np.full(len(self.table), self.size * (1 + phase / self.count))
        vertices, columns = np.nonzero(self.labels == phase)
        heights[vertices] = self.margins[vertices, columns]
        return heights

    def of_phases(self, phases: Sequence[int]) -> Stack:
        """As if there were no others."""
        return Stack(self.grid, np.column_stack([*map(self.function, phases)]))

    @property
    def values(self) -> np.ndarray:
        """φ_0 ≡ 0, φ_1, …, as (vertices, phases)."""
        return self.unshared.table

    @property
    def unshared(self) -> Stack:
        return self._unshared if self.is_shared else self

    @cached_property
    def _unshared(self) -> Stack:
        if self.count > MAX_COLUMNS:
            raise InputError(
                f"This needs a function for each phase on the whole mesh, and so takes at most "
                f"{MAX_COLUMNS} phases, not {self.count}. More can have a Perimeter, Volumes and "
                "mix() of numbers, with nothing frozen and no symmetry."
            )
        if self.whole:
            return Stack(self.grid, self.whole())
        return Stack(self.grid, np.column_stack([*map(self.margin, range(self.count))]))

    @cached_property
    def size(self) -> float:
        """A bound on the margins."""
        return 2 * float(self._sizes.max()) or 1.0

    @cached_property
    def _sizes(self) -> np.ndarray:
        sizes = cutting.column_sizes(self.table)
        return np.max(self.grid.comm.allgather(sizes), axis=0) if self.grid.comm.size > 1 else sizes

    # The envelope

    @cached_property
    def tolerances(self) -> np.ndarray:
        """Shared columns are small, but carry the rounding of the points' coordinates."""
        grid = self.grid
        return TIE * self._sizes * (grid.length / grid.spacing if self.is_shared else 1)

    @property
    def lowest_columns(self) -> np.ndarray:
        return self._classes[0]

    @cached_property
    def lowest(self) -> np.ndarray:
        """The phase at each vertex."""
        if self._labels is None:
            return self.lowest_columns
        return self._labels[np.arange(len(self.table)), self.lowest_columns].astype(np.int64)

    @cached_property
    def margins(self) -> np.ndarray:
        """The height of each column above the lower envelope."""
        return self.table - self.table[np.arange(len(self.table)), self.lowest_columns, None]

    @cached_property
    def gradient(self) -> np.ndarray:
        """The columns' gradients at the vertices, as (vertices, d, width − 1), but the first's."""
        return Recovery.of(self.grid).gradient(np.ascontiguousarray(self.table[:, 1:]))

    @property
    def cut_cells(self) -> np.ndarray:
        """The cells that an interface crosses or touches."""
        return self._classes[1]

    @cached_property
    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        return cutting.classified(self.table, float(self.tolerances.max()), self.grid.cells)

    def cell_values(self, cells: np.ndarray) -> np.ndarray:
        return self.table.take(self.grid.cells.take(cells, axis=0), axis=0)

    def cell_gradients(self, cells: np.ndarray) -> np.ndarray:
        """The columns' gradients within some cells, as (cells, width, d)."""
        return self.cell_values(cells).transpose(0, 2, 1) @ self.grid.gradients[cells]

    def rises(self, cells: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """In each of some cells, the gradient of one column less another."""
        entries = self.grid.cells.take(cells, axis=0) * self.width
        upper, lower = (self.table.take(entries + column[:, None]) for column in (first, second))
        return np.einsum("pv,pvx->px", upper - lower, self.grid.gradients.take(cells, axis=0))

    # The phases' shares of the cells

    @cached_property
    def cut_fractions(self) -> np.ndarray:
        """Each column's share of each cut cell."""
        return cutting.fractions(self.cell_values(self.cut_cells), self.tolerances)

    @cached_property
    def shares(self) -> sparse.coo_array:
        """The fractions that are not zero, as the table cuts them."""
        whole = np.ones(len(self.grid.cells), dtype=bool)
        whole[self.cut_cells] = False
        whole, (rows, columns) = np.flatnonzero(whole), np.nonzero(self.cut_fractions)
        cut = self.cut_cells[rows]
        phases = np.append(self.lowest[self.grid.cells[whole, 0]], self.cell_labels(cut, columns))
        shares = np.append(np.ones(len(whole)), self.cut_fractions[rows, columns])
        shape = len(self.grid.cells), self.count
        return sparse.coo_array((shares, (np.append(whole, cut), phases)), shape)

    @cached_property
    def fractions(self) -> np.ndarray:
        """The exact share of each cell that each phase holds, as (cells, phases)."""
        if self.is_shared:
            require_room(self.grid, self.count)
            return self.shares.toarray()
        shares = np.eye(self.count).take(self.lowest.take(self.grid.cells[:, 0]), axis=0)
        shares[self.cut_cells] = self.cut_fractions
        return shares

    def cell_phases(self) -> np.ndarray:
        """The phase with the largest share of each cell."""
        if not self.is_shared:
            return self.fractions.argmax(axis=1)
        phases, cut = self.lowest[self.grid.cells[:, 0]], self.cut_cells
        phases[cut] = self.cell_labels(cut, self.cut_fractions.argmax(axis=1))
        return phases

    def fraction(self, phase: int) -> np.ndarray:
        if self.is_shared:
            return self.mixed(1.0 * (np.arange(self.count) == phase))
        return self.fractions[:, phase]

    def mixed(self, numbers: np.ndarray) -> np.ndarray:
        """Σ fraction × number in each cell. Each phase may have an array for its number."""
        table = numbers.reshape(self.count, -1)
        sums = (self.shares if self.is_shared else self.fractions) @ table
        return sums.reshape(len(self.grid.cells), *numbers.shape[1:])

    @cached_property
    def volumes(self) -> np.ndarray:
        grid, cut = self.grid, self.cut_cells
        if not self.is_shared:
            return total(grid.comm, grid.volumes @ self.fractions)
        whole = grid.volumes.copy()
        whole[cut] = 0
        rows, columns = np.nonzero(self.cut_fractions)
        parts = self.cut_fractions[rows, columns] * grid.volumes[cut[rows]]
        own = np.bincount(self.lowest.take(grid.cells[:, 0]), whole, self.count)
        return total(
            grid.comm, own + np.bincount(self.cell_labels(cut[rows], columns), parts, self.count)
        )

    def with_fractions(self, fractions: np.ndarray) -> Stack:
        """The same functions, with other fractions than those that they cut from the cells."""
        other = self.with_values(self.values)
        other.fractions = fractions
        return other

    def parts(self) -> cutting.Parts:
        """Split this rank's cells into simplices that each lie within one phase."""
        corners = self.grid.dim + 1
        cut = cutting.parts(self.cell_values(self.cut_cells), self.tolerances)
        whole = np.setdiff1d(np.arange(len(self.grid.cells)), self.cut_cells, assume_unique=True)
        identities = np.broadcast_to(np.eye(corners), (len(whole), corners, corners))
        owners = self.cut_cells[cut.owners]
        return cutting.Parts(
            np.concatenate([whole, owners]),
            np.append(self.lowest[self.grid.cells[whole, 0]], self.cell_labels(owners, cut.phases)),
            np.concatenate([identities, cut.corners]),
        )

    # The interfaces

    @cached_property
    def pieces(self) -> Pieces:
        grid, cut = self.grid, self.cut_cells
        owners, sides, corners, ridges = cutting.interfaces(
            self.table, self.tolerances, *(rows.take(cut, 0) for rows in (grid.cells, grid.across))
        )
        cells, columns, facet = cut[owners], sides[:, :2], sides[:, 2]
        phases = self.cell_labels(cells[:, None], columns)
        rise = self.rises(cells, *columns.T)
        slopes = np.sqrt(np.einsum("px,px->p", rise, rise))
        along_facets = np.flatnonzero(facet >= 0)  # these pieces take their facet's normal
        rise[along_facets] = -grid.gradients[cells[along_facets], facet[along_facets]]
        normals = rise / np.sqrt(np.einsum("px,px->p", rise, rise))[:, None]
        if self.is_shared:
            swap = (phases[:, 0] > phases[:, 1])[:, None]
            phases, columns = (np.where(swap, pair[:, ::-1], pair) for pair in (phases, columns))
            normals = np.where(swap, -normals, normals)
        points = corners @ grid.corners(cells)
        return Pieces(
            cells, phases, columns, corners, points, measure(points), normals, slopes, ridges
        )

    @cached_property
    def interface_measures(self) -> sparse.csr_array:
        """The symmetric matrix of the measures of the interfaces between each pair."""
        pairs, rows = np.unique(self.pieces.phases @ [self.count, 1], return_inverse=True)
        sums = np.bincount(rows, self.pieces.measures)
        pairs, sums = (joined(self.grid.comm, each[sums > 0]) for each in (pairs, sums))
        upper = sparse.csr_array((sums, np.divmod(pairs, self.count)), (self.count,) * 2)
        return upper + upper.T

    @cached_property
    def interface_measure(self) -> float:
        """That of all interfaces."""
        return float(total(self.grid.comm, self.pieces.measures.sum()))

    @property
    def has_interface(self) -> bool:
        """On any rank. Call it on all."""
        return self.interface_measure > 0


def require_room(grid: Simplices, count: int) -> None:
    if count > MAX_COLUMNS and count * grid.cell_count > MOST_ENTRIES * grid.comm.size:
        raise InputError(
            f"This needs a number for each of {count} phases in each of {grid.cell_count:,} cells, "
            "which takes too much memory. Use fewer phases or cells."
        )


def measure(points: np.ndarray) -> np.ndarray:
    """Return the size of points (1), segments or triangles, given as (simplices, corners, d)."""
    edges = points[:, 1:] - points[:, :1]
    if edges.shape[1] == 0:
        return np.ones(len(points))
    if edges.shape[1] == 1:
        return np.linalg.norm(edges[:, 0], axis=1)
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
