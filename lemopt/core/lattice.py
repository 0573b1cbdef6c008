"""A coarse lattice over the domain, whose values every rank holds."""

from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse

from lemopt.core.parallel import joined, total
from lemopt.core.simplices import Simplices

NODES = {2: 28, 3: 9}  # across the domain: data at its boundary resolve no more


class Lattice:
    """Multilinear fields. `to_vertices` and `to_cells` evaluate them on this rank's mesh.

    `places` are the nodes, and `side` is the longest step between them.
    """

    def __init__(self, grid: Simplices) -> None:
        self.grid = grid
        lower, upper = grid.bounds
        side = max(grid.length / NODES[grid.dim], 1.3 * grid.spacing)
        counts = np.maximum(np.round((upper - lower) / side), 1).astype(int)
        places = (grid.points - lower) / (upper - lower) * counts
        boxes = np.clip(np.floor(places + 1e-9), 0, counts - 1).astype(int)
        corners = np.array(list(product((0, 1), repeat=grid.dim)))
        offsets = (places - boxes)[:, None]
        weights = np.where(corners, offsets, 1 - offsets).prod(axis=2)
        nodes = np.ravel_multi_index(tuple((boxes[:, None] + corners).T), counts + 1).T
        used = np.unique(joined(grid.comm, np.unique(nodes)))
        rows = np.repeat(np.arange(len(nodes)), len(corners))
        self.size = len(used)
        self.to_vertices = sparse.csr_array(
            (weights.ravel(), (rows, np.searchsorted(used, nodes.ravel()))), (len(nodes), self.size)
        )
        self.to_cells = self._on_cells(np.full(grid.cells.shape, 1 / (grid.dim + 1)))
        self.side = float(np.max((upper - lower) / counts))
        self.places = (
            lower + np.transpose(np.unravel_index(used, counts + 1)) * (upper - lower) / counts
        )
        slopes = [self._on_cells(grid.gradients[:, :, axis]) for axis in range(grid.dim)]
        self._slopes = sparse.vstack(slopes, format="csr")  # axis by axis, a row for each cell
        self._slopes_by_node = self._slopes.T.tocsr()

    @cached_property
    def volumes(self) -> np.ndarray:
        return self.masses(np.ones(len(self.grid.cells)))

    def steepness(self, values: np.ndarray) -> np.ndarray:
        """|∇| in each cell."""
        return np.linalg.norm((self._slopes @ values).reshape(self.grid.dim, -1), axis=0)

    def stiffness(self, weights: np.ndarray) -> np.ndarray:
        """The matrix of ∫ weight ∇u·∇v."""
        grid, weighted = self.grid, self._slopes_by_node.copy()
        weighted.data *= np.tile(weights * grid.volumes, grid.dim)[weighted.indices]
        return total(grid.comm, (weighted @ self._slopes).toarray())

    def masses(self, weights: np.ndarray) -> np.ndarray:
        """∫ weight × each node's function."""
        return total(self.grid.comm, (weights * self.grid.volumes) @ self.to_cells)

    def _on_cells(self, weights: np.ndarray) -> sparse.csr_array:
        grid = self.grid
        starts = np.arange(0, grid.cells.size + 1, grid.dim + 1)
        shape = (len(grid.cells), len(grid.points))
        by_vertices = sparse.csr_array((weights.ravel(), grid.cells.ravel(), starts), shape)
        return by_vertices @ self.to_vertices
