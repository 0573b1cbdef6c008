"""Rescaling a stack so that its differences are distances, with the interfaces left in place."""

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.pairs import ByPair
from lemopt.core.parallel import total
from lemopt.geometry.stack import Stack
from lemopt.motion.renewal import discs_of, renewed

# Distances level off at this share of the domain's length. More serves longer steps, and costs a
# wider search.
REACH = 0.25
# In cells from a junction: functions are only rescaled within the core, and turn into distances
# over the blend. Narrower ones would move junctions, and wider ones leave more of the distortion.
JUNCTION_CORE, JUNCTION_BLEND = 3.0, 4.0
PINNING_SWEEPS = 4  # each costs a pass over the interfaces, and leaves less of their drift
SLACK = 0.05  # slopes this close to one are left alone, so repeating changes nothing


def distortion(stack: Stack, wanted: ByPair | None = None) -> float:
    """The root mean square of log |∇(φ_k − φ_l)| over the interfaces; zero for distances."""
    weights, logs = _log_slopes(stack)
    if wanted:
        logs = logs - np.log(wanted(stack.pieces.phases))
    squares, measure = total(stack.grid.comm, np.array([weights @ logs**2, weights.sum()]))
    return float(np.sqrt(squares / measure)) if measure else 0.0


def redistanced(stack: Stack) -> Stack:
    """Return a stack whose heights above the envelope are the distances to the phases.

    Distances have kinks at junctions, and their interpolant has other zeros. So in cut cells and
    around junctions all functions are divided by one smooth positive factor instead.
    """
    grid = stack.grid
    if stack.is_shared:
        return renewed(stack.with_table(_pinned(stack, rescaled(stack))), exactly=True)
    distances = phase_distances(stack)
    keep = np.zeros(distances.shape)
    if stack.count > 2:
        third = np.partition(distances, 2, axis=1)[:, 2]
        near = np.minimum(grid.vertex_sizes, REACH * grid.length / (JUNCTION_CORE + JUNCTION_BLEND))
        # A function is near a junction where both its own phase and a third one are near.
        cells_away = np.maximum(distances, third[:, None]) / near[:, None]
        keep = np.clip(1 - (cells_away - JUNCTION_CORE) / JUNCTION_BLEND, 0, 1)
    present = np.zeros(distances.shape)
    pieces = stack.pieces
    present[grid.cells[pieces.cells][:, :, None], pieces.columns[:, None, :]] = 1
    keep[grid.halo.combine(present) > 0] = 1
    return stack.with_values(_pinned(stack, keep * rescaled(stack) + (1 - keep) * distances))


def rescaled(stack: Stack) -> np.ndarray:
    """The heights above the envelope over one smooth factor, with slopes near one at interfaces."""
    return stack.margins * np.exp(-_smooth_log_slope(stack))[:, None]


def _pinned(stack: Stack, values: np.ndarray) -> np.ndarray:
    """Undo the O(h²) drift of the interfaces, by making `values` tie on the old ones again."""
    grid, pieces = stack.grid, stack.pieces
    index = (grid.cells[pieces.cells][:, :, None], pieces.columns[:, None, :])
    # Exact integrals over the pieces do not depend on how a polygon was cut into triangles.
    quadrature = (1 + np.eye(grid.dim)) / (grid.dim * (grid.dim + 1))
    mass = (
        pieces.measures[:, None, None]
        * pieces.corners.transpose(0, 2, 1)
        @ quadrature
        @ pieces.corners
    )
    weights = np.zeros(values.shape)
    np.add.at(weights, index, mass.sum(axis=2, keepdims=True))
    # The floor keeps vertices that an interface barely touches from depending on rounding.
    weights = grid.halo.combine(weights) + 1e-6 * grid.spacing ** (grid.dim - 1)
    for _ in range(PINNING_SWEEPS):
        correction = np.zeros(values.shape)
        np.add.at(correction, index, mass @ values[index] @ [[0.5, -0.5], [-0.5, 0.5]])
        values = values - grid.halo.combine(correction) / weights
    return values


def phase_distances(stack: Stack) -> np.ndarray:
    """The distance from each vertex to each phase, up to the reach."""
    grid = stack.grid
    reach = max(REACH * grid.length, 3 * grid.spacing)
    pairs, centres, normals, radii = discs_of(stack)
    distances = np.full(stack.values.shape, reach)
    for phase in range(stack.count):
        inside = stack.lowest == phase
        distances[inside, phase] = 0
        bounding = np.flatnonzero((pairs == phase).any(axis=1))
        if not len(bounding):
            continue
        outside = np.flatnonzero(~inside)
        tree = Neighbours(centres[bounding], grid.period)
        nearest = tree.nearest(grid.points[outside], 4, within=reach + radii.max())[1]
        found = nearest[:, 0] < len(bounding)
        outside, nearest = outside[found], nearest[found]
        discs = bounding[np.where(nearest < len(bounding), nearest, nearest[:, :1])]
        offsets = grid.period.shortest(grid.points[outside, None] - centres[discs])
        height = np.einsum("vnx,vnx->vn", offsets, normals[discs])
        along = np.sqrt(np.maximum(np.einsum("vnx,vnx->vn", offsets, offsets) - height**2, 0))
        gaps = np.hypot(height, np.maximum(along - radii[discs], 0))
        distances[outside, phase] = np.minimum(gaps.min(axis=1), reach)
    return distances


def _log_slopes(stack: Stack) -> tuple[np.ndarray, np.ndarray]:
    pieces = stack.pieces
    sloped = pieces.slopes > 0
    return pieces.measures * sloped, np.log(np.where(sloped, pieces.slopes, 1))


def _smooth_log_slope(stack: Stack) -> np.ndarray:
    """The mean log slope of the interfaces near each vertex, less the slack."""
    grid = stack.grid
    weights, logs = _log_slopes(stack)
    sums = np.zeros((len(grid.points), 2))
    terms = np.column_stack([weights, weights * logs])
    np.add.at(sums, grid.cells[stack.pieces.cells], terms[:, None])
    sums = grid.halo.combine(sums)
    for _ in range(int(2 * (JUNCTION_CORE + JUNCTION_BLEND))):
        sums = grid.neighbour_sums(sums)
    mean = np.divide(sums[:, 1], sums[:, 0], out=np.zeros(len(sums)), where=sums[:, 0] > 0)
    return mean - np.clip(mean, -SLACK, SLACK)
