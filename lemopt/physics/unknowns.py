"""Conductivities that are fitted anew for each shape."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy  # which loads its parts only for the runs that use them
from scipy.linalg import cholesky, solve_triangular

WIDEST = np.log(1e4)  # beyond this contrast, no voltage changes
# A fit ends when the next step promises less than this share of the misfit. What it leaves over
# is an error in the shape derivative, so only values that rank proposals may be rough.
EXACT, ROUGH = 1e-10, 1e-2
MOST_STEPS = 30
SHORT_STEP = 0.1  # in the logarithms; only a step this short says much about the curvature

Misfit = Callable[[np.ndarray], float]  # solves for the given `logs`, and returns J
Equations = Callable[[], tuple[np.ndarray, np.ndarray]]  # Gauss–Newton's matrix and the gradient


class Unknowns:
    """`logs` has log(σ / a background's σ) for each phase. Those of `phases` are fitted.

    `limits` has a row of lower bounds for them, and a row of upper bounds.
    """

    def __init__(self, guesses: np.ndarray, phases: Sequence[int], limits: np.ndarray) -> None:
        self.guesses = self.logs = guesses
        self.phases, self._limits = list(phases), limits

    @property
    def free(self) -> np.ndarray:
        """Flag the unknowns that are not at a limit."""
        return np.abs(self.logs[self.phases] - self._limits).min(axis=0) > 1e-9

    def fit(self, misfit: Misfit, equations: Equations) -> float:
        """Minimize the misfit from the last fit's result, and leave it solved at the new `logs`."""
        self.logs, value = self._minimum(misfit, equations, EXACT)
        return value

    def estimate(self, misfit: Misfit, equations: Equations) -> float:
        """About what `fit` would return. `logs` stays as it is."""
        return self._minimum(misfit, equations, ROUGH)[1]

    def _minimum(
        self, misfit: Misfit, equations: Equations, tolerance: float
    ) -> tuple[np.ndarray, float]:
        logs, value, last = self.logs, misfit(self.logs), None
        for _ in range(MOST_STEPS):
            if not value > 0:
                break
            hessian, gradient = equations()
            if last is not None:
                last_logs, last_gradient = last
                moved = (logs - last_logs)[self.phases]
                hessian = _with_secant(hessian, moved, gradient - last_gradient)
            step, gain = self._step(logs, hessian / value, gradient / value)
            if gain <= tolerance:
                return logs, value * (1 - gain)
            last = logs, gradient
            for share in (1, 0.3, 0.1, 0.03):
                trial = self._moved(logs, share * step)
                if (trial_value := misfit(trial)) < value:
                    logs, value = trial, trial_value
                    break
            else:
                value = misfit(logs)
                break
        equations()  # the caller may rely on the derivatives at the result
        return logs, value

    def _step(
        self, logs: np.ndarray, hessian: np.ndarray, gradient: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The Gauss–Newton step within the limits, and the gain that it promises.

        It is a step in the polarizability (σ − 1) / (σ + 1), in which voltages are nearly linear.
        """
        halves = logs[self.phases] / 2
        root = cholesky(hessian)
        aim = -solve_triangular(root, gradient, trans="T")
        slopes = root * 2 * np.cosh(halves) ** 2
        room = np.tanh(self._limits / 2) - np.tanh(halves)
        step = scipy.optimize.lsq_linear(slopes, aim, room, method="bvls", tol=1e-14).x
        return step, float(aim @ aim - np.sum((slopes @ step - aim) ** 2)) / 2

    def _moved(self, logs: np.ndarray, step: np.ndarray) -> np.ndarray:
        polarizabilities = np.clip(np.tanh(logs[self.phases] / 2) + step, -1 + 1e-15, 1 - 1e-15)
        moved = logs.copy()
        moved[self.phases] = np.clip(2 * np.arctanh(polarizabilities), *self._limits)
        return moved


def _with_secant(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A BFGS update. Alone, Gauss–Newton converges slowly where a large misfit remains."""
    if np.abs(step).max() > SHORT_STEP or not step @ change > 0:
        return hessian
    pushed = hessian @ step
    return (
        hessian
        + np.outer(change, change) / (step @ change)
        - np.outer(pushed, pushed) / (step @ pushed)
    )
