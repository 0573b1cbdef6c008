"""A prior that asks objects to be compact, whatever their size.

A plain perimeter lets thin shapes imitate two objects. It also shrinks what the electrodes barely
see, and so moves it towards the wall, where a smaller object has the same effect.
"""

from functools import lru_cache

import numpy as np

from lemopt.core.parallel import anywhere
from lemopt.eit.fit.objects import regions_of
from lemopt.envelope import Envelope, stack_of
from lemopt.problems.base import Problem
from lemopt.problems.measures import Perimeter

# The weight of the surface that an object has beyond a ball's. With more, corners are rounded and a
# lung is cut into two round parts.
EXCESS = 2.5


def compactness(count: int) -> Problem:
    """For this many phases. Where two objects touch, each has its own surface."""
    objects = 1.0 * (np.arange(count) > 0)
    return EXCESS * (Perimeter(objects + objects[:, None]) - BallSurfaces())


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
