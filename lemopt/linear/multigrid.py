"""Options for PETSc's algebraic multigrid. Each set gives way if the user has tuned its part."""

from collections.abc import Iterable
from typing import Any

# Scaled by their rows' sums, the eigenvalues are at most 1. PETSc's estimate can miss those of a
# fitted mesh's slivers, which makes the preconditioner indefinite.
SMOOTHER = {
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
    "mg_levels_ksp_chebyshev_eigenvalues": "0.1,1",
}
# For elasticity in 3D, smoothing the aggregates takes longer than the solve. Without it a V-cycle
# would lose with each level, but a W-cycle needs as few iterations.
PLAIN_AGGREGATION = {
    "pc_gamg_agg_nsmooths": 0,
    "pc_mg_cycle_type": "w",
    "pc_gamg_threshold": 0.01,  # so that no aggregate joins a solid to a void
    "pc_gamg_coarse_eq_limit": 2000,
}


def definite_smoother(given: Iterable[str]) -> dict[str, Any]:
    return {} if any(key.startswith(("mg_levels", "mg_fine")) for key in given) else SMOOTHER


def solid_aggregation(given: Iterable[str]) -> dict[str, Any]:
    tuned = any(key.startswith(("pc_mg_", "pc_gamg_")) for key in given)
    return {} if tuned else PLAIN_AGGREGATION
