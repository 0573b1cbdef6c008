"""Conductivities that are fitted anew for each shape."""

from collections.abc import Callable, Sequence

import numpy as np

from lemopt.errors import InputError
from lemopt.physics.medium import Medium

PULL = 1e-7  # of the data's own size: it holds a phase that the data barely see near its guess
ROUGH, LINEAR = 1e-2, 0.1  # an estimate trusts the model for such a gain, or for so short a step
EXACT = 1e-9  # relative gain; any more left over would show in the shape derivative

# Gauss–Newton's matrix and the gradient, for the logarithms of some phases' conductivities
Equations = Callable[[Sequence[int]], tuple[np.ndarray, np.ndarray]]


class Unknowns:
    """The conductivities of some `phases` of a medium, whose present ones are the guesses."""

    def __init__(self, medium: Medium, phases: Sequence[int]) -> None:
        count = len(medium.conductivities)
        if not set(phases) <= set(range(count)):
            raise InputError(
                f"Only the phases 0 to {count - 1} can be unknown, not {list(phases)}."
            )
        self._medium, self.phases = medium, sorted(set(phases))
        guesses = [medium.number(phase) for phase in self.phases]
        if None in guesses:
            raise InputError(
                f"The conductivity of phase {self.phases[guesses.index(None)]} is a formula or a "
                "matrix, and only a number can be fitted. Give a number as the first guess."
            )
        self.guesses = np.array(guesses, dtype=float)
        self.shifts = np.zeros(len(guesses))  # log(σ / guess), as last fitted

    def assign(self, shifts: np.ndarray) -> None:
        self._medium.assign(dict(zip(self.phases, self.guesses * np.exp(shifts))))

    def estimate(self, misfit: Callable[[], float], equations: Equations, size: float) -> float:
        """What `fit` would return, roughly. The next fit starts where it would have."""
        shifts = self.shifts
        try:
            return self.fit(misfit, equations, size, ROUGH)
        finally:
            self.shifts = shifts

    def fit(
        self,
        misfit: Callable[[], float],
        equations: Equations,
        size: float,
        tolerance: float = EXACT,
    ) -> float:
        """Gauss–Newton on the logarithms. Return the misfit plus the guesses' pull."""
        pull = PULL * size

        def value(shifts: np.ndarray) -> float:
            self.assign(shifts)
            return misfit() + pull * shifts @ shifts / 2

        best, last = value(self.shifts), None
        for _ in range(30):
            hessian, gradient = equations(self.phases)
            hessian, gradient = (
                hessian + pull * np.eye(len(gradient)),
                gradient + pull * self.shifts,
            )
            if last:
                hessian = _with_secant(hessian, self.shifts - last[0], gradient - last[1])
            step = -np.linalg.solve(hessian, gradient)
            gain = float(-step @ gradient / 2)
            if gain <= tolerance * best or (tolerance == ROUGH and np.abs(step).max() < LINEAR):
                return best - gain
            last = self.shifts, gradient
            for share in 0.3 ** np.arange(4) / max(1, np.abs(step).max()):
                if (found := value(self.shifts + share * step)) < best:
                    best, self.shifts = found, self.shifts + share * step
                    break
            else:
                return value(self.shifts)
        return best


def _with_secant(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A BFGS update. Alone, Gauss–Newton crawls where a high contrast hardly shows in the data."""
    if np.abs(step).max() > 0.1 or not step @ change > 0:
        return hessian
    pushed = hessian @ step
    return (
        hessian
        + np.outer(change, change) / (step @ change)
        - np.outer(pushed, pushed) / (step @ pushed)
    )
