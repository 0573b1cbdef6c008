"""Where three or more phases meet: junction points with their angles, and triple lines."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lemopt.core import grouping
from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined
from lemopt.core.periodic import Period
from lemopt.geometry.stack import Pieces, Stack

# Points closer than this share of the mesh spacing are one point.
COINCIDENT = 1e-9
# Cells along an interface that its direction at a junction is fitted to. Fewer follow the mesh's
# noise, and more the interface's curvature.
ANGLE_REACH = 5
SHORTEST = 0.005  # of that reach: a shorter stretch shows no curvature


@dataclass(frozen=True, eq=False)
class Junction:
    """A point where more phases meet than the space has dimensions.

    In 2D, `angles[i]` is the angle that `phases[i]` fills, in radians. In 3D it is None.
    """

    point: np.ndarray
    phases: tuple[int, ...]
    angles: np.ndarray | None


def ties(stack: Stack, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Flag the lowest columns at barycentric points (cells, points, d + 1)."""
    at_vertices = stack.cell_values(cells)
    values = corners @ at_vertices
    # A function that is far from the envelope in this cell must not widen the others' ties.
    variation = np.ptp(at_vertices, axis=1)[:, None]
    of_lowest = np.take_along_axis(variation, values.argmin(axis=2)[..., None], axis=2)
    slack = COINCIDENT * np.maximum(variation, of_lowest) + stack.tolerances.max()
    return values - values.min(axis=2, keepdims=True) <= slack


def find_junctions(stack: Stack) -> list[Junction]:
    """Return every junction once, ordered by position, on every rank."""
    grid, pieces = stack.grid, _beside_a_third_phase(stack)
    radius, period = COINCIDENT * grid.spacing, grid.period
    tied = ties(stack, pieces.cells, pieces.corners)
    piece, end = np.nonzero(tied.sum(axis=2) > grid.dim)
    # In 3D four phases can share a whole line, whose points are no junctions.
    apart = np.linalg.norm(pieces.points[piece] - pieces.points[piece, end, None], axis=2) > radius
    continues = np.all(tied[piece] >= tied[piece, end, None], axis=2) & apart & (grid.dim == 3)
    on_line = joined(grid.comm, continues.any(axis=1))
    points = joined(grid.comm, pieces.points[piece, end])
    rays = joined(grid.comm, pieces.points[piece, end - 1]) - points
    pairs, columns, normals = (
        joined(grid.comm, part[piece]) for part in (pieces.phases, pieces.columns, pieces.normals)
    )
    gradients = joined(grid.comm, stack.cell_gradients(pieces.cells[piece]))
    sizes = joined(grid.comm, grid.vertex_sizes[grid.cells[pieces.cells[piece]]].mean(axis=1))
    lines = _Lines(stack) if grid.dim == 2 else None
    junctions = []
    for members in _clusters(points, radius, period):
        phases, firsts = np.unique(pairs[members], return_index=True)
        if len(phases) <= grid.dim or on_line[members].any():
            continue
        angles, point = None, period.near(points[members], points[members[0]]).mean(axis=0)
        if lines:
            real = members[np.linalg.norm(rays[members], axis=1) > radius]
            reach = ANGLE_REACH * sizes[members].mean()
            fitted = [lines.normal(point, rays[k], normals[k], pairs[k], reach) for k in real]
            angles = _sector_angles(rays[real], np.reshape(fitted, (-1, 2)), pairs[real], phases)
            if angles is None:
                angles = _cone_angles(
                    gradients[members].mean(axis=0)[columns[members].flat[firsts]]
                )
        junctions.append(Junction(period.wrapped(point), tuple(phases.tolist()), angles))
    return sorted(junctions, key=lambda junction: tuple(np.round(junction.point / (1e3 * radius))))


