"""Phases in the order of one coefficient, and the mixtures that give any value between them."""

from collections.abc import Sequence

import numpy as np


class Ladder:
    """A coefficient's value in each phase. Only phases that are neighbours in its order mix.

    With `series`, values above that of phase 0 mix harmonically.
    """

    def __init__(self, values: Sequence[float], series: bool = False) -> None:
        self.values = np.array(values, dtype=float)
        self.order = np.argsort(self.values)
        self.logs = np.log(self.values)[self.order]  # in that order
        # For each pair of neighbours, the power of the coefficient that is linear in the fractions
        self._powers = np.where(series & (self.logs[:-1] >= np.log(self.values[0])), -1.0, 1.0)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def distinct(self) -> bool:
        """Whether the coefficient tells all phases apart."""
        return bool(np.diff(self.logs).min() > 1e-3)

    @property
    def between(self) -> list[int]:
        """The phases, but for phase 0, that a mixture of two others can imitate."""
        return [phase for phase in self.order[1:-1].tolist() if phase]

    def fractions(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mixtures that have these logarithms of the coefficient, and their derivatives."""
        rungs = np.clip(np.searchsorted(self.logs, logs) - 1, 0, len(self) - 2)
        powers = self._powers[rungs]
        rise = np.exp(powers * (logs - self.logs[rungs]))
        whole = np.expm1(powers * np.diff(self.logs)[rungs])
        lower, upper = (np.eye(len(self))[self.order[rungs + step]] for step in (0, 1))
        shares, slopes = (rise - 1) / whole, powers * rise / whole
        return lower + shares[:, None] * (upper - lower), slopes[:, None] * (upper - lower)
