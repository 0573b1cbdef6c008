"""Phases that lie only in their frozen regions, and so are rigid walls for a flow.

Affine functions of like slopes cannot meet in a T. So a wall's function is made very steep, and the
other functions go on beneath it as if it were not there.
"""

import numpy as np

from lemopt.geometry.stack import Pieces, Stack
from lemopt.optimize.frozen import Region

STEEP = 1e4  # a wall's outline gives way by a cell over this
LAYERS = 2  # of cells within a wall, through which the other functions are continued
BEYOND = 0.1  # in cells: a phase that reaches further beyond its region, in the mean, is no wall


class Walls:
    def __init__(self, regions: list[Region], stack: Stack) -> None:
        grid, self._levels = stack.grid, {}
        for region in regions:
            excess = stack.volumes[region.phase] - region.shape.volumes[1]
            if excess < BEYOND * grid.spacing * region.shape.interface_measure:
                self._levels[region.phase] = region.distances
        self.phases = list(self._levels)
        self._inner = np.any([level < 0 for level in self._levels.values()], axis=0)

    def around(self, stack: Stack) -> Stack:
        """The stack with the walls in place."""
        if not self.phases:
            return stack
        values = stack.values.copy()
        lowest = np.delete(values, self.phases, axis=1).min(axis=1, initial=values.max())
        for phase, level in self._levels.items():
            values[:, phase] = lowest + STEEP * level
        return stack.with_values(values)

    def beneath(self, stack: Stack) -> Stack:
        """The other phases of such a stack. They keep their volumes, and end at the walls."""
        if not self.phases:
            return stack
        free = stack.with_values(self._without_walls(stack))
        free.pieces, free.volumes = self.free_pieces(stack), stack.volumes
        return free

    def continued(self, stack: Stack) -> Stack:
        """The other phases, with their interfaces as far as the cells that lie wholly in a wall.

        A phase that has left a wall does not stay on within it, where it could show again.
        """
        if not self.phases:
            return stack
        grid, values = stack.grid, self._without_walls(stack)
        is_known = ~self._inner | grid.widened(grid.vertices_of(self.free_pieces(stack).cells))
        for _ in range(LAYERS):
            counts, sums = map(grid.neighbour_sums, (is_known, values * is_known[:, None]))
            new = (counts > 0) & ~is_known
            values[new], is_known = sums[new] / counts[new, None], is_known | new
        free = stack.with_values(values)
        free.pieces = free.pieces[grid.cell_means(~self._inner)[free.pieces.cells] > 0]
        return free

    def free_pieces(self, stack: Stack) -> Pieces:
        return stack.pieces[np.isin(stack.pieces.phases, self.phases).sum(axis=1) == 0]

    def _without_walls(self, stack: Stack) -> np.ndarray:
        values = stack.values.copy()
        highest = np.delete(values, self.phases, axis=1).max(axis=1, initial=values.min())
        values[:, self.phases] = highest[:, None] + stack.grid.length
        return values - values.min(axis=1, keepdims=True)
