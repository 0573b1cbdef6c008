"""Which currents are driven and which voltages are read, reading by reading."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lemopt.errors import InputError, suggestion

ORDERINGS = ("standard", "rotating", "pyeit", "pyeit-rotating")
# A smaller share of an injection's current counts as none. It must exceed the rounding of recorded
# currents, and stay below the weak ones of a trigonometric pattern.
IDLE = 0.02


class WrongLength(InputError):
    """There are more or fewer readings than the protocol has."""


class Protocol:
    """The currents and the measuring pattern of each reading.

    Reading r is `senses[r]`·U, where U are the electrodes' voltages under the currents `drives[r]`.
    Most protocols are easier to make with `named`, `from_pairs` or `from_patterns`. `len(protocol)`
    counts the readings, and `protocol[rows]` keeps some.

    Parameters
    ----------
    drives
        The current into each electrode, as readings × electrodes. Each row sums to zero.
    senses
        The weight of each electrode's voltage, in the same shape. A row that does not sum to zero
        counts from the mean of all electrodes.

    Raises
    ------
    InputError
        If the shapes differ, a row is zero, or currents do not sum to zero.

    Examples
    --------
    >>> len(lemopt.Protocol.named("adjacent", 16))
    208
    """

    def __init__(self, drives: ArrayLike, senses: ArrayLike) -> None:
        self.drives, self.senses = np.array(drives, dtype=float), np.array(senses, dtype=float)
        if self.drives.ndim != 2 or self.drives.shape != self.senses.shape or not self.drives.size:
            raise InputError(
                "Drives and senses must both be readings × electrodes, "
                f"but have the shapes {self.drives.shape} and {self.senses.shape}."
            )
        balanced = np.abs(self.drives.sum(axis=1)) < IDLE * np.abs(self.drives).sum(axis=1)
        if not balanced.all():
            raise InputError(
                f"The currents of reading {balanced.argmin() + 1} are all zero or do not sum to "
                "zero. Check them."
            )
        measuring = np.abs(self.senses).sum(axis=1) > 0
        if not measuring.all():
            raise InputError(
                f"Reading {measuring.argmin() + 1} measures nothing. It needs two different "
                "electrodes."
            )
        # Voltages of single electrodes count from the mean of all.
        self.drives -= self.drives.mean(axis=1, keepdims=True)
        self.senses -= self.senses.mean(axis=1, keepdims=True)

    def __len__(self) -> int:
        return len(self.drives)

    def __getitem__(self, rows: Any) -> Protocol:
        return Protocol(self.drives[rows], self.senses[rows])

    @staticmethod
    def from_patterns(injections: ArrayLike, measurements: ArrayLike) -> Protocol:
        """Read every measuring pattern for each injection in turn.

        Parameters
        ----------
        injections
            The currents, as electrodes × injections.
        measurements
            The weights of the voltages, as electrodes × patterns.

        Returns
        -------
        Protocol
            All patterns of the first injection, then all of the second, and so on.

        Raises
        ------
        InputError
            If the counts of electrodes differ, or currents do not sum to zero.
        """
        injections, measurements = np.asarray(injections).T, np.asarray(measurements).T
        return Protocol(
            np.repeat(injections, len(measurements), 0), np.tile(measurements, (len(injections), 1))
        )

    @staticmethod
    def from_pairs(count: int, abmn: ArrayLike, current: ArrayLike = 1.0) -> Protocol:
        """List four electrodes for each reading.

        Parameters
        ----------
        count
            The number of electrodes.
        abmn
            A row for each reading, with electrodes numbered from 0. The current enters at a and
            leaves at b, and the voltage is U_m − U_n.
        current
            One current for all readings, or one for each.

        Returns
        -------
        Protocol
            The readings in the order of the rows.

        Raises
        ------
        InputError
            If a number is no electrode's, or a pair is one electrode twice.
        """
        abmn = np.asarray(abmn)
        if abmn.ndim != 2 or abmn.shape[1] != 4 or not np.isin(abmn, range(count)).all():
            raise InputError(
                f"Expected rows of a, b, m, n, with electrodes numbered from 0 to {count - 1}."
            )
        return from_electrodes(count, abmn.astype(int), current)

    @staticmethod
    def named(
        name: str,
        count: int,
        *,
        ordering: str = "standard",
        measure: str | None = None,
        driven: bool = False,
        current: float = 1.0,
        sign: int = 1,
    ) -> Protocol:
        """Make a usual protocol, which drives from each electrode in turn.

        Parameters
        ----------
        name
            The driven pairs: "adjacent", "opposite", or "skip-N" with N electrodes between.
        count
            The number of electrodes.
        ordering
            With "standard", each injection's readings U_m − U_n begin at the first electrode, and
            with "rotating" at the driven one. "pyeit" and "pyeit-rotating" are those two with
            pyEIT's sign, U_n − U_m.
        measure
            The measuring pairs, named as the driven ones are, or "single-ended" for each electrode
            against any ground. By default they are adjacent. A skip protocol measures with its own
            pairs instead, unless the ordering is pyEIT's.
        driven
            Whether the readings that touch a driven electrode are included.
        current
            The size of the current.
        sign
            With −1, all readings change their sign, and nothing else changes.

        Returns
        -------
        Protocol
            The readings of one injection after another.

        Raises
        ------
        InputError
            If a name is unknown, or does not suit the count.
        """
        if sign not in (1, -1):
            raise InputError(f"The sign must be 1 or -1, not {sign!r}.")
        if ordering not in ORDERINGS:
            raise InputError(f"Unknown ordering {ordering!r}. {suggestion(ordering, ORDERINGS)}")
        pyeit = ordering.startswith("pyeit")
        measure = measure or (name if name.startswith("skip") and not pyeit else "adjacent")
        single = measure == "single-ended"
        drive, sense = _distance(name, count), 0 if single else _distance(measure, count)
        a, m = np.divmod(np.arange(count**2), count)
        m = (m + a) % count if ordering.endswith("rotating") else m
        b, n = (a + drive) % count, (m + sense) % count
        apart = (m != a) & (m != b) & (n != a) & (n != b)
        measured = [n, m] if pyeit else [m, n]
        rows = np.column_stack([a, b, m] if single else [a, b, *measured])
        protocol = from_electrodes(count, rows[apart | driven], current)
        protocol.senses *= sign
        return protocol

    def require_length(self, length: int, what: str) -> None:
        """Refuse a recording that has another number of readings.

        Parameters
        ----------
        length
            The number of its readings.
        what
            Its name in the message, such as "The reference".

        Raises
        ------
        InputError
            If the length is not the protocol's.
        """
        if length != len(self):
            count = self.drives.shape[1]
            raise WrongLength(
                f"{what} has {length} readings, but the protocol has {len(self)}. With {count} "
                f"electrodes, adjacent drive gives {count * (count - 3)}, opposite "
                f"{count * (count - 4)}, and either {count**2} if the driven electrodes are read "
                "too."
            )

    def readings(self, resistance: np.ndarray) -> np.ndarray:
        """Compute the readings of a body from its resistance matrix.

        Parameters
        ----------
        resistance
            The symmetric matrix that takes the electrodes' currents to their voltages.

        Returns
        -------
        numpy.ndarray
            The voltage of each reading.
        """
        return np.einsum("re,re->r", self.senses @ resistance, self.drives)

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        """Differentiate a weighted sum of the readings by the resistance matrix.

        Parameters
        ----------
        weights
            A number for each reading.

        Returns
        -------
        numpy.ndarray
            The derivative, as electrodes × electrodes.
        """
        return (self.senses.T * weights) @ self.drives


def from_electrodes(count: int, numbers: np.ndarray, currents: ArrayLike) -> Protocol:
    """From rows of a, b, m and n. With no n, the voltages are single-ended."""
    a, b, m, *n = np.eye(count)[numbers.T]
    return Protocol((a - b) * np.reshape(currents, (-1, 1)), m - sum(n))


def by_entries(protocol: Protocol) -> np.ndarray:
    """The readings' derivatives by the upper triangle of a symmetric resistance matrix."""
    first, second = np.triu_indices(protocol.drives.shape[1])
    drives, senses = protocol.drives.T, protocol.senses.T
    mirrored = np.where((first != second)[:, None], senses[second] * drives[first], 0)
    return senses[first] * drives[second] + mirrored


