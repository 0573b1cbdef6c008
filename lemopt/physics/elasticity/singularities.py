"""The places where the exact stress is infinite, as flags on the vertices."""

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined, largest
from lemopt.core.simplices import Simplices
from lemopt.optimize.frozen import whole_cells
from lemopt.physics.elasticity.body import Body

# A corner or an edge is re-entrant if the domain fills more than this share of a small ball around
# it. That is 216°, so the polygon of a round hole has none.
REENTRANT = 0.6


def concentrated(body: Body) -> np.ndarray:
    """Pins, springs, forces at ports, and the ends of tractions. No shape can relieve them."""
    grid, partial = body.grid, body.supports.partial
    pins = partial & ~grid.widened(partial & ~_edge(grid, partial))
    ports = [*body.springs, *(port for case in body.cases for port in case.forces)]
    return np.any([pins, _edge(grid, body.loaded), *(port.vertices for port in ports)], axis=0)


def clamped(body: Body) -> np.ndarray:
    """The supports that are singular where the part leaves them. Planes of symmetry are not."""
    return body.held.all(axis=1) | body.supports.partial


def free_corners(body: Body) -> np.ndarray:
    """The domain's re-entrant corners and edges that are clear of loads and supports."""
    grid = body.grid
    busy = grid.widened(body.loaded | clamped(body), 4)
    return grid.shared(_reentrant) & ~busy


def singular_corners(body: Body) -> np.ndarray:
    """All re-entrant corners and edges but those under a load or a clamp.

    They include the notches that a plane of symmetry halves, and so the end of a roller.
    """
    grid = body.grid
    held_corners = body.held[grid.cells].sum(axis=1, keepdims=True) - body.held[grid.cells]
    mirrors = (grid.across < 0) & (held_corners == grid.dim).any(axis=2)
    halved = _on_reentrant_ridges(grid, _dihedral_angles(grid), mirrors)
    return (grid.shared(_reentrant) | halved) & ~(body.loaded | clamped(body))


def ramp(grid: Simplices, flags: np.ndarray, margin: float) -> np.ndarray:
    """A vertex array that rises from 0 at the flagged vertices to 1 at the distance `margin`."""
    places = joined(grid.comm, grid.points[flags])
    if not margin or not len(places):
        return np.ones(len(grid.points))
    tree = Neighbours(places, grid.period)
    return np.minimum(tree.nearest(grid.points, within=margin)[0] / margin, 1)


def ball_around(grid: Simplices, corners: np.ndarray, cells: float) -> np.ndarray:
    """Its level. It is round, since a fillet rests on it and would take a polygon's corners."""
    radius = cells * largest(grid.comm, grid.vertex_sizes[corners])
    level = 3 * radius * ramp(grid, corners, 3 * radius) - radius
    touched = whole_cells(grid, corners)
    return np.where((touched < 0) & (level >= 0), touched, level)  # stretched cells reach beyond it


def _edge(grid: Simplices, flags: np.ndarray) -> np.ndarray:
    return flags & grid.widened(grid.on_boundary & ~flags)


def _reentrant(grid: Simplices) -> np.ndarray:
    """In 3D both tests are needed. Where an inner edge ends on a face, the solid angle is small,
    and at the tip of a conical pit no single edge is sharp."""
    angles = _dihedral_angles(grid)
    flags = _on_reentrant_ridges(grid, angles, mirrors=np.zeros(grid.cells.shape, bool))
    if grid.dim == 3:
        flags |= grid.on_boundary & (_solid_angles(grid, angles) > REENTRANT * 4 * np.pi)
    return flags


def _dihedral_angles(grid: Simplices) -> np.ndarray:
    """Between the facets of each cell, as the upper triangle of a matrix."""
    normals = grid.gradients / np.linalg.norm(grid.gradients, axis=2, keepdims=True)
    return np.triu(np.arccos(np.clip(-normals @ normals.transpose(0, 2, 1), -1, 1)), 1)


def _on_reentrant_ridges(grid: Simplices, angles: np.ndarray, mirrors: np.ndarray) -> np.ndarray:
    """A ridge is where two facets of a cell meet: a vertex in 2D, and an edge in 3D.

    `mirrors` flags the cells' facets on planes of symmetry. A ridge with one is twice as wide.
    """
    first, second = np.triu_indices(grid.dim + 1, 1)
    others = [np.delete(range(grid.dim + 1), pair) for pair in zip(first, second)]
    ridges, outer = grid.cells[:, others], grid.across < 0
    exposed = outer[:, first] | outer[:, second]
    near = grid.flagged(ridges[exposed])[ridges].all(axis=2)
    # Several ranks may have cells around one ridge, so it goes by its vertices' global numbers.
    ends = np.sort(grid.numbers[ridges[near]], axis=1)
    ends, which = np.unique(joined(grid.comm, ends), axis=0, return_inverse=True)
    mirrored = mirrors[:, first].astype(int) + mirrors[:, second]
    openings, exposures, mirror_counts = (
        np.bincount(which.ravel(), joined(grid.comm, values[near]))
        for values in (angles[:, first, second], exposed, mirrored)
    )
    openings = np.where(mirror_counts == 1, 2 * openings, openings)
    return np.isin(grid.numbers, ends[(exposures > 0) & (openings > REENTRANT * 2 * np.pi)])


def _solid_angles(grid: Simplices, angles: np.ndarray) -> np.ndarray:
    """From the angles between the facets of each cell, by Girard's theorem."""
    at_corners = angles.sum(axis=(1, 2))[:, None] - angles.sum(axis=1) - angles.sum(axis=2) - np.pi
    return grid.halo.combine(np.bincount(grid.cells.ravel(), at_corners.ravel(), len(grid.points)))
