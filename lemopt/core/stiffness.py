"""Stiffness matrices of materials that are constant in each cell.

They equal Firedrake's, whose general assembly would take longer than their factorization.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from lemopt.core.kernels import kernel
from lemopt.core.simplices import Simplices


class Stiffness:
    """∫ σ∇u·∇v, or if `elastic` ∫ λ div u div v + 2μ ε(u) : ε(v).

    `material` gives σ for each cell, or a row of λ and μ.
    """

    def __init__(
        self, grid: Simplices, material: Callable[[], np.ndarray], elastic: bool = False
    ) -> None:
        self._grid, self._material, self._elastic = grid, material, elastic
        pattern, block = grid.neighbourhood, grid.dim if elastic else 1
        self._places = np.empty((len(grid.cells), (grid.dim + 1) ** 2), dtype=np.int32)
        kernel("core/sparse.c", "locate")(
            *grid.cells.shape, grid.cells, pattern.starts, pattern.columns, self._places
        )
        ends = np.repeat(grid.numbers, np.diff(pattern.starts)), grid.numbers[pattern.columns]
        rows, columns = (
            (block * vertices[:, None] + axes.ravel()).astype(PETSc.IntType).ravel()
            for vertices, axes in zip(ends, np.indices((block, block)))
        )
        self._size, self._matrix = len(rows), PETSc.Mat().create(grid.comm)
        self._matrix.setSizes([(block * grid.owned, None)] * 2, block)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(rows, columns)

    def matrix(self, mass: float = 0.0) -> PETSc.Mat:
        """To a scalar problem's, `mass` adds that multiple of ∫ u v."""
        grid, entries = self._grid, np.zeros(self._size)
        if mass:
            shares = (1 + np.eye(grid.dim + 1).ravel()) / ((grid.dim + 1) * (grid.dim + 2))
            for places, share in zip(self._places.T, shares):
                entries += np.bincount(places, mass * share * grid.volumes, self._size)
        weights = np.ascontiguousarray((self._material().T * grid.volumes).T)
        kernel("core/sparse.c", "assemble")(
            len(weights), grid.dim, self._elastic, self._places, grid.gradients, weights, entries
        )
        self._matrix.setValuesCOO(entries, PETSc.InsertMode.INSERT_VALUES)
        return self._matrix


def couplings(
    grid: Simplices, cells: np.ndarray | slice, states: np.ndarray, adjoints: np.ndarray
) -> np.ndarray:
    """∫ ∇u·∇p over some cells, summed over the columns of two arrays of owned rows."""
    u, p = (
        grid.with_halo(rows) if grid.comm.size > 1 else np.ascontiguousarray(rows)
        for rows in (states, adjoints)
    )
    corners, gradients = grid.cells[cells], grid.gradients[cells]
    sums = np.empty(len(corners))
    kernel("core/sparse.c", "couple")(
        len(sums), grid.dim, u.shape[1], corners, gradients, u, p, sums
    )
    return sums * grid.volumes[cells]
