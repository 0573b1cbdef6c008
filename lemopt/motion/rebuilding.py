"""Fresh stacks for nearly the same phases, for when transport can no longer move the old one.

One velocity deforms all functions alike. It cannot unfold a junction whose gradients have fallen
onto a line, nor change which phases touch, and it stalls where interfaces run along facets.
"""

from collections.abc import Iterator

import numpy as np

from lemopt.core.parallel import anywhere, smallest
from lemopt.geometry.stack import Stack
from lemopt.motion.redistancing import phase_distances
from lemopt.motion.renewal import renewed
from lemopt.motion.topology import insert
from lemopt.motion.transport import transport

NUDGE = np.array([0.09, 0.05, 0.03])  # in cells, along no edge of a regular mesh
CROWDED = 1.5  # in cells: phases this close count as meeting; more finds more places to try
OPENING = 3.0  # in cells: a split parts them this far; with less, they would still count as meeting


def has_junctions(stack: Stack) -> bool:
    """Tell whether three phases share a cell."""
    return anywhere(stack.grid.comm, np.count_nonzero(stack.cut_fractions, axis=1) > 2)


def rebuilt(stack: Stack) -> Stack:
    """The distances to the phases, nudged off the facets. Junctions move by a part of a cell."""
    grid = stack.grid
    fresh = renewed(stack) if stack.is_shared else stack.with_values(phase_distances(stack))
    return transport(fresh, grid.vertex_sizes[:, None] * NUDGE[: grid.dim])


def splits(stack: Stack) -> Iterator[Stack]:
    """Where more phases meet than is stable, let each in turn cover the place.

    The boundary counts as one of them. `stack` must be a rebuilt one, of more than d phases.
    """
    grid, stack = stack.grid, stack.unshared
    gaps = stack.margins / grid.vertex_sizes[:, None]
    with_boundary = np.column_stack([gaps, np.where(grid.on_boundary, 0, np.inf)])
    crowding = np.sort(with_boundary, axis=1)[:, grid.dim + 1]
    while smallest(grid.comm, crowding) < CROWDED:
        _, centre, there = grid.peak(CROWDED - crowding, grid.vertex_sizes, gaps)
        size, gaps_there = there[0], there[1:]
        level = grid.distances(centre) - OPENING * size
        crowding = np.where(level < 0, np.inf, crowding)
        for phase in np.flatnonzero(gaps_there < CROWDED).tolist():
            yield rebuilt(stack.with_values(insert(stack, phase, level)))
