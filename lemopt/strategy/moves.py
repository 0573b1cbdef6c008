"""Proposals that change the topology of the phases. The caller keeps those that gain."""

from collections.abc import Iterator

import numpy as np

from lemopt.core.parallel import anywhere
from lemopt.core.surface import depths
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.motion import topology
from lemopt.motion.redistancing import phase_distances, redistanced

# Lengths are shares of the domain's size, and volumes shares of its volume.
RADIUS = 0.06  # of the largest nucleus; a larger one is no longer judged by its first-order gain
SITES = 3  # tried for each phase, at a solve each; the first-order gain misjudges those at walls
SMALL = 0.1  # removing a larger piece seldom gains, so only a fit tries it, as its last move
NEAR = 0.06  # pieces this close count as entangled; with more, separate inclusions are joined
BLUR = 0.12  # simplifying smooths layers over this width, which loses dents but also true waves
SCRAP = 0.005  # simplifying drops pieces below this volume, which loses debris but also true specks


def nuclei(
    phases: Envelope, sensitivity: np.ndarray, least: float | np.ndarray, barred: np.ndarray
) -> Iterator[list[Envelope]]:
    """Yield, for each promising site, the phases with a ball there, and with one half as wide.

    `sensitivity` is ∂J/∂fractions. A site's promise is the first-order gain of its ball, which
    is kept clear of the boundary, where derivatives are large but say little. Sites that promise
    no more than `least`, which may differ by phase, are left out, and so are the `barred` vertices.
    """
    stack = stack_of(phases)
    grid = stack.grid
    radii = np.minimum(max(RADIUS * grid.length, 1.5 * grid.spacing), 0.6 * grid.shared(depths))
    hosts = (sensitivity * stack.fractions).sum(axis=1, keepdims=True)
    gains = grid.vertex_means((hosts - sensitivity) / grid.volumes[:, None])
    gains = grid.blurred(gains, RADIUS * grid.length / 2)
    room = np.minimum(radii[:, None], phase_distances(stack) - grid.vertex_sizes[:, None])
    promise = np.where(room > grid.vertex_sizes[:, None], gains * np.pi * room**grid.dim, 0)
    promise[barred] = 0
    for phase, (scores, sizes) in enumerate(zip(promise.T, room.T)):
        for _ in range(SITES):
            best, centre, (radius,) = grid.peak(scores, sizes)
            if best <= np.broadcast_to(least, stack.count)[phase]:
                break
            distances = grid.distances(centre)
            scores = np.where(distances < 3 * RADIUS * grid.length, 0, scores)
            yield [
                envelope_of(stack.with_values(topology.insert(stack, phase, distances - size)))
                for size in sorted({radius, max(radius / 2, min(radius, 1.2 * grid.spacing))})
            ]


def small_pieces(phases: Envelope) -> list[topology.Component]:
    stack = stack_of(phases)
    return [
        piece for piece in topology.components(stack) if piece.volume < SMALL * stack.grid.volume
    ]


def kinds_of_pieces(phases: Envelope) -> list[int]:
    return sorted(piece.phase for piece in topology.components(stack_of(phases)))


def without(phases: Envelope, piece: topology.Component) -> Envelope:
    stack = stack_of(phases)
    return envelope_of(stack.with_values(topology.remove(stack, piece)))


def without_a_large_piece(phases: Envelope) -> Iterator[Envelope]:
    """Phase 0 takes all of its place, since other neighbours would grow out of shape."""
    stack = stack_of(phases)
    for piece in topology.components(stack):
        if piece.phase and piece.volume >= SMALL * stack.grid.volume:
            values, own = topology.remove(stack, piece), stack.values[:, piece.phase]
            vacated = values[:, piece.phase] > own
            values[vacated, 0] = np.minimum(values[:, 0], own)[vacated]
            yield envelope_of(stack.with_values(values))


def smoothed(phases: Envelope) -> Envelope:
    """Round off the facets of a mesh twice as coarse. The second pass keeps the volumes."""
    stack = stack_of(phases)
    width = 2 * stack.grid.spacing
    blurred = stack.grid.blurred(stack.values, width)
    detail = stack.grid.blurred(stack.values - blurred, width)
    return envelope_of(stack.with_values(blurred + detail))


def entangled(phases: Envelope) -> bool:
    """Tell whether a small piece is close to more than the one piece that surrounds it."""
    stack = stack_of(phases)
    grid, pieces = stack.grid, topology.components(stack)
    for piece in pieces:
        if piece.volume < SMALL * grid.volume:
            reach = grid.widened(piece.vertices, round(NEAR * grid.length / grid.spacing))
            if sum(anywhere(grid.comm, reach & other.vertices) for other in pieces) > 2:
                return True
    return False


def simplified(phases: Envelope) -> Envelope:
    """Smooth the large pieces, and turn the small ones into ellipsoids, joining close ones.

    Scraps are dropped. One velocity moves all interfaces, so it cannot part an inclusion from a
    layer that it has touched and dragged along, nor readily join the halves of one that has split.
    """
    stack = stack_of(phases)
    grid, pieces = stack.grid, small_pieces(phases)
    layers = round(NEAR * grid.length / grid.spacing)
    groups: list[topology.Component] = []
    for piece in pieces:
        stack = stack.with_values(topology.remove(stack, piece))
        reach = grid.widened(piece.vertices, layers)
        for other in [
            g for g in groups if g.phase == piece.phase and anywhere(grid.comm, reach & g.vertices)
        ]:
            groups.remove(other)
            piece = topology.Component(
                piece.phase, piece.volume + other.volume, piece.vertices | other.vertices
            )
        groups.append(piece)
    stack = stack.with_values(grid.blurred(redistanced(stack).values, BLUR * grid.length))
    stack = redistanced(stack)
    for piece in reversed(groups):
        if piece.volume > SCRAP * grid.volume:
            stack = stack.with_values(
                topology.insert(stack, piece.phase, topology.ellipsoid(grid, piece))
            )
    return envelope_of(stack)
