"""Taking the kinks of a cell's size out of the interfaces. Each would concentrate a stress."""

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined
from lemopt.core.periodic import Period
from lemopt.geometry.stack import Stack
from lemopt.motion.redistancing import phase_distances

WIDTH = 1.3  # of the fit, in cells
NEIGHBOURS = {2: 16, 3: 96}  # pieces, which cover about twice that width
BAND, CLEAR_OF_JUNCTIONS = 2.5, 4.0  # in cells; elsewhere the plain distances are kept


def faired(stack: Stack) -> Stack:
    """The distances to interfaces that are fitted by moving least squares. Circles stay circles."""
    grid, pieces = stack.grid, stack.pieces
    values = phase_distances(stack)
    pairs, centres, normals, measures = (
        joined(grid.comm, part)
        for part in (pieces.phases, pieces.points.mean(axis=1), pieces.normals, pieces.measures)
    )
    order = np.argsort(values, axis=1, kind="stable")
    gaps = np.take_along_axis(values, order, axis=1) / grid.vertex_sizes[:, None]
    near = (gaps[:, 1] < BAND) & (gaps[:, 2:] > CLEAR_OF_JUNCTIONS).all(axis=1)
    nearest_pairs = np.sort(order[:, :2], axis=1)
    for pair in np.unique(pairs, axis=0):
        own = (pairs == pair).all(axis=1)
        rows = np.flatnonzero(near & (nearest_pairs == pair).all(axis=1))
        widths = WIDTH * grid.vertex_sizes[rows]
        interface = centres[own], normals[own], measures[own]
        heights = _heights(grid.points[rows], widths, *interface, grid.period)
        values[rows[:, None], pair] = np.maximum(np.outer(heights, [1, -1]), 0)
    return stack.with_values(grid.halo.update(values))


def _heights(
    points: np.ndarray,
    widths: np.ndarray,
    centres: np.ndarray,
    normals: np.ndarray,
    measures: np.ndarray,
    period: Period,
) -> np.ndarray:
    count = min(NEIGHBOURS[points.shape[1]], len(centres))
    found = Neighbours(centres, period).nearest(points, list(range(1, count + 1)))[1]
    offsets, normals = period.shortest(points[:, None] - centres[found]), normals[found]
    squares = np.sum(offsets**2, axis=2)
    weights = measures[found] * np.exp(-(squares - squares[:, :1]) / widths[:, None] ** 2)
    # The far face of a thin member does not count.
    weights = weights * (np.einsum("pnx,px->pn", normals, normals[:, 0]) > -0.2) + 1e-100
    mean = np.einsum("pn,pnx->px", weights, normals)
    mean /= np.linalg.norm(mean, axis=1, keepdims=True)
    # A chord of a circle is square to the sum of the normals at its ends.
    across = normals + mean[:, None]
    heights = np.einsum("pnx,pnx->pn", offsets, across)
    return (weights * heights).sum(axis=1) / np.einsum("pn,pnx,px->p", weights, across, mean)
