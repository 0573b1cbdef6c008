"""Mending details that the mesh cannot resolve: films, point contacts and cracks.

A mixed cell carries load across a film of void, and the real part does not. Linear elements carry
it through a point. No element sees the stress at the tip of a crack that is thinner than itself.
"""

import numpy as np
from mpi4py import MPI

from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.geometry.stack import Stack
from lemopt.motion import topology
from lemopt.motion.redistancing import phase_distances

NECK = 0.5  # in cells: the least width of a contact


def resolved(stack: Stack) -> Stack:
    """The same object if it has no such details."""
    return without_pinches(without_films(stack))


def without_films(stack: Stack) -> Stack:
    """The phases on either side of a film meet in its middle.

    Where three phases are near a vertex, one is a film unless it prevails around that vertex or a
    neighbour. Between two others, that takes a thickness of a little over half a cell.
    """
    grid = stack.grid
    if stack.count < 3:
        return stack
    shares = grid.vertex_means(stack.fractions)
    near, prevails = shares > 1e-9, shares >= shares.max(axis=1, keepdims=True)
    is_film = near & ~grid.widened(prevails) & (near.sum(axis=1, keepdims=True) > 2)
    if not anywhere(grid.comm, is_film):
        return stack
    highest = np.where(near & ~is_film, stack.values, -np.inf).max(axis=1, keepdims=True)
    above = np.maximum(stack.values, highest + grid.vertex_sizes[:, None] / 2)
    return stack.with_values(np.where(is_film, above, stack.values))


def without_cracks(stack: Stack) -> Stack:
    """Remove each piece that is nowhere a cell wide, such as a hole that has nearly closed."""
    grid = stack.grid
    depths = np.sort(phase_distances(stack), axis=1)[:, 1]
    is_wide = 2 * depths >= grid.vertex_sizes
    for piece in topology.components(stack):
        if not anywhere(grid.comm, is_wide & piece.vertices):
            stack = stack.with_values(topology.remove(stack, piece))
    return stack


def without_pinches(stack: Stack) -> Stack:
    """Push each phase back where it closes in on a vertex from opposite sides."""
    stack = stack.unshared
    lacking = np.maximum(_least_margins(stack) - stack.margins, 0)
    if not anywhere(stack.grid.comm, lacking):
        return stack
    return stack.with_values(stack.values + lacking)


def _least_margins(stack: Stack) -> np.ndarray:
    """The heights above the envelope that leave a neck at each pinched vertex; 0 at the others."""
    grid, pieces = stack.grid, stack.pieces[stack.pieces.slopes > 0]
    corners, margins = grid.cells[pieces.cells], np.zeros(stack.values.shape)
    heights = np.einsum(
        "pvx,px->pv", grid.corners(pieces.cells) - pieces.points[:, :1], pieces.normals
    )
    for phase in range(stack.count):
        outward = (pieces.phases == phase) @ [1.0, -1.0]
        normals = outward[:, None] * pieces.normals
        terms = np.column_stack([outward**2, outward**2 / pieces.slopes, normals])
        facing = (outward[:, None] * heights >= 0) * pieces.measures[:, None]
        sums = np.zeros((len(grid.points), terms.shape[1]))
        np.add.at(sums, corners, facing[:, :, None] * terms[:, None])
        measures, flatness, *normal = grid.halo.combine(sums).T
        outside = stack.lowest != phase
        opposed = outside & _joins(grid, outside) & (np.linalg.norm(normal, axis=0) < measures / 2)
        slopes = measures / np.where(opposed, flatness, np.inf)
        margins[:, phase] = NECK / 2 * grid.vertex_sizes * slopes
    return margins


def _joins(grid: Simplices, flags: np.ndarray) -> np.ndarray:
    """Tell at each vertex whether two or more of its neighbours are flagged. A tip has one."""
    starts, ends = grid.adjacency.nonzero()
    linked = flags[ends] & (starts != ends)
    lowest = np.full((len(flags), 2), np.inf)
    np.minimum.at(lowest, starts[linked], grid.numbers[ends[linked], None] * [1.0, -1.0])
    return grid.halo.combine(lowest, MPI.MIN).sum(axis=1) < 0  # the least number is not the most
