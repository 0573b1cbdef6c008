"""The conductivities of the phases and of single objects, relative to phase 0."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cholesky

from lemopt.eit.fit.objects import Region
from lemopt.eit.model.solver import checked_values
from lemopt.errors import InputError
from lemopt.physics.unknowns import WIDEST, Unknowns

# The standard deviation of the prior on an unknown logarithm. Size and contrast trade off, so with
# a wider prior objects come out too large and too mild.
SPREAD = 1.5
# The part of it by which the objects of one class differ. With less, a faint region beside a strong
# object breaks into specks; with more, an object that is barely seen learns nothing from the
# others.
SCATTER = 0.9
MILDEST = 1e-3  # of a class's logarithm; it only keeps the class on its side of phase 0


class Classes(tuple):
    """The default contrasts. They are limits: each object is fitted between its class's and 1."""


CLASSES = Classes((0.01, 100.0))


@dataclass(frozen=True, eq=False)
class Parts:
    """The sets that have one conductivity each: the phases, and then single objects.

    An object that has no part of its own, such as the largest of its class, counts to its phase's.
    """

    phases: np.ndarray  # of each part
    index: np.ndarray  # cells × phases: the part to which each fraction belongs
    fractions: np.ndarray  # parts × cells
    regions: dict[Region, int]  # the part of each object

    @staticmethod
    def of(fractions: np.ndarray, regions: Sequence[Region], separate: bool) -> "Parts":
        phases = list(range(fractions.shape[1]))
        index = np.tile(phases, (len(fractions), 1))
        numbers: dict[Region, int] = {}
        for region in regions:
            is_first = all(other.phase != region.phase for other in numbers)
            if is_first or not separate:
                numbers[region] = region.phase
            else:
                numbers[region] = index[region.cells, region.phase] = len(phases)
                phases.append(region.phase)
        split = np.zeros((len(fractions), len(phases)))
        np.put_along_axis(split, index, fractions, axis=1)
        return Parts(np.array(phases), index, split.T, numbers)

    def by_phase(self, slopes: Sequence[np.ndarray]) -> np.ndarray:
        """From derivatives by the parts' fractions to those by the phases', as cells × phases."""
        return np.take_along_axis(np.transpose(slopes), self.index, axis=1)


class PartContrasts(Unknowns):
    """The logarithms of the parts' contrasts, with a Gaussian prior on the unknown ones."""

    def __init__(self, contrasts: "Contrasts", parts: Parts, logs: np.ndarray) -> None:
        unknown = np.flatnonzero(np.isin(parts.phases, contrasts.unknown))
        self._classes = parts.phases[unknown]
        self._likeliest = contrasts.likeliest[self._classes]
        super().__init__(logs, unknown.tolist(), contrasts.limits[:, self._classes])

    @cached_property
    def prior_slopes(self) -> np.ndarray:
        """The derivatives of `prior` by the unknowns, a row for each."""
        related = self._classes[:, None] == self._classes
        covariance = (SPREAD**2 - SCATTER**2) * related + SCATTER**2 * np.eye(len(related))
        return np.linalg.inv(cholesky(covariance)) if len(related) else covariance

    def prior(self, logs: np.ndarray) -> np.ndarray:
        """As residuals, for noise of unit variance."""
        return (logs[self.phases] - self._likeliest) @ self.prior_slopes


