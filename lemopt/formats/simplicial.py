"""Splitting quadrilaterals, pyramids, prisms and hexahedra into simplices that conform."""

import numpy as np

from lemopt.formats.listing import SIDES

SLIVER = 0.01  # of its cell's volume


def split_sides(sides: np.ndarray) -> np.ndarray:
    """Return sides × pieces × vertices.

    A quadrilateral is cut through its lowest vertex, so both of its cells cut it alike.
    """
    if sides.shape[1] < 4:
        return sides[:, None]
    turns = (sides.argmin(axis=1)[:, None] + np.arange(4)) % 4
    return np.take_along_axis(sides, turns, axis=1)[:, [[0, 1, 2], [0, 2, 3]]]


def split_cells(points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the points with any new ones, the simplices, and the cell that each lies in.

    A cell is a cone from one corner over its sides, or from its centre if it is too distorted.
    """
    dim = points.shape[1]
    if cells.shape[1] == dim + 1:
        return points, cells, np.arange(len(cells))
    sides = SIDES[dim, cells.shape[1]]
    bases = np.concatenate([split_sides(cells[:, side]) for side in sides], axis=1)
    apexes = cells.min(axis=1) if dim == 3 else _widest_corners(points, cells)
    sizes = np.linalg.det(points[bases] - points[apexes, None, None])
    whole = sizes.sum(axis=1, keepdims=True)
    poor = (distinct(_cones(bases, apexes)) & (sizes * whole <= SLIVER * whole**2)).any(axis=1)
    apexes[poor] = len(points) + np.arange(poor.sum())
    points = np.vstack([points, points[cells[poor]].mean(axis=1)])
    cones = _cones(bases, apexes)
    kept = distinct(cones)
    return points, cones[kept], np.nonzero(kept)[0]


def distinct(simplices: np.ndarray) -> np.ndarray:
    """Flag those with no repeated vertex. Some meshers write a prism as a collapsed hexahedron."""
    return np.diff(np.sort(simplices), axis=-1).min(axis=-1, initial=1) > 0


def _cones(bases: np.ndarray, apexes: np.ndarray) -> np.ndarray:
    return np.dstack([bases, np.broadcast_to(apexes[:, None], bases.shape[:2])])


def _widest_corners(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    corners = points[cells] @ [1, 1j]
    before, after = np.roll(corners, 1, axis=1) - corners, np.roll(corners, -1, axis=1) - corners
    turns = before * after.conj()
    orientations = np.sign(turns.imag.sum(axis=1, keepdims=True))
    angles = (orientations * np.angle(turns)) % (2 * np.pi)
    return cells[np.arange(len(cells)), angles.round(6).argmax(axis=1)]
