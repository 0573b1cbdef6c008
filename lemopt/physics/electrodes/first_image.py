"""A start for the phases, from one linear step on a coarse grid of voxels."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from lemopt.core.parallel import joined
from lemopt.envelope import Envelope, envelope_of
from lemopt.geometry import starts
from lemopt.geometry.stack import Stack
from lemopt.physics.electrodes.model import ElectrodeModel

VOXELS = {2: 20, 3: 9}  # across the domain
SMOOTHNESS = 1.3  # the prior's correlation length, in voxels
DAMPING = 1e-3  # relative to the strongest mode
DEPTH_WEIGHT = 0.5
THRESHOLD = 0.4  # of the image's peak


def first_phases(
    model: ElectrodeModel,
    effect: Callable[[np.ndarray], np.ndarray],
    change: np.ndarray,
    log_contrasts: np.ndarray,
) -> Envelope:
    """Threshold the smooth image of σ whose `effect` on the readings best matches `change`.

    Its troughs go to the most resistive phase, and its peaks to the most conductive.
    """
    grid = model.grid
    side = grid.length / VOXELS[grid.dim]
    places = np.floor((grid.cell_means(grid.points) - grid.bounds[0]) / side + 1e-6)
    voxels = np.unique(joined(grid.comm, np.unique(places, axis=0)), axis=0)
    jacobian = np.array(
        [effect(model.by_conductivity((places == v).all(axis=1) * 1.0)) for v in voxels]
    )

    # Voxels that the readings barely see may vary more, or only the rim would show.
    seen = np.linalg.norm(jacobian, axis=1)
    spreads = np.maximum(seen / np.median(seen), 0.05) ** -DEPTH_WEIGHT

    def kernel(positions: np.ndarray) -> np.ndarray:
        near = np.exp(-cdist(positions, voxels, "sqeuclidean") / (2 * SMOOTHNESS**2))
        return near * spreads * (near @ spreads / near.sum(axis=1))[:, None]

    normal = jacobian @ jacobian.T @ kernel(voxels)
    damping = DAMPING * np.abs(np.linalg.eigvals(normal)).max()
    weights = np.linalg.solve(normal + damping * np.eye(len(voxels)), jacobian @ change)
    peak = np.abs(kernel(voxels) @ weights).max()
    positions = (grid.points - grid.bounds[0]) / side - 0.5
    image = np.concatenate(
        [kernel(part) @ weights for part in np.array_split(positions, 1 + len(positions) // 10_000)]
    )
    levels: list[np.ndarray | None] = [None] * len(log_contrasts)
    for sign in (-1, 1):
        phase = int(np.argmax(sign * log_contrasts))
        if peak > 0 and sign * log_contrasts[phase] > 0:
            levels[phase] = THRESHOLD - sign * image / peak
    return envelope_of(Stack(grid, starts.from_levels(grid, levels))).redistanced()
