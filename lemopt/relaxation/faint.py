"""Rounding a faint image, whose regions are broad and run into each other."""

from collections.abc import Iterator

import numpy as np

from lemopt.core.parallel import largest, total
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.starts import from_levels
from lemopt.motion import topology
from lemopt.relaxation.imaging import Image

# An image whose logarithm stays below FAINT is cut at these shares of its peak.
FAINT, CUTS = 0.5, (0.3, 0.5)
# A region of this share of the domain is cut with this gap, along the best of so many planes that
# leave each part this share.
LARGE, GAP, PLANES, LESSER_HALF = 0.1, 0.06, 40, 0.2
WAIST = 0.35  # its largest section, over that of a cube of its volume; with more, one region is cut


def broad_regions(image: Image, blur: float, least_share: float) -> Iterator[Envelope]:
    """For phases that may be as faint. A region needs this share of the largest one's volume."""
    grid, values = image.grid, image.ladder.values
    logs = grid.blurred((image.logs - np.log(values[0]))[:, None], blur)
    peak = largest(grid.comm, np.abs(logs))
    for cut in CUTS if 0 < peak < FAINT else ():
        levels = [cut - logs[:, 0] / peak * np.sign(value - values[0]) for value in values[1:]]
        stack = from_levels(grid, levels)
        pieces = [piece for piece in topology.components(stack) if piece.phase]
        for piece in pieces:
            if piece.volume < least_share * pieces[-1].volume:
                stack = stack.with_values(topology.remove(stack, piece))
        phases = envelope_of(stack)
        yield from (phases, *halved(phases))


def halved(phases: Envelope) -> list[Envelope]:
    """The phases with a large region cut at its waist, if it has one."""
    stack = stack_of(phases)
    grid, pieces = stack.grid, [piece for piece in topology.components(stack) if piece.phase]
    if not pieces or pieces[-1].volume < LARGE * grid.volume:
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
