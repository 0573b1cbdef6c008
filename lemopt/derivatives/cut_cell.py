"""Exact derivatives of what is evaluated on the fixed mesh, chained down to the velocity."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lemopt.core.pairs import ByPair
from lemopt.core.parallel import anywhere, total
from lemopt.core.sparse import Rows
from lemopt.geometry.stack import Pieces, Stack, measure
from lemopt.motion.rebuilding import has_junctions

# Takes cells, and a change of the fractions in each, to a row of changes of the residuals for each.
Jacobian = Callable[[np.ndarray, np.ndarray], np.ndarray]
# Takes a vertex array of velocities to this rank's share of a Hessian's product with it.
Hessian = Callable[[np.ndarray], np.ndarray]


def through_fractions(stack: Stack, sensitivity: np.ndarray) -> np.ndarray:
    """Turn ∂J/∂fractions, as (cells, phases), into ∂J/∂φ, in the shape of the stack's table."""
    pieces = stack.pieces
    first, second = (sensitivity[pieces.cells, phases] for phases in pieces.phases.T)
    return through_pieces(stack, (first - second) / stack.grid.volumes[pieces.cells])


def through_pieces(stack: Stack, gains: np.ndarray) -> np.ndarray:
    """∂J/∂φ, if J gains so much for each volume that a piece's first phase takes from its second.

    Raising φ_l by δ moves its interface with k into phase l by δ/|∇(φ_k − φ_l)|.
    """
    grid, sloped = stack.grid, stack.pieces.slopes > 0
    pieces, result = stack.pieces[sloped], np.zeros(stack.table.shape)
    first, second = pieces.columns.T
    loads = (gains[sloped] * pieces.measures / pieces.slopes)[:, None] * pieces.corners.mean(axis=1)
    _add_difference(result, grid.cells[pieces.cells], second, first, loads)
    return grid.halo.combine(result)


def off_kinks(stack: Stack) -> Stack:
    """The interface measure has kinks where an interface meets a vertex, or a junction a facet."""
    offsets = 1e3 * stack.tolerances.max() * np.arange(stack.width) ** 1.5
    near = stack.margins[stack.grid.vertices_of(stack.cut_cells)] <= 2 * offsets[-1]
    if anywhere(stack.grid.comm, near.sum(axis=1) > 1) or has_junctions(stack):
        return stack.with_table(stack.table + offsets)
    return stack


def of_interface_measure(stack: Stack, tensions: ByPair) -> np.ndarray:
    """Return ∂/∂φ of Σ tension × interface measure, for a stack that is off its kinks.

    A flat piece changes its size through its ridges alone. Each ridge stays on the piece's plane
    and on the facet, or the rival's plane, that bounds it, which gives its speed within the piece.
    """
    grid, pieces = stack.grid, stack.pieces[stack.pieces.slopes > 0]
    result = np.zeros(stack.table.shape)
    for ridge in range(grid.dim):
        part = pieces[pieces.ridges[:, ridge] >= 0]
        (first, second), bound = part.columns.T, part.ridges[:, ridge]
        by_rival = np.flatnonzero(bound > grid.dim)
        rival = np.where(bound > grid.dim, bound - grid.dim - 1, first)
        outward = -grid.gradients[part.cells, np.minimum(bound, grid.dim)]
        outward[by_rival] = stack.rises(part.cells[by_rival], first[by_rival], rival[by_rival])
        across = np.einsum("px,px->p", outward, part.normals)
        along = np.linalg.norm(outward - across[:, None] * part.normals, axis=1)
        size = tensions(part.phases) * measure(np.delete(part.points, ridge, axis=1))
        weights = np.divide(size, along, out=np.zeros(len(size)), where=along > 0)
        loads = weights[:, None] * np.delete(part.corners, ridge, axis=1).mean(axis=1)
        vertices = grid.cells[part.cells]
        _add_difference(result, *(each[by_rival] for each in (vertices, rival, first, loads)))
        _add_difference(result, vertices, first, second, loads * (across / part.slopes)[:, None])
    return grid.halo.combine(result)


