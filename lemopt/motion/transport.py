"""The lower envelope equation ∂φ/∂t + θ·∇φ = 0, with one linear operator for all functions."""

from math import ceil

import numpy as np

from lemopt.errors import InputError
from lemopt.core.parallel import anywhere, joined, largest
from lemopt.core.recovery import Recovery
from lemopt.geometry.stack import Stack

COURANT = 1.2  # in cell heights a substep
MAX_SUBSTEPS = 1_000_000
BAND_PADDING, BAND_TAPER, BAND_RIM = 4, 4, 2  # in layers of cells


def transport(stack: Stack, displacement: np.ndarray, narrow_band: bool = False) -> np.ndarray:
    """Return the stack's values after unit time with the velocity `displacement`.

    Each substep is the fourth-order Taylor polynomial of exp(−θ·∇) and a filter against
    sawteeth. The filter's strength is the squared Courant number, so to first order the change
    is exactly −θ·∇φ with the recovered gradient.
    """
    grid = stack.grid
    courant = np.sqrt(np.einsum("vx,vx->v", displacement, displacement)) / grid.vertex_heights
    travel = largest(grid.comm, courant)
    if not travel < COURANT * MAX_SUBSTEPS:
        raise InputError(
            f"Velocity × time crosses {travel:.3g} cells. Check both for NaN and for their units."
        )
    substeps = ceil(travel / COURANT)
    if substeps == 0:
        return stack.values
    recovery = Recovery.of(grid)
    rows: slice | np.ndarray = slice(None)
    if narrow_band:
        weights = _band_weights(stack, travel)
        rows = np.flatnonzero(grid.widened(weights > 0, BAND_RIM))
        displacement, courant = displacement * weights[:, None], courant * weights
        recovery = recovery.restricted(rows)
    step = displacement[rows] / substeps
    inflow, slopes, shear = _inflow(stack, displacement / substeps, substeps, rows)
    courant = courant[rows] / substeps
    strength = (courant / (grid.dim + 1)) ** 2
    # Extrapolation amplifies a sawtooth at first order, so there the filter must match it.
    away = inflow[~grid.vertices_of(stack.cut_cells)[rows][inflow]]
    strength[away] = np.minimum(courant[away], 1.8 / (grid.dim + 1) ** 2)
    damping = (strength * grid.vertex_heights[rows] ** 2)[:, None]
    moved = np.ascontiguousarray(stack.values[rows, 1:])
    for _ in range(substeps):
        term, slope_term = moved, slopes
        for order in range(1, 5):
            term = np.einsum("vx,vxk->vk", step, recovery.gradient(term)) / -order
            term[inflow] = np.einsum("vx,vxk->vk", step[inflow], slope_term) / -order
            slope_term = shear @ slope_term / -order
            moved, slopes = moved + term, slopes + slope_term
        moved -= damping * recovery.roughness(moved)
    values = stack.values.copy()
    values[rows, 1:] = moved
    return values


def _band_weights(stack: Stack, travel: float) -> np.ndarray:
    """One as far as the interfaces can get, then tapering to zero."""
    grid = stack.grid
    band = grid.widened(grid.vertices_of(stack.cut_cells), ceil(travel) + BAND_PADDING)
    weights = np.zeros(len(band))
    for _ in range(BAND_TAPER):
        weights += band / BAND_TAPER
        band = grid.widened(band)
    return weights


def _inflow(
    stack: Stack, step: np.ndarray, substeps: int, rows: slice | np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows where the flow enters, with ∇φ and ∇θ there.

    What enters is the affine continuation of the stack, so an interface that meets the boundary
    goes straight on. Values are held where that would let in a phase that is not at the boundary.
    """
    grid = stack.grid
    entering = np.einsum("vx,vx->v", step, grid.boundary_normals) < 0
    inflow = np.flatnonzero(entering[rows])
    vertices = np.arange(len(entering))[rows][inflow]
    pieces = stack.pieces
    at_boundary = pieces.phases[grid.on_boundary[grid.cells[pieces.cells]].any(axis=1)]
    admitted = np.unique(joined(grid.comm, at_boundary))
    if not (len(admitted) and anywhere(grid.comm, entering)):
        held = np.zeros((len(inflow), grid.dim, stack.count - 1))
        return inflow, held, np.zeros((len(inflow), grid.dim, grid.dim))
    slopes = stack.gradient[vertices]
    ends = stack.values[vertices]
    ends[:, 1:] -= substeps * np.einsum("vx,vxk->vk", step[vertices], slopes)
    slopes[~np.isin(ends.argmin(axis=1), admitted)] = 0
    return inflow, slopes, Recovery.of(grid).gradient(step)[vertices]
