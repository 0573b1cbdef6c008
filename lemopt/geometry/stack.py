"""The φ-stack as an array, and the exact cut of the mesh that it defines."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property, reduce

import numpy as np

from lemopt.core.parallel import largest, total
from lemopt.core.recovery import Recovery
from lemopt.core.simplices import Simplices
from lemopt.geometry import cutting

# Values this close, relative to the size of their functions, differ by rounding alone.
TIE = 64 * np.finfo(float).eps


@dataclass(frozen=True)
class Pieces:
    """The segments or triangles that make up the interfaces in this rank's cells."""

    cells: np.ndarray
    phases: np.ndarray  # (pieces, 2), the lower number first
    corners: np.ndarray  # (pieces, d, d + 1), barycentric in the cell
    points: np.ndarray  # (pieces, d, d)
    measures: np.ndarray
    normals: np.ndarray  # from the first phase into the second
    slopes: np.ndarray  # |∇(φ_k − φ_l)|
    ridges: np.ndarray  # what bounds the side opposite each corner; see cutting.c

    def __getitem__(self, rows: np.ndarray) -> Pieces:
        return Pieces(*(getattr(self, field.name)[rows] for field in fields(self)))


class Stack:
    """CG1 functions φ_0 ≡ 0, φ_1, …, as the columns of a vertex array. It never changes."""

    def __init__(self, grid: Simplices, values: np.ndarray) -> None:
        self.grid = grid
        self.values = values - values[:, :1]
        self.values.flags.writeable = False
        self.count: int = values.shape[1]

    def with_values(self, values: np.ndarray) -> Stack:
        return Stack(self.grid, values)

    @cached_property
    def tolerances(self) -> np.ndarray:
        return TIE * np.array([largest(self.grid.comm, np.abs(phi)) for phi in self.values.T])

    @cached_property
    def lowest(self) -> np.ndarray:
        """The phase at each vertex."""
        return self.values.argmin(axis=1)

    @cached_property
    def margins(self) -> np.ndarray:
        """The height of each function above the lower envelope."""
        return self.values - reduce(np.minimum, self.values.T)[:, None]

    @cached_property
    def gradient(self) -> np.ndarray:
        """∇φ at the vertices, as (vertices, d, phases − 1); φ_0 is left out."""
        return Recovery.of(self.grid).gradient(np.ascontiguousarray(self.values[:, 1:]))

    @cached_property
    def cut_cells(self) -> np.ndarray:
        """The cells that an interface crosses or touches."""
        tied = (self.margins <= self.tolerances.max()) @ np.ones(self.count) > 1
        first, *others = np.where(tied, -1, self.lowest)[self.grid.cells.T]
        return np.flatnonzero(reduce(np.logical_or, [first != rest for rest in others], first < 0))

    def cell_values(self, cells: np.ndarray) -> np.ndarray:
        return self.values[self.grid.cells[cells]]

    def cell_gradients(self, cells: np.ndarray) -> np.ndarray:
        """∇φ within some cells, as (cells, phases, d)."""
        return self.cell_values(cells).transpose(0, 2, 1) @ self.grid.gradients[cells]

    @cached_property
    def fractions(self) -> np.ndarray:
        """The exact share of each cell that each phase holds, as (cells, phases)."""
        shares = np.eye(self.count).take(self.lowest[self.grid.cells[:, 0]], axis=0)
        shares[self.cut_cells] = cutting.fractions(
            self.cell_values(self.cut_cells), self.tolerances
        )
        return shares

    @cached_property
    def volumes(self) -> np.ndarray:
        return total(self.grid.comm, self.grid.volumes @ self.fractions)

    def parts(self) -> cutting.Parts:
        """Split this rank's cells into simplices that each lie within one phase."""
        corners = self.grid.dim + 1
        cut = cutting.parts(self.cell_values(self.cut_cells), self.tolerances)
        whole = np.setdiff1d(np.arange(len(self.grid.cells)), self.cut_cells, assume_unique=True)
        identities = np.broadcast_to(np.eye(corners), (len(whole), corners, corners))
        return cutting.Parts(
            np.concatenate([whole, self.cut_cells[cut.owners]]),
            np.concatenate([self.lowest[self.grid.cells[whole, 0]], cut.phases]),
            np.concatenate([identities, cut.corners]),
        )

    @cached_property
    def pieces(self) -> Pieces:
        grid, cut = self.grid, self.cut_cells
        far = grid.across[cut]
        across = np.where(far[:, :, None] < 0, np.nan, self.values[far])
        owners, labels, corners, ridges = cutting.interfaces(
            self.cell_values(cut), self.tolerances, across
        )
        cells, (first, second, facet) = cut[owners], labels.T
        vertices = grid.cells[cells]
        gaps = self.values[vertices, first[:, None]] - self.values[vertices, second[:, None]]
        rise = np.einsum("pv,pvx->px", gaps, grid.gradients[cells])
        normals = np.where(facet[:, None] < 0, rise, -grid.gradients[cells, facet])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        points = corners @ grid.points[vertices]
        slopes = np.linalg.norm(rise, axis=1)
        return Pieces(
            cells, labels[:, :2], corners, points, measure(points), normals, slopes, ridges
        )

    @cached_property
    def interface_measures(self) -> np.ndarray:
        """The symmetric matrix of the measures of the interfaces between each pair."""
        measures = np.zeros((self.count, self.count))
        np.add.at(measures, tuple(self.pieces.phases.T), self.pieces.measures)
        return total(self.grid.comm, measures + measures.T)


def measure(points: np.ndarray) -> np.ndarray:
    """Return the size of points (1), segments or triangles, given as (simplices, corners, d)."""
    edges = points[:, 1:] - points[:, :1]
    if edges.shape[1] == 0:
        return np.ones(len(points))
    if edges.shape[1] == 1:
        return np.linalg.norm(edges[:, 0], axis=1)
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
