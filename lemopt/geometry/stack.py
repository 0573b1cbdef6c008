"""The φ-stack as an array, and the exact cut of the mesh that it defines."""

from __future__ import annotations

from dataclasses import dataclass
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
        """Those that are flagged."""
        if rows.all():
            return self
        return Pieces(*(column.compress(rows, axis=0) for column in vars(self).values()))


class Stack:
    """CG1 functions φ_0 ≡ 0, φ_1, …, as the columns of a vertex array. It never changes."""

    def __init__(self, grid: Simplices, values: np.ndarray) -> None:
        self.grid = grid
        self.values = np.array(values, dtype=float, order="C")
        if self.values[:, 0].any():
            self.values -= values[:, :1]
        self.values.flags.writeable = False
        self.count: int = values.shape[1]

    def with_values(self, values: np.ndarray) -> Stack:
        return Stack(self.grid, values)

    @cached_property
    def tolerances(self) -> np.ndarray:
        return TIE * np.array([largest(self.grid.comm, np.abs(phi)) for phi in self.values.T])

    @property
    def lowest(self) -> np.ndarray:
        """The phase at each vertex."""
        return self._classes[0]

    @cached_property
    def margins(self) -> np.ndarray:
        """The height of each function above the lower envelope."""
        return self.values - reduce(np.minimum, self.values.T)[:, None]

    @cached_property
    def gradient(self) -> np.ndarray:
        """∇φ at the vertices, as (vertices, d, phases − 1); φ_0 is left out."""
        return Recovery.of(self.grid).gradient(np.ascontiguousarray(self.values[:, 1:]))

    @property
    def cut_cells(self) -> np.ndarray:
        """The cells that an interface crosses or touches."""
        return self._classes[1]

    @cached_property
    def _classes(self) -> tuple[np.ndarray, np.ndarray]:
        return cutting.classified(self.values, float(self.tolerances.max()), self.grid.cells)

    def cell_values(self, cells: np.ndarray) -> np.ndarray:
        return self.values.take(self.grid.cells.take(cells, axis=0), axis=0)

    def cell_gradients(self, cells: np.ndarray) -> np.ndarray:
        """∇φ within some cells, as (cells, phases, d)."""
        return self.cell_values(cells).transpose(0, 2, 1) @ self.grid.gradients[cells]

    @cached_property
    def fractions(self) -> np.ndarray:
        """The exact share of each cell that each phase holds, as (cells, phases)."""
        shares = np.eye(self.count).take(self.lowest.take(self.grid.cells[:, 0]), axis=0)
        shares[self.cut_cells] = cutting.fractions(
            self.cell_values(self.cut_cells), self.tolerances
        )
        return shares

    @cached_property
    def volumes(self) -> np.ndarray:
        return total(self.grid.comm, self.grid.volumes @ self.fractions)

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
        return cutting.Parts(
            np.concatenate([whole, self.cut_cells[cut.owners]]),
            np.concatenate([self.lowest[self.grid.cells[whole, 0]], cut.phases]),
            np.concatenate([identities, cut.corners]),
        )

    @cached_property
    def pieces(self) -> Pieces:
        grid, cut = self.grid, self.cut_cells
        far = grid.across.take(cut, axis=0)
        across = self.values.take(far, axis=0)
        across[far < 0] = np.nan
        owners, labels, corners, ridges = cutting.interfaces(
            self.cell_values(cut), self.tolerances, across
        )
        cells, (first, second, facet) = cut[owners], labels.T
        vertices, gradients = (rows.take(cells, axis=0) for rows in (grid.cells, grid.gradients))
        entries = vertices * self.count
        lower, upper = (self.values.take(entries + phase[:, None]) for phase in (first, second))
        rise = np.einsum("pv,pvx->px", lower - upper, gradients)
        slopes = np.sqrt(np.einsum("px,px->p", rise, rise))
        along_facets = np.flatnonzero(facet >= 0)  # these pieces take their facet's normal
        rise[along_facets] = -gradients[along_facets, facet[along_facets]]
        normals = rise / np.sqrt(np.einsum("px,px->p", rise, rise))[:, None]
        points = corners @ grid.points.take(vertices, axis=0)
        return Pieces(
            cells, labels[:, :2], corners, points, measure(points), normals, slopes, ridges
        )

    @cached_property
    def interface_measures(self) -> np.ndarray:
        """The symmetric matrix of the measures of the interfaces between each pair."""
        measures = np.zeros((self.count, self.count))
        np.add.at(measures, tuple(self.pieces.phases.T), self.pieces.measures)
        return total(self.grid.comm, measures + measures.T)

    @property
    def has_interface(self) -> bool:
        """On any rank. Call it on all."""
        return bool(self.interface_measures.any())


def measure(points: np.ndarray) -> np.ndarray:
    """Return the size of points (1), segments or triangles, given as (simplices, corners, d)."""
    edges = points[:, 1:] - points[:, :1]
    if edges.shape[1] == 0:
        return np.ones(len(points))
    if edges.shape[1] == 1:
        return np.linalg.norm(edges[:, 0], axis=1)
    return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2
