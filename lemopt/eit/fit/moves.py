"""A move for objects in a tank, which the fit's recipe tries when its descent has stalled."""

from collections.abc import Iterator

import numpy as np

from lemopt.core.parallel import anywhere
from lemopt.core.surface import depths
from lemopt.eit.fit.roundness import compactness
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.motion import topology

LEAST_RADIUS = 2  # in cells: what a smaller ball seems to gain is mostly the error of the mesh
ROUNDER = 0.1  # the least fall of the prior, in interfaces as long as the domain


def rounder_objects(phases: Envelope) -> list[Envelope]:
    """Of all ways to recast one object, the most compact, if it is clearly more so than now."""
    grid, cost = stack_of(phases).grid, compactness(len(phases)).value
    best = min(recast(phases), key=cost, default=phases)
    return [best] if cost(best) < cost(phases) - ROUNDER * grid.length ** (grid.dim - 1) else []


def recast(phases: Envelope) -> Iterator[Envelope]:
    """The phases with an object as two balls along its length, or one at the wall as a ball off it.

    Two objects that have merged, and one that has reached the wall, seldom come free by descent.
    """
    stack = stack_of(phases)
    grid = stack.grid
    near_wall = 1.5 * grid.spacing - grid.shared(depths)
    for piece in (piece for piece in topology.components(stack) if piece.phase):
        centre, variances, axes = topology.moments(grid, piece)
        radius = grid.ball_radius(piece.volume / 2)
        offset = axes[:, -1] * max(np.sqrt(variances[-1]), radius + grid.spacing)
        pair = [np.linalg.norm(grid.points - centre - o, axis=1) for o in (offset, -offset)]
        levels = [np.minimum(*pair) - radius] if radius > LEAST_RADIUS * grid.spacing else []
        if anywhere(grid.comm, piece.vertices & grid.on_boundary):
            levels.append(topology.ellipsoid(grid, piece))
        rest = stack.with_values(topology.remove(stack, piece))
        for level in levels:
            values = topology.insert(rest, piece.phase, np.maximum(level, near_wall))
            yield envelope_of(rest.with_values(values))
