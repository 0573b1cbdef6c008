"""The conductivities of the phases relative to phase 0, of which some may be unknown."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import lsq_linear

from lemopt.errors import InputError
from lemopt.physics.electrodes.model import checked_values

SPREAD = 1.5  # of an unknown logarithm about its guess, for a χ² of one
WIDEST = 1e4  # beyond this contrast, no reading changes
MILDEST = 1.1  # a class of less would pass for a drift of the water


class Classes(tuple):
    """The default contrasts. They are limits: each is fitted between its own and that of water."""


CLASSES = Classes((0.01, 100.0))


class Contrasts:
    """`unknown` counts from phase 1, as do the logarithms."""

    def __init__(self, contrasts: Sequence[float], unknown: Sequence[int]) -> None:
        self.guesses = np.log(checked_values(contrasts, len(contrasts), "contrasts"))
        if not set(unknown) <= set(range(1, len(contrasts) + 1)):
            raise InputError(
                f"Only the phases 1 to {len(contrasts)} can be unknown, not {list(unknown)}."
            )
        self.logs = self._likeliest = self.guesses
        if isinstance(contrasts, Classes) and not len(unknown):
            self.unknown = np.arange(len(contrasts))
            self._likeliest = np.sign(self.guesses) * np.log(WIDEST)  # as plastic and metal are
            self._limits = np.sort([self.guesses, np.sign(self.guesses) * np.log(MILDEST)], axis=0)
        else:
            self.unknown = np.array(sorted(set(unknown)), dtype=int) - 1
            widest = np.maximum(np.abs(self.guesses[self.unknown]), np.log(WIDEST))
            self._limits = np.array([-widest, widest])

    @property
    def ratios(self) -> np.ndarray:
        """Those of all phases."""
        return np.exp(np.append(0, self.logs))

    @property
    def guessed_ratios(self) -> np.ndarray:
        return np.exp(np.append(0, self.guesses))

    @property
    def free(self) -> np.ndarray:
        """Flag the unknowns that are not at a limit."""
        return np.abs(self.logs[self.unknown] - self._limits).min(axis=0) > 1e-9

    def priors(self) -> np.ndarray:
        """As residuals, for noise of unit variance."""
        return (self.logs - self._likeliest)[self.unknown] / SPREAD

    def newton(self, residuals: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, float]:
        """A step for `moved`, and the gain that it promises. `slopes` are by the logarithms.

        It is taken in the polarizability (σ − 1) / (σ + 1), in which readings are nearly linear.
        """
        here = np.tanh(self.logs[self.unknown] / 2)
        basis, triangle = np.linalg.qr(slopes.T * 2 / (1 - here**2))
        aim = -residuals @ basis
        step = lsq_linear(triangle, aim, np.tanh(self._limits / 2) - here, "bvls", 1e-14).x
        return step, float(aim @ aim - np.sum((triangle @ step - aim) ** 2)) / 2

    def moved(self, logs: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = logs.copy()
        unknown = 2 * np.arctanh(np.tanh(logs[self.unknown] / 2) + step)
        moved[self.unknown] = np.clip(unknown, *self._limits)
        return moved
