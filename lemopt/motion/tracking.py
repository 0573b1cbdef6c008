"""How far the interfaces of one stack lie from those of an earlier one, along their normals."""

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.periodic import Period
from lemopt.geometry.stack import Stack
from lemopt.motion.renewal import discs_of, own_discs

REACH = 4.0  # in cells; what lies further from all old interfaces of its pair is new


class Trace:
    """The interfaces at one time, and how far each part had moved in the step before."""

    def __init__(self, stack: Stack, before: "Trace | None" = None) -> None:
        self._grid, self._count = stack.grid, stack.count
        self._discs = discs = discs_of(stack)
        lower, lengths = (
            np.pad(each, (0, self._grid.dim + 1)) for each in vars(stack.grid.period).values()
        )
        self._tree = Neighbours(self._keys(*discs[:3]), Period(lower, lengths))
        self._moves = (
            before._offsets(*discs[:3])[0] if before else np.full(len(discs.radii), np.nan)
        )

    def to(self, stack: Stack) -> tuple[np.ndarray, np.ndarray]:
        """For each of its pieces, the move since this trace and the one before. NaN if unknown."""
        discs, of_pieces = own_discs(stack)
        moves, nearest = self._offsets(*discs[:3])
        earlier = np.append(self._moves, np.nan)[nearest]
        return np.append(moves, np.nan)[of_pieces], np.append(earlier, np.nan)[of_pieces]

    def _offsets(
        self, pairs: np.ndarray, centres: np.ndarray, normals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A chord of a circle is normal to the mean of the normals at its ends.

        So with that mean, it does not matter that the nearest old centre lies a little to one side.
        """
        old, reach = self._discs, REACH * self._grid.spacing
        nearest = self._tree.nearest(self._keys(pairs, centres, normals), within=reach)[1]
        is_known, moves = nearest < len(old.radii), np.full(len(pairs), np.nan)
        rows = nearest[is_known]
        means = normals[is_known] + old.normals[rows]
        chords = self._grid.period.shortest(centres[is_known] - old.centres[rows])
        moves[is_known] = np.einsum("px,px->p", chords, means) / np.linalg.norm(means, axis=1)
        return moves, nearest

    def _keys(self, pairs: np.ndarray, centres: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Other pairs are out of reach, and so is the far side of a thin film."""
        reach = REACH * self._grid.spacing
        return np.column_stack(
            [centres, 0.6 * reach * normals, pairs @ [self._count, 1] * 2 * reach]
        )
