"""The lower envelope equation ∂φ/∂t + θ·∇φ = 0, with one linear operator for all functions."""

from math import ceil

import numpy as np
from mpi4py import MPI

from lemopt.core.parallel import largest
from lemopt.core.recovery import Recovery
from lemopt.core.sparse import along
from lemopt.errors import InputError
from lemopt.geometry.cutting import claimants, claims
from lemopt.geometry.stack import Stack
from lemopt.motion.inflow import Inflow

COURANT = 1.2  # in cell heights a substep; more saves substeps, until they become unstable
SHORT = 0.3  # a step of fewer cell heights is taken at second order, for half of the work
MAX_SUBSTEPS = 1_000_000
# In layers of cells: the band moves fully beyond the interfaces' reach, then less and less, and
# then not at all. A wider band costs time, and the edge of a narrower one disturbs the interfaces.
BAND_PADDING, BAND_TAPER, BAND_RIM = 4, 4, 2


def transport(stack: Stack, displacement: np.ndarray, narrow_band: bool = False) -> Stack:
    """Return the stack after unit time with the velocity `displacement`.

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
        return stack
    recovery = Recovery.of(grid)
    rows: slice | np.ndarray = slice(None)
    if narrow_band := narrow_band and not stack.is_shared:  # which has little but bands
        weights = _band_weights(stack, travel)
        rows = np.flatnonzero(grid.widened(weights > 0, BAND_RIM))
        displacement, courant = displacement * weights[:, None], courant * weights
        recovery = recovery.restricted(rows)
    inflow = Inflow(stack, displacement, rows)
    step, shear, slopes = inflow.velocity / substeps, inflow.shear / substeps, inflow.slopes
    courant, squares = courant[rows, None] / substeps, grid.vertex_heights[rows, None] ** 2
    damping = (courant / (grid.dim + 1)) ** 2 * squares
    damping[inflow.rows] = 0
    moved, labels = np.array(stack.table[rows, 1:], order="C"), None
    known = None if narrow_band else stack.gradient  # which saves the first recovery
    degree = 2 if travel < SHORT else 4
    for _ in range(substeps):
        if stack.is_shared:
            labels = _widened_labels(stack, moved, stack.labels if labels is None else labels)
        term, slope_term = moved, slopes
        for order in range(1, degree + 1):
            gradient = recovery.gradient(term) if known is None else known
            term, known = along(step, gradient, -1 / order), None
            if len(inflow.rows):
                term[inflow.rows] = along(step[inflow.rows], slope_term, -1 / order)
                slope_term = shear @ slope_term / -order
                slopes = slopes + slope_term
            moved += term
        moved -= damping * recovery.roughness(moved)
    table = stack.table.copy()
    table[rows, 1:] = moved
    return stack.with_table(table, labels)


def _widened_labels(stack: Stack, moved: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each entry takes its lowest neighbour's label, so the labels keep ahead of their phases."""
    nearby = stack.grid.neighbourhood.least(claims(moved, labels, stack.size))
    return claimants(stack.grid.halo.combine(nearby, MPI.MIN))


def _band_weights(stack: Stack, travel: float) -> np.ndarray:
    """One as far as the interfaces can get, then tapering to zero."""
    grid = stack.grid
    band = grid.widened(grid.vertices_of(stack.cut_cells), ceil(travel) + BAND_PADDING)
    weights = np.zeros(len(band))
    for _ in range(BAND_TAPER):
        weights += band / BAND_TAPER
        band = grid.widened(band)
    return weights
