"""Proposals that change the topology of the phases. The caller keeps those that gain."""

from collections.abc import Iterator

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import anywhere, total
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.stack import Stack
from lemopt.motion import topology
from lemopt.motion.redistancing import opened, phase_distances, redistance

# Lengths are shares of the domain's size, and volumes shares of its volume.
RADIUS = 0.06  # of the largest nucleus; a larger one is no longer judged by its first-order gain
SITES = 3  # tried for each phase, at a solve each; the first-order gain misjudges those at walls
SMALL = 0.1  # pieces up to this volume are tried out; removing a larger one hardly ever gains
NEAR = 0.06  # pieces this close count as entangled; with more, separate inclusions are joined
BLUR = 0.12  # simplifying smooths layers over this width, which loses dents but also true waves
SCRAP = 0.005  # simplifying drops pieces below this volume, which loses debris but also true specks
NECKS = (0.025, 0.06)  # half-widths that are cut; a wider cut finds more pairs, but loses shapes
# A large object is cut with this gap, along the best of so many planes that leave each part this
# share.
GAP, PLANES, LESSER_HALF = 0.06, 40, 0.2
WAIST = 0.35  # its largest section, over that of a cube of its volume; with more, a lung is cut
SPECK_WIDTH = 2  # in cells: what a smaller piece seems to gain is mostly the error of the mesh


def nuclei(
    phases: Envelope, sensitivity: np.ndarray, least: float | np.ndarray
) -> Iterator[list[Envelope]]:
    """Yield, for each promising site, the phases with a ball there, and with one half as wide.

    `sensitivity` is ∂J/∂fractions. A site's promise is the first-order gain of its ball, which
    is kept clear of the boundary, where derivatives are large but say little. Sites that promise
    no more than `least`, which may differ by phase, are left out.
    """
    stack = stack_of(phases)
    grid = stack.grid
    radii = np.minimum(max(RADIUS * grid.length, 1.5 * grid.spacing), 0.6 * grid.shared(_depths))
    hosts = (sensitivity * stack.fractions).sum(axis=1, keepdims=True)
    gains = grid.vertex_means((hosts - sensitivity) / grid.volumes[:, None])
    gains = grid.blurred(gains, RADIUS * grid.length / 2)
    room = np.minimum(radii[:, None], phase_distances(stack) - grid.vertex_sizes[:, None])
    promise = np.where(room > grid.vertex_sizes[:, None], gains * np.pi * room**grid.dim, 0)
    for phase, (scores, sizes) in enumerate(zip(promise.T, room.T)):
        for _ in range(SITES):
            best, centre, (radius,) = grid.peak(scores, sizes)
            if best <= np.broadcast_to(least, stack.count)[phase]:
                break
            distances = np.linalg.norm(grid.points - centre, axis=1)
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


def large_objects(phases: Envelope) -> list[topology.Component]:
    """The other pieces outside phase 0, the largest last."""
    stack = stack_of(phases)
    least = SMALL * stack.grid.volume
    return [piece for piece in topology.components(stack) if piece.phase and piece.volume >= least]


def without(phases: Envelope, piece: topology.Component) -> Envelope:
    stack = stack_of(phases)
    return envelope_of(stack.with_values(topology.remove(stack, piece)))


def without_specks(phases: Envelope) -> Envelope:
    """Remove the pieces that the mesh does not resolve. With none, return the same object."""
    grid = stack_of(phases).grid
    for piece in topology.components(stack_of(phases)):
        if piece.volume < (SPECK_WIDTH * grid.spacing) ** grid.dim:
            phases = without(phases, piece)
    return phases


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
    stack = stack.with_values(grid.blurred(redistance(stack), BLUR * grid.length))
    stack = stack.with_values(redistance(stack))
    for piece in reversed(groups):
        if piece.volume > SCRAP * grid.volume:
            stack = stack.with_values(topology.insert(stack, piece.phase, _ellipsoid(grid, piece)))
    return envelope_of(stack)


def parted(phases: Envelope) -> list[Envelope]:
    """The phases with a neck cut, if they have one. An image often joins two close objects."""
    stack = stack_of(phases)
    count = len(topology.components(stack))
    for neck in NECKS:
        cut = _opened(stack, neck * stack.grid.length)
        if len(topology.components(cut)) > count:
            return [envelope_of(cut)]
    return []


