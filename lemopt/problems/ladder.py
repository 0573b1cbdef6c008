"""Phases in the order of one coefficient, and the mixtures that give any value between them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


class Ladder(tuple):
    """A coefficient's value in each phase. Only neighbours in its order mix.

    With `series`, values above that of phase 0 mix harmonically. A value may pass the lowest and
    the highest by the factor `slack`, for phases whose own is only a guess.
    """

    order: np.ndarray
    logs: np.ndarray  # in that order
    limits: tuple[float, float]
    _powers: np.ndarray  # of the coefficient, which are linear in the fractions, for each rung

    def __new__(cls, values: Sequence[float], series: bool = False, slack: float = 1.0) -> Ladder:
        ladder = super().__new__(cls, map(float, values))
        ladder.order = np.argsort(values)
        logs = ladder.logs = np.log(values)[ladder.order]
        ladder.limits = logs[0] - np.log(slack), logs[-1] + np.log(slack)
        ladder._powers = np.where(series & (logs[:-1] >= np.log(values[0])), -1.0, 1.0)
        return ladder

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
