"""The discrete gradient at vertices, which transport and the cut-cell derivative share."""

from __future__ import annotations

from copy import copy

import numpy as np
from scipy import sparse

from lemopt.core.simplices import Simplices
from lemopt.core.sparse import Rows


class Recovery:
    """Vertex gradients of CG1 functions: the L² projection, with one sweep on the lumped mass.

    It is exact for affine functions on any mesh, and of fourth order inside a regular one. The
    matrices hold the shares of this rank's cells; rows of gradients go by vertex, then by axis.
    """

    def __init__(self, grid: Simplices) -> None:
        self._grid = grid
        self._rows: np.ndarray | None = None
        self._averaging = grid.averaging
        dim, count = grid.dim, len(grid.points)
        corners = dim + 1
        per_volume = sparse.diags_array(1 / grid.vertex_volumes)
        spread = grid.incidence @ sparse.diags_array(grid.volumes / corners)
        pattern = (grid.cells.ravel(), np.arange(0, grid.cells.size + 1, corners))
        slopes = [
            sparse.csr_array((slope.ravel(), *pattern), (len(grid.cells), count))
            for slope in np.moveaxis(grid.gradients, 2, 0)
        ]
        by_vertex = np.arange(dim * count).reshape(dim, count).T.ravel()
        moments = sparse.vstack([spread @ slope for slope in slopes], "csr")[by_vertex]
        self._lumped = Rows(sparse.diags_array(np.repeat(1 / grid.vertex_volumes, dim)) @ moments)
        self._divergence = Rows(per_volume @ moments.T)
        first, *others = (slope.T @ (sparse.diags_array(grid.volumes) @ slope) for slope in slopes)
        self._laplacian = Rows(per_volume @ sum(others, first))
        overlaps = spread @ grid.incidence.T
        mass = (overlaps + sparse.diags_array(overlaps.diagonal())) / (corners + 1)
        self._sweep = Rows(
            sparse.diags_array(2.0 * (np.arange(count) < grid.owned)) - per_volume @ mass
        )

    @staticmethod
    def of(grid: Simplices) -> Recovery:
        return grid.shared(Recovery)

    def restricted(self, rows: np.ndarray) -> Recovery:
        """Return the same operators on some vertices alone. They are wrong near the set's rim."""
        part = copy(self)
        components = (self._grid.dim * rows[:, None] + np.arange(self._grid.dim)).ravel()
        part._rows = rows
        part._averaging = self._grid.averaging.part(rows, rows)
        part._lumped = self._lumped.part(components, rows)
        part._divergence = self._divergence.part(rows, components)
        part._laplacian = self._laplacian.part(rows, rows)
        part._sweep = self._sweep.part(rows, rows)
        return part

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Return (vertices, d, functions) for values given as (vertices, functions)."""
        swept = self._summed(self._sweep @ self._lumped_gradient(values))
        return swept.reshape(len(values), self._grid.dim, values.shape[1])

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """The means of the columns over each vertex and its neighbours."""
        return self._summed(self._averaging @ values)

    def roughness(self, values: np.ndarray) -> np.ndarray:
        """The wide Laplacian's gap to the compact one: O(h²) if smooth, O(1/h²) for a sawtooth."""
        wide = self._divergence @ self._lumped_gradient(values).reshape(-1, values.shape[1])
        return self._summed(self._laplacian @ values - wide)

    def _lumped_gradient(self, values: np.ndarray) -> np.ndarray:
        shape = len(values), self._grid.dim * values.shape[1]
        return self._summed((self._lumped @ values).reshape(shape))

    def _summed(self, shares: np.ndarray) -> np.ndarray:
        if self._rows is None or self._grid.comm.size == 1:
            return self._grid.halo.combine(shares)
        whole = np.zeros((len(self._grid.points), shares.shape[1]))
        whole[self._rows] = shares
        return self._grid.halo.combine(whole)[self._rows]
