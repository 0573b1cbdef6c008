"""Changes that transport cannot make: inserting a piece of a phase, and removing one."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lemopt.core.parallel import joined, total
from lemopt.core.simplices import Simplices
from lemopt.geometry.stack import Stack


@dataclass(frozen=True, eq=False)
class Component:
    """A connected piece of one phase."""

    phase: int
    volume: float  # counted by vertices, so accurate to about a cell
    vertices: np.ndarray  # a vertex array of flags


def insert(stack: Stack, phase: int, level: np.ndarray) -> np.ndarray:
    """Return values in which `phase` also covers the set where `level` is negative."""
    values = stack.values.copy()
    values[:, phase] = np.minimum(values[:, phase], rivals(stack, phase) + level)
    return values


def remove(stack: Stack, component: Component) -> np.ndarray:
    """Return values in which the runners-up have taken the place of a component."""
    grid, phase = stack.grid, component.phase
    rest = (stack.lowest == phase) & ~component.vertices
    around = component.vertices | (grid.widened(component.vertices, 2) & ~grid.widened(rest))
    values = stack.values.copy()
    raised = np.maximum(values[:, phase], rivals(stack, phase) + 2 * grid.vertex_sizes)
    values[around, phase] = raised[around]
    return values


def components(stack: Stack) -> list[Component]:
    """Return the connected pieces of all phases, the smallest first."""
    grid = stack.grid
    starts, ends = grid.neighbourhood.starts, grid.neighbourhood.columns
    own = np.repeat(np.arange(len(grid.points), dtype=np.int32), np.diff(starts))
    # An edge between two phases becomes a loop, which links nothing.
    ends = np.where(stack.lowest.take(own) == stack.lowest.take(ends), ends, own)
    graph = sparse.csr_array((np.ones(len(ends)), ends, starts), grid.neighbourhood.shape)
    labels = grid.piece_names(graph)
    names, first, index = np.unique(labels[: grid.owned], return_index=True, return_inverse=True)
    sizes = np.bincount(index, grid.vertex_volumes[: grid.owned])
    table = joined(grid.comm, np.column_stack([names, stack.lowest[first], sizes]))
    found = []
    for name in np.unique(table[:, 0]):
        rows = table[table[:, 0] == name]
        found.append(Component(int(rows[0, 1]), float(rows[:, 2].sum()), labels == name))
    return sorted(found, key=lambda piece: (round(piece.volume / grid.volume, 12), piece.phase))


def ellipsoid(grid: Simplices, piece: Component) -> np.ndarray:
    """The level of a shape with the piece's centre and volume, and half its elongation."""
    centre, variances, axes = moments(grid, piece)
    stretch = variances**0.25 / np.prod(variances**0.25) ** (1 / grid.dim)
    offsets = grid.period.shortest(grid.points - centre) @ axes
    return np.linalg.norm(offsets / stretch, axis=1) - grid.ball_radius(piece.volume)


def moments(grid: Simplices, piece: Component) -> tuple[np.ndarray, ...]:
    """The centre, the variances along the principal axes in rising order, and those axes."""
    weights = (piece.vertices * grid.vertex_volumes)[: grid.owned] / piece.volume
    points = grid.points[: grid.owned]
    if grid.period:
        points = grid.period.near(points, grid.peak(1.0 * piece.vertices)[1])
    centre = total(grid.comm, weights @ points)
    offsets = points - centre
    second = total(grid.comm, (offsets.T * weights) @ offsets)
    return centre, *np.linalg.eigh(second + grid.spacing**2 * np.eye(grid.dim))


def rivals(stack: Stack, phase: int) -> np.ndarray:
    """The lowest of the other phases' functions."""
    return np.delete(stack.values, phase, axis=1).min(axis=1)
