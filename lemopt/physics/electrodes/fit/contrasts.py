"""The conductivities of the phases relative to phase 0, of which some may be unknown."""

from collections.abc import Sequence

import numpy as np

from lemopt.errors import InputError
from lemopt.physics.electrodes.model.solver import checked_values
from lemopt.physics.unknowns import WIDEST, Unknowns

# The standard deviation of the prior on an unknown logarithm. Size and contrast trade off, so with
# a wider prior objects come out too large and too mild.
SPREAD = 1.5
MILDEST = np.log(1.1)  # a class with less contrast could not be told from a drift of the water


class Classes(tuple):
    """The default contrasts. They are limits: each is fitted between its own and that of water."""


CLASSES = Classes((0.01, 100.0))


class Contrasts(Unknowns):
    """The arguments are those of ElectrodeFit."""

    def __init__(self, contrasts: Sequence[float], unknown: Sequence[int]) -> None:
        guesses = np.append(0, np.log(checked_values(contrasts, len(contrasts), "contrasts")))
        others = list(range(1, len(guesses)))
        if not set(unknown) <= set(others):
            raise InputError(
                f"Only the phases 1 to {len(contrasts)} can be unknown, not {list(unknown)}."
            )
        if isinstance(contrasts, Classes) and not len(unknown):
            phases, signs = others, np.sign(guesses[others])
            limits = np.sort([guesses[others], signs * MILDEST], axis=0)
            self._likeliest = signs * WIDEST  # as plastic and metal are
        else:
            phases = sorted(set(unknown))
            widest = np.maximum(np.abs(guesses[phases]), WIDEST)
            limits = np.array([-widest, widest])
            self._likeliest = guesses[phases]
        super().__init__(guesses, phases, limits)

    def prior(self, logs: np.ndarray) -> np.ndarray:
        """As residuals, for noise of unit variance."""
        return (logs[self.phases] - self._likeliest) / SPREAD
