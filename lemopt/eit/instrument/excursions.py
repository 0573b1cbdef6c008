"""Readings far beyond the reference's, as those through electrodes that oil or gas covers.

They go as the resistivity of the cover, and jump a thousandfold as it reaches an electrode. So they
are compared by their logarithms, and are trusted less than the others.
"""

import numpy as np

from lemopt.eit.instrument.body import Body

LINEAR = 2.0  # in spans of a reading; objects that leave the electrodes wet stay below this
ERROR = 0.03  # the model's, as a share of what a reading has beyond that
SAME_LEVEL = 0.98  # of the largest reading


class Excursions:
    """Of `readings` over their gains. `known` flags them among all of the body's."""

    def __init__(self, readings: np.ndarray, body: Body, known: np.ndarray) -> None:
        self._limits = LINEAR * body.spans[known]
        self._sizes = np.maximum(np.abs(readings), self._limits)
        self._aims = self._compressed(readings)
        self.shifts = np.zeros(len(readings))  # of all misses, for a known error of the model
        self.errors = ERROR * (self._sizes - self._limits)
        self.clipped = self._at_the_top(np.abs(readings * body.gains.factors[known]))

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """By how much the misses of one prediction exceed those of another."""
        return (self._compressed(first) - self._compressed(second)) * self._sizes

    def misses(self, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much predictions miss, and the slopes of that. Small misses are differences."""
        misses = (self._compressed(predicted) - self._aims) * self._sizes + self.shifts
        counts = ~(self.clipped & (misses.real * self._aims > 0))
        return counts * misses, counts * self._sizes / np.maximum(np.abs(predicted), self._limits)

    def _compressed(self, readings: np.ndarray) -> np.ndarray:
        ratios = readings / self._limits
        signs, is_beyond = np.sign(ratios.real), np.abs(ratios.real) > 1
        return np.where(
            is_beyond, signs * (1 + np.log(np.where(is_beyond, signs * ratios, 1))), ratios
        )

    def _at_the_top(self, volts: np.ndarray) -> np.ndarray:
        """Flag the largest readings if they may be clipped, and so are only lower bounds."""
        at_top = volts > SAME_LEVEL * volts.max()
        are_equal = np.count_nonzero(volts == volts.max()) > 2  # more than two reciprocals
        return at_top & (are_equal or self.errors[at_top].any())