class Contrasts:
    """What is given about the contrasts, and where the last fit ended.

    The arguments are those of ElectrodeFit. `separate` tells whether each object has its own.
    """

    def __init__(self, contrasts: Sequence[float], unknown: Sequence[int]) -> None:
        guesses = np.append(0, np.log(checked_values(contrasts, len(contrasts), "contrasts")))
        others = list(range(1, len(guesses)))
        if not set(unknown) <= set(others):
            raise InputError(
                f"Only the phases 1 to {len(contrasts)} can be unknown, not {list(unknown)}."
            )
        self.guesses = self._last_of_phases = guesses
        self.given = np.exp(guesses)
        self._last_of_objects = np.zeros((0, 0))  # rows of phase, logarithm and centre
        self._is_of_format_2 = False
        self.separate = isinstance(contrasts, Classes) and not len(unknown)
        if self.separate:
            self.unknown = others
            self.limits = np.sort([guesses, np.sign(guesses) * MILDEST], axis=0)
            self.likeliest = np.sign(guesses) * WIDEST  # as plastic and metal are
        else:
            self.unknown = sorted(set(unknown))
            widest = np.maximum(np.abs(guesses), WIDEST)
            self.limits, self.likeliest = np.array([-widest, widest]), guesses

    def __len__(self) -> int:
        return len(self.guesses)

    def hold_at_one(self, phases: Collection[int]) -> None:
        """These phases are part of the structure, and so have no contrast with it."""
        self.guesses = self._last_of_phases = np.where(
            np.isin(range(len(self)), list(phases)), 0, self.guesses
        )
        self.unknown = [phase for phase in self.unknown if phase not in phases]
        self.limits[:, list(phases)] = 0

    def without(self, phases: Collection[int]) -> "Contrasts":
        """For a relaxed image of the other phases, which fits no contrast."""
        return Contrasts(np.exp(np.delete(self.guesses, [0, *phases])).tolist(), ())

    def limit_classes(self, reach: float) -> None:
        """Keep the classes' logarithms within this size, and expect them to have it."""
        if self.separate:
            self.guesses = self.likeliest = np.sign(self.guesses) * max(reach, 2 * MILDEST)
            self.limits = np.sort([self.guesses, np.sign(self.guesses) * MILDEST], axis=0)

    def expect(self, parts: Parts, logs: np.ndarray, covers: np.ndarray) -> None:
        """Begin the next fit from these. A part that `covers` electrodes widens its limits."""
        is_unknown = np.isin(parts.phases, self.unknown)
        self.remember(parts, np.where(is_unknown, logs, self.guesses[parts.phases]))
        self.limits = self.limits.copy()
        for phase, log in zip(parts.phases[is_unknown & covers], logs[is_unknown & covers]):
            lower, upper = self.limits[:, phase]
            self.limits[:, phase] = (
                (min(lower, log - 1), upper) if log < 0 else (lower, max(upper, log + 1))
            )

    def first_guess(self, parts: Parts) -> PartContrasts:
        """Each object begins with the contrast of the nearest in the last fit."""
        logs = self._last_of_phases[parts.phases]
        for region, part in parts.regions.items():
            rows = [row for row in self._last_of_objects if row[0] == region.phase]
            if rows and self.separate:
                logs[part] = min(rows, key=lambda row: np.linalg.norm(row[2:] - region.centre))[1]
        return PartContrasts(self, parts, np.clip(logs, *self.limits[:, parts.phases]))

    def remember(self, parts: Parts, logs: np.ndarray) -> None:
        self._last_of_phases = logs[: len(self)]
        self._last_of_objects = np.array(
            [[region.phase, logs[part], *region.centre] for region, part in parts.regions.items()]
        )

    def state(self) -> Any:
        if self._is_of_format_2:
            return self._last_of_phases[1:]
        return [self._last_of_phases, self._last_of_objects.tolist()]

    def restore(self, state: Any) -> None:
        self._last_of_phases, self._last_of_objects = state[0], np.array(state[1])

    def restore_format_2(self, logs: np.ndarray) -> None:
        """Such a run goes on with one contrast for each class, of at least a tenth."""
        self._last_of_phases, self._is_of_format_2 = np.append(0, logs), True
        if self.separate:
            self.guesses = np.log([1, *CLASSES])
            self.limits = np.sort([self.guesses, np.sign(self.guesses) * np.log(1.1)], axis=0)
            self.likeliest, self.separate = np.sign(self.guesses) * WIDEST, False