def injection_count(protocol: Protocol) -> int:
    """How many runs of readings share their currents."""
    return 1 + int(np.diff(protocol.drives, axis=0).any(axis=1).sum())


def measured_electrodes(protocol: Protocol) -> np.ndarray:
    """Readings × electrodes: flag the electrodes whose voltages enter each reading."""
    # A single-ended reading is stored against the mean of all electrodes, which the median undoes.
    weights = np.abs(protocol.senses - np.median(protocol.senses, axis=1, keepdims=True))
    return weights > 1e-9 * weights.max()


def driven_electrodes(protocol: Protocol) -> np.ndarray:
    """Readings × electrodes: flag the electrodes that carry current during each reading."""
    currents = np.abs(protocol.drives)
    return currents > IDLE * currents.max(axis=1, keepdims=True)


def at_driven_electrodes(protocol: Protocol) -> np.ndarray:
    """Flag the readings that measure an electrode while it carries current."""
    return (measured_electrodes(protocol) & driven_electrodes(protocol)).any(axis=1)


def has_enough_undriven(driven: np.ndarray) -> bool:
    """Tell whether the other readings can stand alone. With trigonometric patterns they cannot."""
    return bool(3 * np.count_nonzero(~driven) > len(driven))


def without_driven(protocol: Protocol, readings: np.ndarray) -> np.ndarray:
    """The readings with NaN at the driven electrodes, provided that enough others remain."""
    driven = at_driven_electrodes(protocol)
    return np.where(driven, np.nan, readings) if has_enough_undriven(driven) else readings


def groups(patterns: np.ndarray) -> np.ndarray:
    """For each pattern that is used four times or more, a row that marks its readings."""
    index = pattern_numbers(patterns)
    return (index == np.flatnonzero(np.bincount(index) >= 4)[:, None]).astype(float)


def reciprocals(protocol: Protocol) -> np.ndarray:
    """For each reading, one with drive and sense exchanged; or itself if there is none."""
    drives, senses = pattern_numbers(np.vstack([protocol.drives, protocol.senses])).reshape(2, -1)
    rows = {pair: row for row, pair in enumerate(zip(senses, drives))}
    return np.array([rows.get(pair, row) for row, pair in enumerate(zip(drives, senses))])


def pattern_numbers(patterns: np.ndarray) -> np.ndarray:
    """Number the patterns, such that multiples of one have its number."""
    sizes = np.abs(patterns)
    leading = (sizes > (1 - 1e-6) * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    shapes = patterns / patterns[np.arange(len(patterns)), leading, None]
    return np.unique(shapes.round(6) + 0.0, axis=0, return_inverse=True)[1].ravel()


def _distance(name: str, count: int) -> int:
    skip = re.fullmatch(r"skip[- ]?([0-9]{1,4})", name)
    if name == "adjacent":
        return 1
    if name == "opposite" and count % 2 == 0:
        return count // 2
    if skip and int(skip[1]) + 1 < count:
        return int(skip[1]) + 1
    raise InputError(
        f"There is no protocol {name!r} for {count} electrodes. Use adjacent, opposite (for an "
        f"even count), or skip-N with N below {count - 1}."
    )
