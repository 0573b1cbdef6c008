"""Steps across many cells, at a cost that does not grow with their number."""

import numpy as np

from lemopt.core.parallel import anywhere, largest
from lemopt.core.sampling import at_own_points
from lemopt.geometry.stack import Stack
from lemopt.motion.inflow import SHORT, inward_speeds
from lemopt.motion.transport import courant_numbers, transport

LONG = 6.0  # in cell heights; for a shorter step, transport's substeps are the cheaper


def stepped(stack: Stack, displacement: np.ndarray) -> np.ndarray:
    """The values after an optimizer's step, which needs to follow the flow only roughly."""
    long = largest(stack.grid.comm, courant_numbers(stack.grid, displacement)) > LONG
    values = _traced(stack, displacement) if long else None
    return transport(stack, displacement) if values is None else values


def _traced(stack: Stack, displacement: np.ndarray) -> np.ndarray | None:
    """Fetch each value by the midpoint rule. None if some would come from outside the mesh."""
    grid = stack.grid
    if anywhere(grid.comm, inward_speeds(grid, displacement) > SHORT):
        return None
    moving = np.flatnonzero(displacement[: grid.owned].any(axis=1))
    ends = grid.points.take(moving, axis=0)
    halfway = at_own_points(grid, displacement, ends - displacement.take(moving, axis=0) / 2)
    if halfway is None or (fetched := at_own_points(grid, stack.values, ends - halfway)) is None:
        return None
    values = stack.values[: grid.owned].copy()
    values[moving] = fetched
    return grid.with_halo(values)
