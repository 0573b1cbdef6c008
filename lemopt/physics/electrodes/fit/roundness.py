"""A prior that asks objects to be compact, and hardly to be small.

A plain perimeter shrinks what the electrodes barely see, yet lets thin shapes imitate two objects.
"""

from functools import lru_cache

import numpy as np

from lemopt.core.parallel import anywhere
from lemopt.envelope import Envelope, stack_of
from lemopt.physics.electrodes.fit.objects import regions_of
from lemopt.problems.base import Problem
from lemopt.problems.measures import Perimeter

ROUND, EXCESS = 0.4, 4.0  # the weights of a ball's surface, and of what an object has beyond it
ORGAN_EXCESS = 2.5  # with more, a lung is cut into two round parts


def compactness(count: int, excess: float = EXCESS) -> Problem:
    """For this many phases. Where two objects touch, each has its own surface."""
    objects = 1.0 * (np.arange(count) > 0)
    return excess * Perimeter(objects + objects[:, None]) - (excess - ROUND) * BallSurfaces()


class BallSurfaces(Problem):
    """Σ the surface of a ball as large as each object. Those at the wall would gain by it."""

    is_geometric = True

    def value(self, phases: Envelope) -> float:
        return _surfaces(phases)[0]

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        return _surfaces(phases)[1]


@lru_cache(maxsize=1)
def _surfaces(phases: Envelope) -> tuple[float, np.ndarray]:
    grid = stack_of(phases).grid
    surfaces, slopes = 0.0, np.zeros((len(grid.cells), len(phases)))
    for region in regions_of(phases):
        if not anywhere(grid.comm, region.piece.vertices & grid.on_boundary):
            radius, cells = grid.ball_radius(region.size), region.cells
            surfaces += grid.dim * region.size / radius
            slopes[cells, region.phase] = (grid.dim - 1) / radius * grid.volumes[cells]
    return surfaces, slopes
