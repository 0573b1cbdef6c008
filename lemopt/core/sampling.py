"""Values of CG1 functions at arbitrary points."""

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined
from lemopt.core.simplices import Simplices, barycentric_gradients

_INSIDE = -1e-9


class Locator:
    """Finds the cells that hold some points, or else the nearest."""

    def __init__(self, points: np.ndarray, cells: np.ndarray) -> None:
        self._cells = cells
        corners = points[cells]
        self._centres = corners.mean(axis=1)
        self._gradients = barycentric_gradients(corners)[1]
        self._reach = np.sqrt(((corners - self._centres[:, None]) ** 2).sum(axis=2).max())
        self._tree = Neighbours(self._centres)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each point's cell as its vertices, their weights, and which points are inside."""
        cells = np.zeros(len(points), dtype=np.intp)
        weights = np.full((len(points), self._cells.shape[1]), -np.inf)
        waiting, tried = np.arange(len(points)), 0
        while len(waiting) and tried < len(self._cells):
            ranks = list(range(tried + 1, min(max(2, 4 * tried), len(self._cells)) + 1))
            distances, candidates = self._tree.nearest(points[waiting], ranks)
            offsets = points[waiting, None] - self._centres[candidates]
            trial = np.einsum("pcvx,pcx->pcv", self._gradients[candidates], offsets)
            trial += 1 / weights.shape[1]
            best = (np.arange(len(waiting)), trial.min(axis=2).argmax(axis=1))
            better = trial[best].min(axis=1) > weights[waiting].min(axis=1)
            cells[waiting[better]] = candidates[best][better]
            weights[waiting[better]] = trial[best][better]
            outside = weights[waiting].min(axis=1) < _INSIDE
            waiting, tried = waiting[outside & (distances[:, -1] <= self._reach)], ranks[-1]
        return self._cells[cells], weights, weights.min(axis=1) >= _INSIDE


class Sampler:
    """Evaluates a vertex array anywhere. Each rank gets a copy, so keep it out of loops."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, values: np.ndarray) -> None:
        self._locator, self._values = Locator(points, cells), values

    @classmethod
    def of(cls, grid: Simplices, values: np.ndarray) -> "Sampler":
        return cls(*whole_mesh(grid), joined(grid.comm, values[: grid.owned]))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, extrapolated if need be, and which points are inside."""
        vertices, weights, inside = self._locator(points)
        return np.einsum("pv,pv...->p...", weights, self._values[vertices]), inside


def whole_mesh(grid: Simplices) -> tuple[np.ndarray, np.ndarray]:
    """Give every rank all points and cells, in the global numbering."""
    return joined(grid.comm, grid.points[: grid.owned]), joined(grid.comm, grid.numbers[grid.cells])
