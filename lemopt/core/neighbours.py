"""Nearest-neighbour queries."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from lemopt.core.periodic import Period


class Neighbours:
    """scipy's k-d tree, on points that are shifted away from zero. It can search across seams.

    Firedrake's kernels are built with fast maths, and loading one can make the whole process
    flush denormal numbers to zero. The tree then recurses for ever on a coordinate that is often 0.
    """

    def __init__(self, points: np.ndarray, period: Period | None = None) -> None:
        self._shift: Any = 2 * np.abs(points).max(initial=0) or 1.0
        self._period = period or None
        if self._period:  # its box begins at 0, and few points lie at an irrational share of it
            repeats, lengths = self._period.lengths > 0, self._period.lengths
            self._shift = np.where(repeats, lengths / np.pi - self._period.lower, self._shift)
        self._tree = KDTree(self._shifted(points), boxsize=self._period and self._period.lengths)

    def nearest(
        self, points: np.ndarray, count: Any = 1, within: float = np.inf
    ) -> tuple[Any, Any]:
        """Return distances and indices. Beyond `within`, the index is the number of points."""
        return self._tree.query(self._shifted(points), count, distance_upper_bound=within)

    def around(self, point: np.ndarray, radius: float | np.ndarray) -> Any:
        """A list of the indices within a ball; or for several balls, one list for each."""
        return self._tree.query_ball_point(self._shifted(point), radius)

    def pairs(self, radius: float) -> np.ndarray:
        return self._tree.query_pairs(radius, output_type="ndarray")

    def _shifted(self, points: np.ndarray) -> np.ndarray:
        if not self._period:
            return points + self._shift
        return Period(0 * self._shift, self._period.lengths).wrapped(points + self._shift)
