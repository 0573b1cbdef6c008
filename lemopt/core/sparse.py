"""Sparse products with a few columns, for which SciPy's loops are up to twice as slow."""

from __future__ import annotations

from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from lemopt.core.kernels import kernel


class Rows:
    """A matrix that multiplies arrays from the left."""

    def __init__(self, matrix: sparse.sparray) -> None:
        rows = matrix.tocsr()
        self.starts, self.columns = (part.astype(np.int32) for part in (rows.indptr, rows.indices))
        self._entries, self.shape = np.array(rows.data, dtype=float), rows.shape

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        values = np.ascontiguousarray(values, dtype=float)
        assert len(values) == self.shape[1]
        result = np.empty((self.shape[0], *values.shape[1:]))
        kernel("core/sparse.c", "product")(
            len(result),
            self.starts,
            self.columns,
            self._entries,
            prod(values.shape[1:]),
            values,
            result,
        )
        return result

    def least(self, values: np.ndarray) -> np.ndarray:
        """For a square matrix: each row of a table, or those that it is linked to, if less."""
        result = np.empty(values.shape)
        kernel("core/sparse.c", "least")(
            len(values), self.starts, self.columns, values.shape[1], values, result
        )
        return result

    def part(self, rows: Any, columns: Any) -> Rows:
        whole = sparse.csr_array((self._entries, self.columns, self.starts), self.shape)
        return Rows(whole[rows][:, columns])


def along(vectors: np.ndarray, gradients: np.ndarray, scale: float) -> np.ndarray:
    """Scaled directional derivatives, from (points, d) and (points, d, functions).

    np.einsum takes three times as long, and transport calls this for each term of each substep.
    """
    result = np.empty((len(vectors), gradients.shape[2]))
    arrays = (np.ascontiguousarray(array, dtype=float) for array in (vectors, gradients))
    kernel("core/sparse.c", "along")(*gradients.shape, float(scale), *arrays, result)
    return result
