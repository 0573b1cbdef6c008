"""How far the interfaces of one stack lie from those of an earlier one, along their normals."""

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.periodic import Period
from lemopt.geometry.stack import Stack
from lemopt.motion.renewal import Discs, discs_of, own_discs

REACH = 4.0  # in cells; what lies further from all old interfaces of its pair is new


class Trace:
    """The interfaces at one time, and how far each part had moved in the step before."""

    def __init__(self, stack: Stack, before: "Trace | None" = None) -> None:
        self._grid, self._count, period = stack.grid, stack.count, stack.grid.period
        self._discs = discs_of(stack)
        others = 0, self._grid.dim + 1  # the keys have these axes after those of space
        period = Period(np.pad(period.lower, others), np.pad(period.lengths, others))
        self._tree = Neighbours(self._keys(self._discs), period)
        self._moves = np.full(len(self._discs.radii), np.nan)
        if before:
            self._moves = before._offsets(self._discs)[0]

    def to(self, stack: Stack) -> tuple[np.ndarray, np.ndarray]:
        """For each of its pieces, the move since this trace and the one before. NaN if unknown."""
        discs, of_pieces = own_discs(stack)
        moves, nearest = self._offsets(discs)
        earlier = np.append(self._moves, np.nan)[nearest]
        return np.append(moves, np.nan)[of_pieces], np.append(earlier, np.nan)[of_pieces]

    def _offsets(self, new: Discs) -> tuple[np.ndarray, np.ndarray]:
        """Each disc's distance from the nearest old one, along the mean of their normals.

        A chord of a circle is normal to that mean, so a shift to one side does not count.
        """
        old, reach = self._discs, REACH * self._grid.spacing
        nearest = self._tree.nearest(self._keys(new), within=reach)[1]
        is_known, moves = nearest < len(old.radii), np.full(len(nearest), np.nan)
        rows = nearest[is_known]
        means = new.normals[is_known] + old.normals[rows]
        chords = self._grid.period.shortest(new.centres[is_known] - old.centres[rows])
        moves[is_known] = np.einsum("px,px->p", chords, means) / np.linalg.norm(means, axis=1)
        return moves, nearest

    def _keys(self, discs: Discs) -> np.ndarray:
        """Other pairs are out of reach, and so is the far side of a thin film."""
        reach, pairs = REACH * self._grid.spacing, discs.pairs @ [self._count, 1]
        return np.column_stack([discs.centres, 0.6 * reach * discs.normals, 2 * reach * pairs])
