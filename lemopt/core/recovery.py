"""The discrete gradient at vertices, which transport and the cut-cell derivative share."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from lemopt.core.simplices import Simplices


class Recovery:
    """Vertex gradients of CG1 functions: the L² projection, with one sweep on the lumped mass.

    It is exact for affine functions on any mesh, and of fourth order inside a regular one.
    """

    def __init__(self, grid: Simplices) -> None:
        self._grid = grid
        self._halo = grid.halo
        self._lumped = grid.vertex_volumes[:, None]
        self._rows: slice | np.ndarray = slice(None)
        corners = grid.dim + 1
        spread = grid.incidence @ sparse.diags_array(grid.volumes / corners)
        self._derivatives = [(spread @ part).tocsr() for part in self._cell_derivatives()]
        overlaps = spread @ grid.incidence.T
        mass = (overlaps + sparse.diags_array(overlaps.diagonal())) / (corners + 1)
        self._mass = mass.tocsr()

    @staticmethod
    def of(grid: Simplices) -> Recovery:
        return grid.shared(Recovery)

    def restricted(self, rows: np.ndarray) -> Recovery:
        """Return the same operators on some vertices alone. They are wrong near the set's rim."""
        part = copy(self)
        part._rows = rows
        part._lumped = self._lumped[rows]
        part._derivatives = [matrix[rows][:, rows] for matrix in self._derivatives]
        part._mass = self._mass[rows][:, rows]
        part._stiffness = self._stiffness[rows][:, rows]
        return part

    def gradient(self, values: np.ndarray) -> np.ndarray:
        """Return (vertices, d, functions) for values given as (vertices, functions)."""
        rough = self._lumped_gradient(values)
        return (2 * rough - self._nodal(self._mass @ rough)).reshape(
            len(values), -1, values.shape[1]
        )

    def roughness(self, values: np.ndarray) -> np.ndarray:
        """The wide Laplacian's gap to the compact one: O(h²) if smooth, O(1/h²) for a sawtooth."""
        rough = np.split(self._lumped_gradient(values), len(self._derivatives), axis=1)
        wide = sum(matrix.T @ part for matrix, part in zip(self._derivatives, rough))
        return self._nodal(self._stiffness @ values - wide)

    @cached_property
    def _stiffness(self) -> sparse.csr_array:
        volumes = sparse.diags_array(self._grid.volumes)
        first, *others = (part.T @ (volumes @ part) for part in self._cell_derivatives())
        return sum(others, first).tocsr()

    def _cell_derivatives(self) -> list[sparse.csr_array]:
        grid = self._grid
        pattern = (grid.cells.ravel(), np.arange(0, grid.cells.size + 1, grid.dim + 1))
        shape = (len(grid.cells), len(grid.points))
        slopes = np.moveaxis(grid.gradients, 2, 0)
        return [sparse.csr_array((slope.ravel(), *pattern), shape) for slope in slopes]

    def _lumped_gradient(self, values: np.ndarray) -> np.ndarray:
        return self._nodal(np.hstack([matrix @ values for matrix in self._derivatives]))

    def _nodal(self, loads: np.ndarray) -> np.ndarray:
        """Turn this rank's share of the integrals against hat functions into nodal values."""
        if isinstance(self._rows, slice) or self._grid.comm.size == 1:
            return self._halo.combine(loads) / self._lumped
        whole = np.zeros((len(self._grid.points), loads.shape[1]))
        whole[self._rows] = loads
        return self._halo.combine(whole)[self._rows] / self._lumped