def halved(phases: Envelope) -> list[Envelope]:
    """The phases with a large object cut at its waist, if it has one."""
    stack = stack_of(phases)
    grid, pieces = stack.grid, large_objects(phases)
    if not pieces:
        return []
    piece, gap = pieces[-1], GAP * grid.length
    weights = (piece.vertices * grid.vertex_volumes)[: grid.owned] / piece.volume
    normals = np.random.default_rng(0).normal(size=(PLANES, grid.dim))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    heights = normals @ (grid.points - grid.bounds.mean(axis=0)).T
    edges = np.arange(-grid.length, grid.length, gap)
    sections = [np.histogram(row[: grid.owned], edges, weights=weights)[0] for row in heights]
    shares = total(grid.comm, np.array(sections))
    below = shares.cumsum(axis=1) - shares / 2
    shares[np.abs(below - 0.5) > 0.5 - LESSER_HALF] = np.inf
    plane, slab = np.unravel_index(shares.argmin(), shares.shape)
    if shares.min() / gap * piece.volume ** (1 / grid.dim) > WAIST:
        return []
    level = np.abs(heights[plane] - edges[slab] - gap / 2) - gap / 2
    level = np.where(grid.widened(piece.vertices, 2), level, np.inf)
    return [envelope_of(stack.with_values(topology.insert(stack, 0, level)))]


def recast(phases: Envelope) -> Iterator[Envelope]:
    """The phases with an object as two balls along its length, or one at the wall as a ball off it.

    Two objects that have merged, and one that has reached the wall, seldom come free by descent.
    """
    stack = stack_of(phases)
    grid = stack.grid
    near_wall = 1.5 * grid.spacing - grid.shared(_depths)
    for piece in (piece for piece in topology.components(stack) if piece.phase):
        centre, variances, axes = _moments(grid, piece)
        radius = grid.ball_radius(piece.volume / 2)
        offset = axes[:, -1] * max(np.sqrt(variances[-1]), radius + grid.spacing)
        pair = [np.linalg.norm(grid.points - centre - o, axis=1) for o in (offset, -offset)]
        levels = [np.minimum(*pair) - radius] if radius > SPECK_WIDTH * grid.spacing else []
        if anywhere(grid.comm, piece.vertices & grid.on_boundary):
            levels.append(_ellipsoid(grid, piece))
        rest = stack.with_values(topology.remove(stack, piece))
        for level in levels:
            values = topology.insert(rest, piece.phase, np.maximum(level, near_wall))
            yield envelope_of(rest.with_values(values))


def _opened(stack: Stack, radius: float) -> Stack:
    """Erode all phases but 0, and dilate them again. A lost piece returns as an ellipsoid."""
    result = opened(stack, radius * (np.arange(stack.count) > 0))
    for piece in topology.components(stack):
        kept = anywhere(stack.grid.comm, piece.vertices & (result.lowest == piece.phase))
        if piece.phase and not kept:
            level = _ellipsoid(stack.grid, piece)
            result = stack.with_values(topology.insert(result, piece.phase, level))
    return result


def _ellipsoid(grid: Simplices, piece: topology.Component) -> np.ndarray:
    """The level of a shape with the piece's centre and volume, and half its elongation."""
    centre, variances, axes = _moments(grid, piece)
    stretch = variances**0.25 / np.prod(variances**0.25) ** (1 / grid.dim)
    offsets = (grid.points - centre) @ axes
    return np.linalg.norm(offsets / stretch, axis=1) - grid.ball_radius(piece.volume)


def _moments(grid: Simplices, piece: topology.Component) -> tuple[np.ndarray, ...]:
    """The centre, the variances along the principal axes in rising order, and those axes."""
    weights = (piece.vertices * grid.vertex_volumes)[: grid.owned] / piece.volume
    centre = total(grid.comm, weights @ grid.points[: grid.owned])
    offsets = grid.points[: grid.owned] - centre
    moments = total(grid.comm, (offsets.T * weights) @ offsets)
    return centre, *np.linalg.eigh(moments + grid.spacing**2 * np.eye(grid.dim))


def _depths(grid: Simplices) -> np.ndarray:
    return Neighbours(Surface.of(grid).points).nearest(grid.points)[0]
