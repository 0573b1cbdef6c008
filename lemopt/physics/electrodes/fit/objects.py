"""The connected objects in a tank, with their places and sizes."""

from collections.abc import Iterator

import numpy as np

from lemopt.core.parallel import total
from lemopt.envelope import Envelope, stack_of
from lemopt.motion.topology import Component, components


def object_rows(phases: Envelope, conductivities: np.ndarray) -> list[list[float]]:
    """Phase, centre, size and conductivity: by phase, and within one the largest first."""
    grid, found = stack_of(phases).grid, []
    middles = grid.cell_means(grid.points)
    for piece, cells, size in object_cells(phases):
        weights = cells * stack_of(phases).fractions[:, piece.phase] * grid.volumes
        centre = total(grid.comm, weights @ middles) / size
        found.append([piece.phase, *centre.tolist(), size, float(conductivities[piece.phase])])
    return sorted(found, key=lambda row: row[0])


def object_cells(phases: Envelope) -> Iterator[tuple[Component, np.ndarray, float]]:
    """Each piece outside phase 0, largest first, with flags for its cells and its exact size."""
    stack = stack_of(phases)
    grid, taken = stack.grid, np.zeros(stack.fractions.shape, bool)
    for piece in (piece for piece in components(stack)[::-1] if piece.phase):
        cells = (grid.cell_means(1.0 * piece.vertices) > 0) & ~taken[:, piece.phase]
        taken[cells, piece.phase] = True
        if size := total(grid.comm, (cells * grid.volumes) @ stack.fractions[:, piece.phase]):
            yield piece, cells, float(size)
