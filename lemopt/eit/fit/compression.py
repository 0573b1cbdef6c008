"""A shorter Jacobian with the same Gauss–Newton matrix.

Reciprocity and superposition leave far fewer independent readings than most protocols have.
"""

import numpy as np

from lemopt.eit.instrument.noise import Whitening
from lemopt.eit.model.protocol import Protocol, by_entries
from lemopt.eit.model.solver import upper_triangles


class Compression:
    """Takes symmetric changes of the resistance matrix to coordinates of whitened readings."""

    def __init__(self, protocol: Protocol, whiten: Whitening) -> None:
        rows = whiten(by_entries(protocol))
        squares, mixes = np.linalg.eigh(rows @ rows.T)
        kept = squares > 1e-13 * squares[-1]
        self._coordinates = mixes[:, kept] * np.sqrt(squares[kept])
        self._basis = (mixes[:, kept] / np.sqrt(squares[kept])).T @ rows

    def rows(self, gradients: np.ndarray, taken_up: np.ndarray) -> np.ndarray:
        """For the changes GᵀG, less what lies along the orthonormal columns of `taken_up`."""
        rows = upper_triangles(gradients).T @ self._coordinates
        along = self._basis @ taken_up[: self._basis.shape[1]]
        directions, sizes, _ = np.linalg.svd(along, full_matrices=False)
        shrinking = 1 - np.sqrt(np.maximum(1 - sizes**2, 0))
        return rows - (rows @ directions * shrinking) @ directions.T
