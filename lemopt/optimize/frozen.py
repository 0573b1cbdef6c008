"""Regions that keep their phase."""

from collections.abc import Mapping

import numpy as np

from lemopt.core.aliases import Shape
from lemopt.core.fields import level_of
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import InputError
from lemopt.motion.topology import insert


class Frozen:
    """`regions` maps a phase to a shape. Every cell with a vertex in it holds that phase."""

    def __init__(self, grid: Simplices, regions: Mapping[int, Shape] | None) -> None:
        self._grid = grid
        self._flags: dict[int, np.ndarray] = {}
        self.pinned = np.zeros(len(grid.points), dtype=bool)
        for phase, shape in (regions or {}).items():
            level = level_of(grid, shape)
            if level is None or not anywhere(grid.comm, level < 0):
                raise InputError(
                    f"The frozen region of phase {phase} holds no vertex of the mesh. "
                    "It is the set where its shape is negative: widen it, or refine the mesh."
                )
            self._flags[phase] = grid.widened(level < 0)
            if anywhere(grid.comm, self.pinned & self._flags[phase]):
                raise InputError(
                    f"The frozen region of phase {phase} meets another. Leave two cells between "
                    "them."
                )
            self.pinned |= self._flags[phase]

    def filled(self, values: np.ndarray, by_phase: np.ndarray) -> np.ndarray:
        """Overwrite a vertex array in each region with its phase's entry."""
        for phase, flags in self._flags.items():
            values[flags] = by_phase[phase]
        return values

    def in_cells(self) -> np.ndarray:
        """The phase that fills each cell, or −1 where the cell is free."""
        phases = np.full(len(self._grid.cells), -1)
        for phase, flags in self._flags.items():
            phases[flags[self._grid.cells].all(axis=1)] = phase
        return phases

    def imposed(self, phases: Envelope) -> Envelope:
        """Return the phases with each region filled; the same object if they already are."""
        for phase, flags in self._flags.items():
            stack = stack_of(phases)
            if phase not in range(stack.count):
                raise InputError(f"Phase {phase} is frozen, but there are {stack.count} phases.")
            grid = stack.grid
            if anywhere(grid.comm, flags & (stack.lowest != phase)):
                level = np.where(flags, -0.1, np.where(grid.widened(flags), 0.9, np.inf))
                phases = envelope_of(
                    stack.with_values(insert(stack, phase, level * grid.vertex_sizes))
                )
        return phases