def of_wetted_area(stack: Stack, phase: int, sides: np.ndarray) -> np.ndarray:
    """∂/∂φ of a phase's share of the flagged sides of the cells, for a stack off its kinks."""
    grid, pieces = stack.grid, stack.pieces[stack.pieces.slopes > 0]
    result = np.zeros(stack.table.shape)
    for ridge in range(grid.dim):
        bound = pieces.ridges[:, ridge]
        is_on_side = (bound >= 0) & (bound <= grid.dim)
        part = pieces[is_on_side & sides[pieces.cells, bound * is_on_side]]
        inward = grid.gradients[part.cells, part.ridges[:, ridge]]
        cosines = np.einsum("px,px->p", inward, part.normals) / np.linalg.norm(inward, axis=1)
        along = part.slopes * np.sqrt(np.maximum(1 - cosines**2, 1e-12))  # the slope in the wall
        size = (part.phases == phase) @ [1, -1] * measure(np.delete(part.points, ridge, axis=1))
        loads = (size / along)[:, None] * np.delete(part.corners, ridge, axis=1).mean(axis=1)
        first, second = part.columns.T
        _add_difference(result, grid.cells[part.cells], second, first, loads)
    return grid.halo.combine(result)


def through_transport(stack: Stack, by_values: np.ndarray) -> np.ndarray:
    """Turn ∂J/∂φ into the derivative with respect to the velocity, by δφ = −θ·∇φ."""
    result = np.zeros_like(stack.grid.points)
    rows, columns = np.nonzero(by_values[:, 1:])
    terms = stack.gradient[rows, :, columns] * by_values[rows, columns + 1, None]
    for axis, term in enumerate(terms.T):
        result[:, axis] -= np.bincount(rows, term, len(result))
    return result


def from_velocities(stack: Stack, derivative: np.ndarray) -> np.ndarray:
    """The inverse of `through_transport`, for the functions that define the interfaces.

    Where more than d + 1 phases share a vertex, it is the least ∂J/∂φ with that derivative.
    """
    grid, pieces, present = stack.grid, stack.pieces, np.zeros(stack.table.shape)
    present[grid.cells[pieces.cells][:, :, None], pieces.columns[:, None]] = 1
    rows = np.flatnonzero(grid.halo.combine(present).any(axis=1))
    is_present = present[rows, None] > 0
    gradients = np.insert(stack.gradient[rows], 0, 0, axis=2)
    means = gradients.mean(axis=2, keepdims=True, where=is_present)
    inverses = np.linalg.pinv((gradients - means) * is_present, rcond=1e-6)
    result = np.zeros(stack.table.shape)
    result[rows] = -np.einsum("vkx,vx->vk", inverses, derivative[rows])
    return result


def gauss_newton_hessian(stack: Stack, jacobian: Jacobian) -> Hessian:
    """RᵀR, where R takes a velocity to the change of the residuals."""
    pieces, sweep = _swept_fractions(stack)
    gaining, losing = np.eye(stack.count)[pieces.phases.T]
    rows = jacobian(pieces.cells, gaining - losing)
    forth, back = Rows(sweep), Rows(sweep.T)

    def multiply(velocity: np.ndarray) -> np.ndarray:
        change = total(stack.grid.comm, (forth @ velocity.ravel()) @ rows)
        return (back @ (rows @ change)).reshape(velocity.shape)

    return multiply


def _swept_fractions(stack: Stack) -> tuple[Pieces, sparse.csr_array]:
    """Return the pieces, and the matrix from a velocity to their first phases' gains."""
    grid, pieces = stack.grid, stack.pieces[stack.pieces.slopes > 0]
    vertices = grid.cells[pieces.cells]
    gradients = np.insert(stack.gradient[vertices], 0, 0, axis=3)
    first, second = np.eye(stack.width)[pieces.columns.T]
    speeds = np.einsum("pvxk,pk->pvx", gradients, first - second)
    shares = pieces.measures / (pieces.slopes * grid.volumes[pieces.cells])
    return pieces, on_velocities(
        stack, pieces, speeds * (shares[:, None] * pieces.corners.mean(axis=1))[:, :, None]
    )


def on_velocities(stack: Stack, pieces: Pieces, rows: np.ndarray) -> sparse.csr_array:
    """Make a matrix on flattened vertex arrays from rows as (pieces, cell corners, d)."""
    grid = stack.grid
    columns = grid.dim * grid.cells[pieces.cells][:, :, None] + np.arange(grid.dim)
    starts = np.arange(len(rows) + 1) * grid.dim * (grid.dim + 1)
    return sparse.csr_array((rows.ravel(), columns.ravel(), starts), (len(rows), grid.points.size))


def _add_difference(
    result: np.ndarray, vertices: np.ndarray, plus: np.ndarray, minus: np.ndarray, loads: np.ndarray
) -> None:
    for phases, signed in ((plus, loads), (minus, -loads)):  # numpy is quick on one axis only
        entries = vertices * result.shape[1] + phases[:, None]
        np.add.at(result.reshape(-1), entries.ravel(), signed.ravel())
