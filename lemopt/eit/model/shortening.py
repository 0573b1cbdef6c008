"""The ways in which instruments leave readings out of a protocol."""

from __future__ import annotations

import numpy as np

from lemopt.eit.model.protocol import (
    Protocol,
    driven_electrodes,
    measured_electrodes,
    pattern_numbers,
)

MOST_NEIGHBOURS = 3  # on each side of a driven electrode


class Masked(Protocol):
    """The flagged readings of a longer list. Files may hold those alone, or the whole list."""

    def __init__(self, flagged: Protocol, mask: np.ndarray) -> None:
        self.drives, self.senses, self.mask = flagged.drives, flagged.senses, mask

    def padded(self) -> Protocol:
        """As long as the whole list, in which the others borrow a neighbour's patterns."""
        return self[np.maximum(np.cumsum(self.mask) - 1, 0)]


def shortened(protocol: Protocol) -> list[Protocol]:
    """Without reciprocals and repeats, without the readings near driven electrodes, or both.

    Each has another length, by which a file shows which one it follows.
    """
    measured, near = measured_electrodes(protocol), driven_electrodes(protocol)
    once = _first_occurrences(protocol)
    choices = [once]
    for _ in range(MOST_NEIGHBOURS):
        near = near | np.roll(near, 1, axis=1) | np.roll(near, -1, axis=1)
        apart = ~(measured & near).any(axis=1)
        choices += [apart, apart & once]
    by_length: dict[int, np.ndarray] = {}
    for kept in choices:
        if measured.shape[1] < kept.sum() < len(protocol):
            by_length.setdefault(kept.sum(), kept)
    return [protocol[kept] for kept in by_length.values()]


def _first_occurrences(protocol: Protocol) -> np.ndarray:
    """Flag the readings whose two patterns have not met before, in either role."""
    pairs = pattern_numbers(np.vstack([protocol.drives, protocol.senses])).reshape(2, -1).T
    firsts = np.unique(np.sort(pairs, axis=1), axis=0, return_index=True)[1]
    return np.isin(np.arange(len(protocol)), firsts)
