"""Rectangles and boxes with Firedrake's cells and tags, of which each rank makes its own block."""

from collections.abc import Sequence
from itertools import permutations

import firedrake as fd
import numpy as np

from lemopt.core.meshes import MeshArrays
from lemopt.core.periodic import Period
from lemopt.core.pieced import pieced_mesh
from lemopt.core.tags import name_tags
from lemopt.sides import walls

_TRIANGLES = [[(0, 0), (1, 0), (0, 1)], [(1, 0), (1, 1), (0, 1)]]


def box_mesh(
    cells: Sequence[int],
    size: Sequence[float],
    mirrored_axes: Sequence[int] = (),
    periodic_axes: Sequence[int] = (),
    origin: np.ndarray | None = None,
) -> fd.MeshGeometry:
    """A rectangle or a box with a corner at the origin, and its walls named.

    Along the `mirrored_axes`, the diagonals of the upper half mirror those of the lower.
    """
    comm, counts, dim = fd.COMM_WORLD, np.array(cells), len(cells)
    repeats = np.isin(range(dim), periodic_axes)
    period = Period(np.zeros(dim) if origin is None else origin, repeats * np.array(size, float))
    whole = np.zeros(dim, dtype=int), counts
    blocks = _blocks(*whole, comm.size)
    if any((lower == upper).any() for lower, upper in blocks):  # too few cells for so many ranks
        points, simplices, _, facets = _block(*whole, counts, size, mirrored_axes, period)
        mesh = MeshArrays(points, simplices, facets, period=period).build(comm)
    else:
        lower, upper = blocks[comm.rank]
        block = _block(lower, upper, counts, size, mirrored_axes, period)
        mesh = pieced_mesh(comm, *block, {}, period)[0]
    name_tags(mesh, walls(dim, periodic_axes), {})
    return mesh


def _block(
    lower: np.ndarray,
    upper: np.ndarray,
    counts: np.ndarray,
    size: Sequence[float],
    mirrored_axes: Sequence[int],
    period: Period,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """The points, cells, shared vertices and tagged facets of the boxes from `lower` to `upper`."""
    dim, shape, repeats = len(counts), upper - lower + 1, period.lengths > 0
    nodes = lower + np.indices(shape).reshape(dim, -1).T
    firsts = np.flatnonzero((nodes < upper).all(axis=1))
    flips = (2 * nodes[firsts] >= counts) & np.isin(range(dim), mirrored_axes)
    kinds, kind_of_box = np.unique(flips @ 2 ** np.arange(dim), return_inverse=True)
    patterns = np.array([_flipped(_pattern(dim), kind >> np.arange(dim) & 1) for kind in kinds])
    offsets = np.ravel_multi_index(tuple(patterns.T), shape).T[kind_of_box]
    simplices = (firsts[:, None, None] + offsets).reshape(-1, dim + 1)
    rim = ((nodes == lower) | (nodes == upper)).any(axis=1)
    nodes = np.where(repeats, nodes % counts, nodes)
    numbers = np.ravel_multi_index(tuple(nodes.T), counts + 1)
    if period:
        numbers, kept, rows = np.unique(numbers, return_index=True, return_inverse=True)
        nodes, rim, simplices = nodes[kept], rim[kept], rows[simplices]
    axes = [np.linspace(0, length, count + 1) for length, count in zip(size, counts)]
    points = period.lower + np.column_stack([axis[index] for axis, index in zip(axes, nodes.T)])
    facets = {}
    for tag in range(2 * dim):
        axis, is_upper = divmod(tag, 2)
        if not repeats[axis]:
            on_side = (nodes[:, axis] == (counts[axis] if is_upper else 0))[simplices]
            touching = on_side.sum(axis=1) == dim
            facets[tag + 1] = simplices[touching][on_side[touching]].reshape(-1, dim)
    return points, simplices, np.where(rim, numbers, -1), facets


def _pattern(dim: int) -> np.ndarray:
    """The corners of the simplices in a unit box, turned as PETSc has them."""
    if dim == 2:
        return np.array(_TRIANGLES)
    paths = np.array(
        [np.cumsum([(0, 0, 0), *steps], 0) for steps in permutations(np.eye(3, dtype=int))]
    )
    right_handed = np.linalg.det(paths[:, 1:]) > 0
    paths[right_handed, :2] = paths[right_handed, 1::-1]
    return paths


def _flipped(pattern: np.ndarray, flips: np.ndarray) -> np.ndarray:
    """Mirrored along the axes where `flips` is 1, with its simplices turned as before."""
    flipped = pattern ^ flips
    return flipped[:, [1, 0, *range(2, len(flips) + 1)]] if flips.sum() % 2 else flipped


def _blocks(lower: np.ndarray, upper: np.ndarray, ranks: int) -> list[tuple[np.ndarray, ...]]:
    """Halve the longest side until each rank has a block."""
    if ranks == 1:
        return [(lower, upper)]
    longest, first = np.arange(len(lower)) == np.argmax(upper - lower), ranks // 2
    middle = lower + ((upper - lower) * first + ranks // 2) // ranks
    return _blocks(lower, np.where(longest, middle, upper), first) + _blocks(
        np.where(longest, middle, lower), upper, ranks - first
    )
