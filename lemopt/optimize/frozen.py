"""A region that keeps its phase. The phase may reach beyond it, so its outline is an obstacle."""

from functools import cached_property

import numpy as np

from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.geometry.stack import Stack
from lemopt.motion.redistancing import phase_distances
from lemopt.motion.topology import rivals

# In shares of an edge: an interface rests on the outline if it is this near, and has entered the
# region if it is this far within.
RESTING, ENTERED = 0.02, 1e-3


def whole_cells(grid: Simplices, vertices: np.ndarray) -> np.ndarray:
    """The level of a region that holds all cells around the flagged vertices."""
    return np.where(grid.widened(vertices), -0.1, 0.9) * grid.vertex_sizes


class Region:
    """The set where the vertex array `level` is negative. Its slope there is about one.

    A stack covers it where the phase's *lead*, its function less the lowest other one, is at most
    `level`. Only the edges that cross the outline need that test.
    """

    def __init__(self, grid: Simplices, phase: int, level: np.ndarray) -> None:
        self._grid, self.phase, self.inner = grid, phase, level < 0
        self.shape = Stack(grid, np.column_stack([np.zeros(len(level)), level]))
        starts, ends = grid.adjacency.nonzero()
        crossing = self.inner[starts] & ~self.inner[ends]
        self._edges = np.array([starts[crossing], ends[crossing]])
        within, beyond = level[self._edges]
        self._crossings = within / (within - beyond)
        self._outline = grid.flagged(self._edges)
        self.core = self.inner & ~self._outline

    @property
    def fractions(self) -> np.ndarray:
        """Its share of each cell."""
        return self.shape.fractions[:, 1]

    def imposed(self, stack: Stack, like: Stack | None = None) -> Stack:
        """Cover the region, and put the interface back on the outline where it is so in `like`."""
        grid, lead = self._grid, self._lead(stack)
        lost = self.inner & (lead >= np.where(self.core, 0, ENTERED * grid.vertex_sizes))
        tight = self._clearances(lead) < -ENTERED
        if like is not None:
            tight |= self._clearances(self._lead(like)) < RESTING
        exact = grid.flagged(self._edges[:, tight])
        if not anywhere(grid.comm, lost | exact):
            return stack
        is_new = anywhere(grid.comm, lost & self.core)
        near = self._outline & grid.widened(exact | lost)
        wanted = np.where(near | is_new, np.minimum(lead, self.distances), lead)
        values = stack.values.copy()
        values[:, self.phase] += np.where(exact, self.distances, wanted) - lead
        return stack.with_values(values)

    def blocked(self, stack: Stack, change: np.ndarray) -> np.ndarray:
        """Flag the vertices at which this change of the values would uncover the region."""
        grid, lead = self._grid, self._lead(stack)
        # An edge that is crossed close to one end says little of the other.
        decisive = np.array([1 - self._crossings, self._crossings]) > 1 / 4
        at_limit = lead > self.distances - RESTING * grid.vertex_sizes
        holding = (self._clearances(lead) < RESTING) & (decisive | at_limit[self._edges])
        nearest = self._others(stack.values).argmin(axis=1)
        rise = change[:, self.phase] - self._others(change)[np.arange(len(nearest)), nearest]
        return grid.flagged(self._edges[holding]) & (rise >= 0)

    @cached_property
    def distances(self) -> np.ndarray:
        """Signed. Around the outline they are the level itself, which keeps that in place."""
        far = phase_distances(self.shape)
        return np.where(self._outline, self.shape.values[:, 1], far[:, 1] - far[:, 0])

    def _others(self, values: np.ndarray) -> np.ndarray:
        return np.delete(values, self.phase, axis=1)

    def _lead(self, stack: Stack) -> np.ndarray:
        return stack.values[:, self.phase] - rivals(stack, self.phase)

    def _clearances(self, lead: np.ndarray) -> np.ndarray:
        """How far the interface lies beyond the outline, as a share of each edge."""
        within, beyond = lead[self._edges]
        rise = beyond - within
        return -(within + self._crossings * rise) / np.maximum(np.abs(rise), 1e-300)
