"""Proposals that change the topology of the phases. The caller keeps those that pay."""

from collections.abc import Iterator

import numpy as np
from lemopt.core.neighbours import Neighbours

from lemopt.core.parallel import joined, largest
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.motion import topology
from lemopt.motion.redistancing import phase_distances

RADIUS = 0.06  # of the largest nucleus, as a share of the domain's size
SITES = 3  # tried for each phase
SMALL = 0.1  # the share of the domain up to which a piece is questioned


def nuclei(phases: Envelope, sensitivity: np.ndarray) -> Iterator[list[Envelope]]:
    """Yield, for each promising site, the phases with balls of two sizes inserted there.

    `sensitivity` is ∂J/∂fractions. A site's promise is the first-order gain of its ball, which
    is kept clear of the boundary, where derivatives are large but say little.
    """
    stack = stack_of(phases)
    grid = stack.grid
    radii = np.minimum(max(RADIUS * grid.length, 1.5 * grid.spacing), 0.6 * grid.shared(_depths))
    hosts = (sensitivity * stack.fractions).sum(axis=1, keepdims=True)
    gains = grid.vertex_means((hosts - sensitivity) / grid.volumes[:, None])
    neighbours = grid.neighbour_sums(np.ones((len(gains), 1)))
    for _ in range(round((RADIUS * grid.length / grid.spacing) ** 2 / 2)):
        gains = grid.neighbour_sums(gains) / neighbours
    room = np.minimum(radii[:, None], phase_distances(stack) - grid.vertex_sizes[:, None])
    promise = np.where(room > grid.vertex_sizes[:, None], gains * room**grid.dim, 0)
    for phase, (scores, sizes) in enumerate(zip(promise.T, room.T)):
        for _ in range(SITES):
            best = largest(grid.comm, scores)
            if best <= 0:
                break
            ties = joined(grid.comm, np.column_stack([grid.points, sizes])[scores >= best * (1 - 1e-9)])
            *centre, radius = ties[np.lexsort(ties.T[::-1])[0]]
            distances = np.linalg.norm(grid.points - centre, axis=1)
            scores = np.where(distances < 3 * RADIUS * grid.length, 0, scores)
            yield [
                envelope_of(stack.with_values(topology.insert(stack, phase, distances - size)))
                for size in sorted({radius, max(radius / 2, min(radius, 1.2 * grid.spacing))})
            ]


def small_pieces(phases: Envelope) -> list[topology.Component]:
    stack = stack_of(phases)
    return [piece for piece in topology.components(stack) if piece.volume < SMALL * stack.grid.volume]


def without(phases: Envelope, piece: topology.Component) -> Envelope:
    stack = stack_of(phases)
    return envelope_of(stack.with_values(topology.remove(stack, piece)))


def relabelled(phases: Envelope, piece: topology.Component, phase: int) -> list[Envelope]:
    """Give a piece to another phase, at three sizes: another contrast needs another size."""
    stack = stack_of(phases)
    grid = stack.grid
    emptied = stack.with_values(topology.remove(stack, piece))
    level = stack.values[:, piece.phase] - np.delete(emptied.values, piece.phase, axis=1).min(axis=1)
    offset = 0.15 * piece.volume ** (1 / grid.dim)
    level = np.where(grid.widened(piece.vertices, 2 + round(offset / grid.spacing)), level, np.inf)
    return [
        envelope_of(stack.with_values(topology.insert(emptied, phase, level + shift)))
        for shift in (offset, 0, -offset)
    ]


def _depths(grid: Simplices) -> np.ndarray:
    return Neighbours(Surface.of(grid).points).nearest(grid.points)[0]
