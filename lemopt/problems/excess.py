"""A bound as a term of the objective, after Powell's form of the augmented Lagrangian."""

from __future__ import annotations

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from lemopt.envelope import Envelope, stack_of
from lemopt.problems.base import Problem

# The shift at which the term first pulls with the estimated multiplier. A smaller one makes the
# term stiffer, which shortens the steps.
FIRST_SHIFT = 0.3
MOST_CHANGE = 0.1  # of the shift at a time, since a peak can jump


@dataclass(eq=False)
class Excess(Problem):
    """multiplier / (2 FIRST_SHIFT) × max(0, residual + shift)², for a relative residual."""

    bounded: Problem
    bound: float
    sign: float  # 1 for an upper bound, and −1 for a lower one
    multiplier: float
    shift: float = FIRST_SHIFT

    def residual(self, value: float) -> float:
        return self.sign * (value - self.bound) / (abs(self.bound) or 1.0)

    def shifted(self, residual: float) -> Excess:
        change = float(np.clip(residual, -MOST_CHANGE, MOST_CHANGE))
        return replace(self, shift=self.shift + change)

    def value(self, phases: Envelope) -> float:
        return self.multiplier / (2 * FIRST_SHIFT) * self._excess(phases) ** 2

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        return self._slope(phases) * self.bounded.fraction_derivative(phases)

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        return self._scaled(phases, self.bounded.cut_cell_derivative(phases))

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        return self._scaled(phases, self.bounded.distributed_derivative(phases))

    def _excess(self, phases: Envelope) -> float:
        return max(self.residual(self.bounded.value(phases)) + self.shift, 0.0)

    def _slope(self, phases: Envelope) -> float:
        pull = self.multiplier / FIRST_SHIFT * self._excess(phases)
        return pull * self.sign / (abs(self.bound) or 1.0)

    def _scaled(self, phases: Envelope, derivative: fd.Cofunction) -> fd.Cofunction:
        return stack_of(phases).grid.cofunction(self._slope(phases) * derivative.dat.data_ro)
