"""The connected objects in a body, with their places and sizes."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lemopt.core.parallel import total
from lemopt.envelope import Envelope, stack_of
from lemopt.geometry.stack import Stack
from lemopt.motion.topology import Component, components


class Finding(NamedTuple):
    """An object, as the outputs list it."""

    phase: int
    centre: list[float]
    size: float  # its area or volume
    conductivity: float

    def row(self) -> list[float]:
        return [self.phase, *self.centre, self.size, self.conductivity]


@dataclass(frozen=True, eq=False)
class Region:
    """A connected piece of a phase. `cells` flags this rank's cells that hold part of it."""

    piece: Component
    cells: np.ndarray
    centre: np.ndarray
    size: float

    @property
    def phase(self) -> int:
        return self.piece.phase

    def borders(self, stack: Stack) -> np.ndarray:
        """Flag the stack's pieces of interface that make up this region's outline."""
        return self.cells[stack.pieces.cells] & (stack.pieces.phases == self.phase).any(axis=1)


@lru_cache(maxsize=2)
def regions_of(phases: Envelope) -> list[Region]:
    """Those outside phase 0, the largest first."""
    return _regions(stack_of(phases), range(1, len(phases)))


def all_regions(phases: Envelope) -> list[Region]:
    return regions_of(phases) + _of_phase_0(phases)


@lru_cache(maxsize=1)
def _of_phase_0(phases: Envelope) -> list[Region]:
    return _regions(stack_of(phases), [0])


def _regions(stack: Stack, phases: Collection[int]) -> list[Region]:
    found = []
    grid, taken = stack.grid, np.zeros(stack.fractions.shape, bool)
    for piece in (piece for piece in components(stack)[::-1] if piece.phase in phases):
        cells = piece.vertices[grid.cells].any(axis=1) & ~taken[:, piece.phase]
        taken[cells, piece.phase] = True
        weights = grid.volumes[cells] * stack.fractions[cells, piece.phase]
        moments = weights @ grid.points[grid.cells[cells]].mean(axis=1)
        size, *moments = total(grid.comm, np.append(weights.sum(), moments))
        if size:
            found.append(Region(piece, cells, np.array(moments) / size, float(size)))
    return found
