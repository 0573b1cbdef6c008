"""Whether a linear solve left a residual that neither its tolerance nor rounding explains."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from lemopt.core.parallel import total
from lemopt.errors import SolveError

SMALL_RESIDUAL = 1e-5  # of the load; a smaller one is never an error
AT_ABSOLUTE_TOLERANCE = 1e-3  # the same, where ksp_atol ended the iteration
ROUNDING = 1e-13  # of ‖A‖ ‖x‖, which at high contrasts is far larger than the load
UNBALANCED = 0.1  # of the gross load; a singular matrix leaves more, with an x that excuses it
LOOSE = 1e-6  # a ksp_rtol above this is the user's choice of a rough solution
SINGULAR = (
    "The matrix is singular or nearly so. Check that every part of the mesh is held, and lower the "
    "contrast between the phases."
)


def require_small_residuals(
    comm: MPI.Comm,
    ksp: PETSc.KSP,
    rtol: float,
    loads: np.ndarray,
    solutions: np.ndarray,
    residuals: np.ndarray,
) -> None:
    """Judge each column, after a solve that PETSc accepted. `rtol` is the one asked for, or 0.

    PETSc tests no residual at all in some methods, and a preconditioned one in most others.
    """
    sums = [np.einsum("rc,rc->c", part, part) for part in (loads, solutions, residuals)]
    load, solution, residual = np.sqrt(total(comm, np.array(sums)))
    reasons, reason = PETSc.KSP.ConvergedReason, ksp.getConvergedReason()
    least = AT_ABSOLUTE_TOLERANCE if reason == reasons.CONVERGED_ATOL else SMALL_RESIDUAL
    plain = max(least, rtol) * load
    if np.all(residual <= plain):
        return
    # A preconditioned residual measures the error in x, which A can magnify.
    tested = rtol if reason == reasons.CONVERGED_RTOL else 0.0
    matrix = ksp.getOperators()[0]
    magnified = max(ROUNDING, 10 * tested) * matrix.norm(PETSc.NormType.INFINITY) * solution
    large = residual > plain + magnified
    if tested <= LOOSE:
        unbalanced = _unbalanced(comm, loads, residuals)
        if tested:  # in a very stiff phase, an error too small to matter leaves a large residual
            diagonal = matrix.getDiagonal()
            scales = np.abs(diagonal.array_r)[:, None]
            diagonal.destroy()
            unbalanced &= _unbalanced(comm, loads / scales, residuals / scales)
        large |= unbalanced & (residual > plain)
    if np.any(large):
        share = np.max(residual[large] / np.maximum(load[large], 1e-300))
        raise SolveError(
            f"A linear solve left a residual of {share:.2g} times its load, with ksp_type "
            f"{ksp.getType()} and pc_type {ksp.pc.getType()}. {_mend(ksp)}"
        )


def _unbalanced(comm: MPI.Comm, loads: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    gross = total(comm, np.abs(loads).sum(axis=0))
    return np.sqrt(total(comm, (residuals**2).sum(axis=0))) > UNBALANCED * gross


def _mend(ksp: PETSc.KSP) -> str:
    reasons, reason = PETSc.KSP.ConvergedReason, ksp.getConvergedReason()
    if ksp.pc.getType() in ("lu", "cholesky"):
        return SINGULAR
    if reason == reasons.CONVERGED_ATOL:
        return "Lower ksp_atol, or remove it: its meaning depends on the units."
    if reason == reasons.CONVERGED_RTOL:
        return 'Lower ksp_rtol, or use pc_type = "lu".'
    return (
        'Nothing tested its convergence. Use pc_type = "lu", or a ksp_type such as "cg" with the '
        "default ksp_norm_type and ksp_convergence_test."
    )
