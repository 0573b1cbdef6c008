"""The Jacobian of the voltages' means over patches of the boundary.

What lies inside changes the voltages smoothly, so a hundred patches give nearly the whole
Gauss–Newton matrix, with one solve each.
"""

from collections.abc import Sequence

import numpy as np

from lemopt.core.forms import cell_means
from lemopt.core.surface import Surface
from lemopt.physics.medium import Medium

PATCHES = {2: 24, 3: 5}  # across the domain


def patch_means(surface: Surface, counts: np.ndarray) -> np.ndarray:
    """Vertices × patches. They take voltages, less their mean, to residuals of equal weight."""
    points = surface.points - surface.points.min(axis=0)
    places = np.floor(points / surface.length * PATCHES[points.shape[1]] * (1 - 1e-7) + 1e-9)
    patches = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    weights = counts[:, None] * (patches[:, None] == np.unique(patches[counts > 0]))
    weights /= np.sqrt(weights.sum(axis=0))
    return weights - np.outer(counts / counts.sum(), weights.sum(axis=0))


class Sketch:
    """From the `states`, and the adjoints of the patches as `meters`.

    Unknown conductivities follow the shape, and take up what they can against their `pull`.
    `by_unknowns` holds their effects, each as patches × currents.
    """

    def __init__(
        self,
        medium: Medium,
        states: np.ndarray,
        meters: np.ndarray,
        scales: np.ndarray,
        by_unknowns: Sequence[np.ndarray],
        pull: float,
    ) -> None:
        self._medium, self._scales = medium, scales
        self._states, self._meters = (medium.grid.with_halo(rows) for rows in (states, meters))
        self._basis = None
        if count := len(by_unknowns):
            effects = np.hstack(
                [np.reshape(by_unknowns, (count, -1)), np.sqrt(pull) * np.eye(count)]
            )
            self._basis = np.linalg.qr(effects.T)[0]

    def rows(self, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        medium, grid = self._medium, self._medium.grid
        corners, gradients = grid.cells[cells], grid.gradients[cells]
        sigma = medium.changes(cells, changes)
        fluxes = gradients.transpose(0, 2, 1) @ self._states[corners]
        fluxes = sigma[:, None, None] * fluxes if sigma.ndim == 1 else sigma @ fluxes
        loads = -gradients @ fluxes
        for source, change in zip(medium.sources or [], changes.T):
            loads += (cell_means(grid, source)[cells] * change / (grid.dim + 1))[:, None, None]
        loads *= grid.volumes[cells, None, None] * self._scales
        rows = self._meters[corners].transpose(0, 2, 1) @ loads
        rows = rows.reshape(len(cells), self._meters.shape[1] * len(self._scales))
        if self._basis is None:
            return rows
        rows = np.pad(rows, ((0, 0), (0, self._basis.shape[1])))
        return rows - rows @ self._basis @ self._basis.T
