"""How the readings of the body last solved for answer small changes of it, as rows."""

import numpy as np
from scipy.spatial.distance import cdist

from lemopt.core.lattice import Lattice
from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.eit.instrument.calibration import chunks
from lemopt.eit.model.protocol import Protocol
from lemopt.eit.model.solver import ElectrodeModel

# Of a smooth change, over the radius of a ball as large as the body. With less, images are grainy.
CORRELATION_LENGTH = 0.17


def by_lattice(model: ElectrodeModel, protocol: Protocol, sigma: np.ndarray) -> np.ndarray:
    """For a unit of log σ at each node of the lattice."""
    grid = model.grid
    lattice = grid.shared(Lattice)
    rows = np.zeros((lattice.size, len(protocol)))
    for cells in chunks(grid):
        weights = lattice.to_cells[cells] * (sigma * grid.volumes)[cells, None]
        rows -= weights.T @ model.densities(protocol, cells)
    return total(grid.comm, rows)


def by_movements(
    model: ElectrodeModel, protocol: Protocol, sigma: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """For each electrode, with the wall around it, going along each axis by the body's radius.

    A velocity θ changes the resistance matrix by −∫ σ ∇uᵀ (div θ − Dθ − Dθᵀ) ∇v.
    """
    grid = model.grid
    radius = grid.ball_radius(grid.volume)
    nearness = 1 / ((cdist(grid.points, centres) / radius) ** 4 + 1e-12)
    changes = []
    for speeds in radius * nearness.T / nearness.sum(axis=1):
        slopes = np.einsum("cax,ca->cx", grid.gradients, speeds[grid.cells])
        cells = np.flatnonzero(np.abs(slopes).max(axis=1) > 0.01)
        slopes, gradients = (
            slopes[cells] * (sigma * grid.volumes)[cells, None],
            model.gradients(cells),
        )
        along = np.einsum("cx,cxe->ce", slopes, gradients)
        for axis in range(grid.dim):
            swelling = gradients * slopes[:, axis, None, None]
            shear = along.T @ gradients[:, axis]
            changes.append(shear + shear.T - np.tensordot(swelling, gradients, ([0, 1], [0, 1])))
    return np.array([protocol.readings(change) for change in total(grid.comm, np.array(changes))])


def smooth_covariance(grid: Simplices) -> np.ndarray:
    """Matérn's, of order 3/2 and unit variance, between the nodes of the lattice."""
    places = grid.shared(Lattice).places
    distances = cdist(places, places) / (CORRELATION_LENGTH * grid.ball_radius(grid.volume))
    return (1 + distances) * np.exp(-distances)
