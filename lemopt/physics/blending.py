"""The conductivity of a cut cell, for phases with uniform scalar conductivities."""

from collections.abc import Sequence
from typing import Any

import numpy as np


class Blend:
    """Phases that conduct better than phase 0 mix with it in series, the others in parallel:

        σ = σ_0 (1 − Σ a_k χ_k) / (1 − Σ b_k χ_k),  a_k = (1 − σ_k/σ_0)₊,  b_k = (1 − σ_0/σ_k)₊.

    Current runs along a resistive object's surface but across a conductive one's. With the
    arithmetic mean, a good conductor would act as if it filled every cell that it touches.
    Fractions, one for each phase, may be arrays or UFL; `number` converts the coefficients.
    """

    def __init__(self, conductivities: Sequence[float] | np.ndarray, number: Any = float) -> None:
        self._ratios = np.asarray(conductivities) / conductivities[0]
        self._background = number(conductivities[0])
        self._parallel = [number(a) for a in np.maximum(1 - self._ratios, 0)]
        self._series = [number(b) for b in np.maximum(1 - 1 / self._ratios, 0)]

    def assign(self, other: "Blend") -> None:
        """Take another's coefficients into these, which must be Constants."""
        self._ratios = other._ratios
        for mine, theirs in zip(self._coefficients(), other._coefficients()):
            mine.assign(theirs)

    def __call__(self, fractions: Any) -> Any:
        parallel, series = self._sums(fractions)
        return self._background * parallel / series

    def by_fractions(self, fractions: Any) -> list[Any]:
        """∂σ/∂χ_k for each phase."""
        parallel, series = self._sums(fractions)
        by_parallel = self._background / series
        by_series = by_parallel * parallel / series
        return [b * by_series - a * by_parallel for a, b in zip(self._parallel, self._series)]

    def by_log_conductivity(self, fractions: np.ndarray, phase: int) -> np.ndarray:
        """∂σ/∂log σ_k."""
        if phase == 0:  # scaling all conductivities scales σ
            others = (self.by_log_conductivity(fractions, k) for k in range(1, len(fractions)))
            return self(fractions) - sum(others)
        (parallel, series), ratio = self._sums(fractions), self._ratios[phase]
        slope = ratio / parallel if ratio < 1 else 1 / (ratio * series)
        return self(fractions) * fractions[phase] * slope

    def _coefficients(self) -> list[Any]:
        return [self._background, *self._parallel, *self._series]

    def _sums(self, fractions: Any) -> tuple[Any, Any]:
        if isinstance(fractions, np.ndarray) and isinstance(self._background, float):
            # One product, with no temporary array for each phase.
            return tuple(1 - np.array([self._parallel, self._series]) @ fractions)
        parallel, series = (
            1 - sum(share * chi for share, chi in zip(shares, fractions))
            for shares in (self._parallel, self._series)
        )
        return parallel, series
