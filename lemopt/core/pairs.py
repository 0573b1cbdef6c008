"""A number for each pair of phases, such as a tension."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lemopt.errors import InputError

ByPair = Callable[[np.ndarray], np.ndarray]  # from an array whose last axis holds two phases


class PairValues:
    """From a symmetric matrix, or from a dict by pairs in which those not given are 1."""

    def __init__(self, given: Any, count: int, name: str) -> None:
        self._count, self._matrix = count, None
        if isinstance(given, Mapping):
            for pair in given:
                if len(set(pair)) != 2 or not all(k in range(count) for k in pair):
                    raise InputError(
                        f"The {name} of {pair} needs two phases from 0 to {count - 1}."
                    )
            known = {min(pair) * count + max(pair): value for pair, value in given.items()}
            self._keys = np.array([*sorted(known), count**2])
            self._values = np.array([known.get(key, 1) for key in self._keys], dtype=float)
            is_valid = bool(np.all(np.isfinite(self._values) & (self._values >= 0)))
        else:
            matrix = self._matrix = np.asarray(given, dtype=float)
            is_square = matrix.shape == (count, count)
            is_valid = is_square and bool(np.all((matrix == matrix.T) & (matrix >= 0)))
            is_valid = is_valid and bool(np.isfinite(np.triu(matrix, 1)).all())
        if not is_valid:
            raise InputError(
                f"No {name} may be negative or infinite, and a matrix of them must be symmetric, "
                f"with {count} × {count} entries."
            )

    @property
    def greatest(self) -> float:
        if self._matrix is not None:
            return float(np.triu(self._matrix, 1).max())
        is_complete = 2 * (len(self._keys) - 1) == self._count * (self._count - 1)
        return float(self._values[: -1 if is_complete else None].max())

    def __call__(self, pairs: np.ndarray) -> np.ndarray:
        first, second = pairs[..., 0], pairs[..., 1]
        if self._matrix is not None:
            return self._matrix[first, second]
        keys = np.minimum(first, second) * self._count + np.maximum(first, second)
        places = np.searchsorted(self._keys, keys)
        return np.where(self._keys[places] == keys, self._values[places], 1.0)
