"""Nearest-neighbour queries."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree


class Neighbours:
    """scipy's k-d tree, on points that are shifted away from zero.

    Firedrake's kernels are built with fast maths, and loading one can make the whole process
    flush denormal numbers to zero. The tree then recurses for ever on a coordinate that is often 0.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._shift = 2 * np.abs(points).max(initial=0) or 1.0
        self._tree = KDTree(points + self._shift)

    def nearest(
        self, points: np.ndarray, count: Any = 1, within: float = np.inf
    ) -> tuple[Any, Any]:
        """Return distances and indices. Beyond `within`, the index is the number of points."""
        return self._tree.query(points + self._shift, count, distance_upper_bound=within)

    def around(self, point: np.ndarray, radius: float | np.ndarray) -> Any:
        """A list of the indices within a ball; or for several balls, one list for each."""
        return self._tree.query_ball_point(point + self._shift, radius)

    def pairs(self, radius: float) -> np.ndarray:
        return self._tree.query_pairs(radius, output_type="ndarray")
