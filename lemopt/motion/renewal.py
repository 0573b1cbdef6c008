"""Stacks that hold the distances to the phases within a few cells of each, for any number."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from lemopt.core.kernels import kernel
from lemopt.core.pairs import ByPair
from lemopt.core.parallel import joined, largest
from lemopt.core.sampling import Samples, at_vertices_of
from lemopt.core.simplices import Simplices
from lemopt.geometry.cutting import claimants
from lemopt.geometry.sharing import BAND, Entries, packed
from lemopt.geometry.stack import Stack


class Discs(NamedTuple):
    """Each stands for the polygon of one interface in one cell. In 2D it is that segment."""

    pairs: np.ndarray
    centres: np.ndarray
    normals: np.ndarray
    radii: np.ndarray


def discs_of(stack: Stack) -> Discs:
    """Those of all ranks."""
    return Discs(*(joined(stack.grid.comm, part) for part in own_discs(stack)[0]))


def own_discs(stack: Stack) -> tuple[Discs, np.ndarray]:
    """This rank's, and the disc of each piece, which is −1 for one of no size."""
    grid = stack.grid
    has_size = stack.pieces.measures > 1e-9 * grid.spacing ** (grid.dim - 1)
    pieces, of_pieces = stack.pieces[has_size], np.full(len(has_size), -1)
    keys = pieces.cells * stack.width**2 + pieces.columns @ [stack.width, 1]
    _, first, polygon = np.unique(keys, return_index=True, return_inverse=True)
    sizes, of_pieces[has_size] = np.bincount(polygon, pieces.measures), polygon
    moments = pieces.points.mean(axis=1) * pieces.measures[:, None]
    centres = np.column_stack([np.bincount(polygon, axis) / sizes for axis in moments.T])
    radii = sizes / 2 if grid.dim == 2 else np.sqrt(sizes)
    return Discs(pieces.phases[first], centres, pieces.normals[first], radii), of_pieces


def renewed(stack: Stack, exactly: bool = False, slopes: ByPair | None = None) -> Stack:
    """Interfaces move by O(h²), unless `exactly` keeps the values that define them.

    `slopes` are the wanted |∇(φ_k − φ_l)|, which are at most 1.
    """
    grid, pieces = stack.grid, stack.pieces
    entries = _distances(grid, stack.lowest, discs_of(stack), slopes)
    if exactly:
        present = np.zeros(stack.table.shape)
        present[grid.cells[pieces.cells][:, :, None], pieces.columns[:, None]] = (
            1 + pieces.phases[:, None]
        )
        places = np.nonzero(grid.halo.combine(present, MPI.MAX))
        kept = Entries(places[0], present[places].astype(int) - 1, stack.margins[places])
        entries = Entries.of([entries, kept])  # of which the later ones count
    return packed(grid, stack.count, entries, BAND * grid.longest_edges)


def transferred(stack: Stack, grid: Simplices) -> Stack:
    """Interpolate onto another mesh. On a coarser one, shared columns would need wider bands."""
    if not stack.is_shared:
        values = at_vertices_of(grid, stack.grid, lambda samples: samples(stack.table))
        return Stack(grid, grid.with_halo(values))
    if grid.spacing > stack.grid.spacing:
        own = grid.with_halo(1.0 * at_vertices_of(grid, stack.grid, stack.phases_at))
        entries = _distances(grid, own.astype(np.int64), discs_of(stack), None)
        return packed(grid, stack.count, entries, BAND * grid.longest_edges)

    def read(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
        return samples(stack.table), samples.least(stack.claims)

    table, claims = map(grid.with_halo, at_vertices_of(grid, stack.grid, read))
    return Stack(grid, table, claimants(claims), stack.count)


def _distances(grid: Simplices, own: np.ndarray, discs: Discs, slopes: ByPair | None) -> Entries:
    """From each vertex, which lies in the phase `own`, to the phases near it."""
    reaches = BAND * grid.longest_edges
    widest = largest(grid.comm, reaches)
    if not len(own):
        return Entries(own, own, reaches)
    lower, upper = grid.points.min(axis=0) - widest, grid.points.max(axis=0) + widest
    rows, centres = _within(grid, discs.centres, lower, upper)
    side = max(np.median(reaches) / 3, (np.prod(upper - lower) / len(own)) ** (1 / grid.dim))
    bins = np.append((upper - lower) // side + 1, 1)[:3].astype(np.int64)
    places = ((centres - lower) // side).astype(int)
    keys = np.ravel_multi_index(places.T, bins[: grid.dim], "clip", "F")
    order = np.argsort(keys, kind="stable")
    rows, starts = rows[order], np.append(0, np.cumsum(np.bincount(keys, minlength=bins.prod())))
    pairs, table, points = discs.pairs[rows], np.zeros((len(rows), 8)), np.zeros((len(own), 3))
    table[:, : grid.dim], table[:, 3 : 3 + grid.dim] = centres[order] - lower, discs.normals[rows]
    table[:, 6], table[:, 7] = discs.radii[rows], slopes(pairs) if slopes else 1
    points[:, : grid.dim] = grid.points - lower
    find, capacity = (
        kernel("motion/renewal.c", "near_phases"),
        (3 if grid.dim == 2 else 16) * len(own),
    )
    size = max(own.max(), pairs.max(initial=0)) + 1
    room = np.full(size, np.inf), np.empty(size), np.empty(size, np.int64)
    while True:
        found = np.empty(capacity, np.int64), np.empty(capacity, np.int64), np.empty(capacity)
        count = find(
            len(own),
            points,
            own,
            reaches,
            table,
            pairs,
            bins,
            starts,
            side,
            *room,
            capacity,
            *found,
        )
        if count <= capacity:
            return Entries(*(column[:count] for column in found))
        capacity = count


def _within(
    grid: Simplices, points: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points and their periodic images that lie in a box: their rows, and their places."""
    rows = np.arange(len(points))
    for axis, length in enumerate(grid.period.lengths):
        parts = []
        for shift in (0, -length, length) if length else (0,):
            moved = points[:, axis] + shift
            inside = (lower[axis] <= moved) & (moved <= upper[axis])
            parts.append((rows[inside], points[inside] + shift * np.eye(grid.dim)[axis]))
        rows, points = map(np.concatenate, zip(*parts))
    return rows, points