def find_triple_lines(stack: Stack) -> list[tuple[np.ndarray, tuple[int, ...]]]:
    """Return each segment along which three or more phases meet in 3D, with those phases."""
    grid, pieces = stack.grid, _beside_a_third_phase(stack)
    tied = ties(stack, pieces.cells, pieces.corners)
    found, labels = [], []
    for ends in combinations(range(3), 2):
        shared = (tied[:, ends[0]] & tied[:, ends[1]]).sum(axis=1) > 2
        shared &= pieces.ridges[:, 3 - sum(ends)] >= 0
        found.append(pieces.points[shared][:, ends])
        labels.append(pieces.phases[shared])
    segments = joined(grid.comm, np.concatenate(found))
    pairs = joined(grid.comm, np.concatenate(labels))
    lines = []
    for members in _clusters(segments.mean(axis=1), COINCIDENT * grid.spacing, grid.period):
        phases = tuple(np.unique(pairs[members]).tolist())
        if len(phases) > 2:
            lines.append((segments[members[0]], phases))
    return lines


def _beside_a_third_phase(stack: Stack) -> Pieces:
    """The pieces in cells that have a vertex in common with two different interfaces."""
    grid, pieces = stack.grid, stack.pieces
    keys = 1.0 * (pieces.phases @ [stack.count, 1])
    mixed = grid.patch_minimum(keys, pieces.cells) < -grid.patch_minimum(-keys, pieces.cells)
    return pieces[mixed[grid.cells[pieces.cells]].any(axis=1)]


def _clusters(points: np.ndarray, radius: float, period: Period) -> list[np.ndarray]:
    if not len(points):
        return []
    labels = grouping.linked(len(points), *Neighbours(points, period).pairs(radius).T)
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


class _Lines:
    """The interfaces of all ranks, in 2D."""

    def __init__(self, stack: Stack) -> None:
        pieces, self._period = stack.pieces, stack.grid.period
        self._centres, self._normals, self._lengths, pairs = (
            joined(stack.grid.comm, part)
            for part in (pieces.points.mean(axis=1), pieces.normals, pieces.measures, pieces.phases)
        )
        self._keys = [stack.count, 1]
        self._rows = grouping.members(pairs @ self._keys)

    def normal(
        self, point: np.ndarray, ray: np.ndarray, last: np.ndarray, pair: np.ndarray, reach: float
    ) -> np.ndarray:
        """Extrapolate an interface's normal to a junction. Its `last` piece may be too short."""
        rows = self._rows[pair @ self._keys]
        offsets, normals = self._period.shortest(self._centres[rows] - point), self._normals[rows]
        distances = np.linalg.norm(offsets, axis=1)
        near = (distances < reach) & (offsets @ ray > 0) & (normals @ last > 0.7)
        weights = np.sqrt(self._lengths[rows[near]])
        if weights @ weights < SHORTEST * reach:
            return last
        # The last row keeps an interface of one piece straight.
        design = np.column_stack([weights, weights * distances[near] / reach])
        design = np.vstack([design, [0, SHORTEST * np.linalg.norm(weights)]])
        targets = np.vstack([weights[:, None] * normals[near], [0, 0]])
        return np.linalg.lstsq(design, targets, rcond=None)[0][0]


def _sector_angles(
    rays: np.ndarray, normals: np.ndarray, pairs: np.ndarray, phases: np.ndarray
) -> np.ndarray | None:
    """Measure between the interfaces that leave a point; None if they do not surround it."""
    left = normals @ np.array([[0, -1], [1, 0]])  # the tangent with the normal on its left
    forward = np.einsum("rx,rx->r", left, rays) > 0
    tangents = np.where(forward[:, None], left, -left)
    directions = np.arctan2(tangents[:, 1], tangents[:, 0])
    order = np.argsort(directions)
    before, after = np.where(forward[:, None], pairs, pairs[:, ::-1])[order].T
    if len(rays) < 3 or np.any(after != np.roll(before, -1)):
        return None
    sectors = np.diff(directions[order], append=directions[order[0]] + 2 * np.pi)
    return np.array([sectors[after == phase].sum() for phase in phases])


def _cone_angles(gradients: np.ndarray) -> np.ndarray:
    """The paper's formula: β_k is π less the angle between the two outer normals of phase k."""
    angles = []
    for k, gradient in enumerate(gradients):
        normals = gradient - np.delete(gradients, k, axis=0)
        directions = np.sort(np.arctan2(normals[:, 1], normals[:, 0]))
        widest_gap = np.diff(directions, append=directions[0] + 2 * np.pi).max()
        angles.append(max(widest_gap - np.pi, 0.0))
    return np.array(angles)
