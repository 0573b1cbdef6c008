"""Splitting edges of a tetrahedral mesh, such that it stays conforming."""

from itertools import combinations

import numpy as np

_ENDS = np.array(list(combinations(range(4), 2)))


class Edges:
    """`ends` has the vertices of each edge, shortest first, and `of_cells` each cell's edges."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._cells, self._count = cells, len(points)
        keys, numbers = np.unique(self._keys(cells[:, _ENDS]), return_inverse=True)
        ends = np.column_stack(np.divmod(keys, self._count))
        lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
        order = np.argsort((lengths / lengths.max()).round(9), kind="stable")
        self.ends, self.lengths = ends[order], lengths[order]
        self.of_cells = np.argsort(order)[numbers].reshape(-1, 6)

    def of_facets(self, facets: np.ndarray) -> np.ndarray:
        """Flag the edges of these triangles."""
        return np.isin(self._keys(self.ends), self._keys(facets[:, [[0, 1], [0, 2], [1, 2]]]))

    def with_longer(self, wanted: np.ndarray) -> np.ndarray:
        """Add the longest edge of each cell that has a wanted one. That keeps the cells' shapes."""
        wanted, longest = wanted.copy(), self.of_cells.max(axis=1)
        while not wanted[needed := longest[wanted[self.of_cells].any(axis=1)]].all():
            wanted[needed] = True
        return wanted

    def split(self, chosen: np.ndarray) -> np.ndarray:
        """The cells after these edges have got new vertices, numbered on from the last.

        Each cell splits its longest one first, so neighbours divide their common side alike.
        """
        middles = np.full(len(self.ends), -1)
        middles[chosen] = self._count + np.arange(len(chosen))
        cells, pending, done = (
            self._cells,
            np.where(middles[self.of_cells] < 0, -1, self.of_cells),
            [],
        )
        while len(cells):
            whole = pending.max(axis=1) < 0
            done.append(cells[whole])
            cells, pending = cells[~whole], pending[~whole]
            replaced = _ENDS[pending.argmax(axis=1)].T.ravel()  # one end in each half
            cells, pending = np.tile(cells, (2, 1)), np.tile(pending, (2, 1))
            cells[np.arange(len(cells)), replaced] = middles[pending.max(axis=1)]
            pending[(replaced[:, None, None] == _ENDS).any(axis=2)] = -1
        return np.vstack(done)

    def _keys(self, ends: np.ndarray) -> np.ndarray:
        return ends.min(axis=-1).astype(np.int64) * self._count + ends.max(axis=-1)
