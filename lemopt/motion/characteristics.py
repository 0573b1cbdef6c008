"""Steps across many cells, at a cost that does not grow with their number."""

import numpy as np

from lemopt.core.parallel import anywhere, largest
from lemopt.core.sampling import at_own_points
from lemopt.core.simplices import reach
from lemopt.geometry.stack import Stack
from lemopt.motion.inflow import SHORT, inward_speeds
from lemopt.motion.transport import transport

LONG = 4.0  # in cells; a shorter step is cheaper by transport's substeps, and less blurred
BENT = 0.5  # of the step: where the velocity changes more over half of it, one midpoint is too few


def stepped(stack: Stack, displacement: np.ndarray) -> Stack:
    """The stack after an optimizer's step, which needs to follow the flow only roughly."""
    grid, length = stack.grid, reach(stack.grid, displacement)
    cell = largest(grid.comm, grid.vertex_sizes[grid.cells[stack.cut_cells]])
    is_long = LONG * cell < length < grid.length and not stack.is_shared
    values = _traced(stack, displacement, length) if is_long else None
    return transport(stack, displacement) if values is None else stack.with_values(values)


def _traced(stack: Stack, displacement: np.ndarray, length: float) -> np.ndarray | None:
    """Fetch each value by the midpoint rule, unless the flow is rough or comes from outside."""
    grid = stack.grid
    if anywhere(grid.comm, inward_speeds(grid, displacement) > SHORT):
        return None
    moving = np.flatnonzero(displacement[: grid.owned].any(axis=1))
    ends, last = grid.points.take(moving, axis=0), displacement.take(moving, axis=0)
    halfway = at_own_points(grid, displacement, ends - last / 2)
    if halfway is None or reach(grid, halfway - last) > BENT * length:
        return None
    if (fetched := at_own_points(grid, stack.values, ends - halfway)) is None:
        return None
    values = stack.values[: grid.owned].copy()
    values[moving] = fetched
    return grid.with_halo(values)
