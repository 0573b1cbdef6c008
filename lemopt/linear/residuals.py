"""Whether a linear solve left a residual that neither its tolerance nor rounding explains."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from lemopt.core.parallel import total
from lemopt.errors import SolveError, warn

SMALL_RESIDUAL = 1e-5  # of the load; a smaller one is never an error
AT_ABSOLUTE_TOLERANCE = 1e-3  # the same, where ksp_atol ended the iteration
ROUNDING = 1e-13  # of ‖A‖ ‖x‖, which at high contrasts is far larger than the load
UNBALANCED = 0.1  # of the sum of the loads' sizes; a singular matrix leaves a larger residual
UNCERTAIN = 0.02  # of the solution; if the matrix is singular, refinement changes it by more
LOOSE = 1e-6  # a ksp_rtol above this is the user's choice of a rough solution
INNER_RESIDUAL = 1e-2  # what a preconditioner that holds solvers of its own may leave
FACTORIZATIONS = ("lu", "cholesky")
SINGULAR = (
    "The matrix is singular or nearly so. Check that every part of the mesh is held, and lower the "
    "contrast between the phases."
)
INCOMPATIBLE = (
    "A system with a nullspace needs a load that balances. Make it so, or also give "
    "transpose_nullspace, which removes the rest."
)
ZERO_PIVOT = (
    "With a nullspace or a multiplier, a factorization of your own choice can also fail by chance: "
    "leave the solver parameters out, or use a Krylov method."
)
DIVERGED = (
    "An iterative solver needs more iterations or a better preconditioner. A direct one fails if "
    f"the matrix is singular. {ZERO_PIVOT}"
)


def require_small_residuals(
    comm: MPI.Comm,
    ksp: PETSc.KSP,
    rtol: float,
    loads: np.ndarray,
    solutions: np.ndarray,
    residuals: np.ndarray,
    solve_directly: Callable[[np.ndarray], np.ndarray] | None = None,
) -> None:
    """Judge each column, after a solve that PETSc accepted. `rtol` is the one asked for, or 0.

    PETSc tests no residual at all in some methods, and a preconditioned one in most others.
    `solve_directly` applies the factors again, if there are any.
    """
    load, solution, residual = (_norms(comm, part) for part in (loads, solutions, residuals))
    reasons, reason = PETSc.KSP.ConvergedReason, ksp.getConvergedReason()
    least = AT_ABSOLUTE_TOLERANCE if reason == reasons.CONVERGED_ATOL else SMALL_RESIDUAL
    harmless = max(least, rtol) * load
    doubtful = residual > harmless
    if not np.any(doubtful):
        return
    # A preconditioned residual measures the error in x, which A can magnify.
    tested = rtol if reason == reasons.CONVERGED_RTOL else 0.0
    matrix = ksp.getOperators()[0]
    wrong = residual > harmless + max(ROUNDING, 10 * tested) * _norm_of(matrix) * solution
    # A singular matrix passes that test, since its x is huge.
    if tested <= LOOSE:
        unbalanced = _unbalanced(comm, loads, residuals)
        if tested and np.any(unbalanced):
            # In a very stiff phase, an error too small to matter leaves a large residual.
            scales = _row_scales(matrix)
            unbalanced &= _unbalanced(comm, loads / scales, residuals / scales)
        wrong |= doubtful & unbalanced
    if solve_directly is not None:  # this also finds a loose part with a small share of the load
        wrong |= doubtful & (_norms(comm, solve_directly(residuals)) > UNCERTAIN * solution)
    if np.any(wrong):
        share = np.max(residual[wrong] / np.maximum(load[wrong], 1e-300))
        raise SolveError(
            f"A linear solve left a residual of {share:.2g} times its load, with ksp_type "
            f"{ksp.getType()} and pc_type {ksp.pc.getType()}. {_advice(ksp)}"
        )


@contextmanager
def checking_residual(snes: PETSc.SNES) -> Iterator[None]:
    """Check the solve that a Firedrake solver makes within this. Newton's method checks itself.

    For a linear problem, PETSc solves A step = A guess − load, and subtracts the step.
    A solve that is inexact by the user's choice, as with a lumped mass, gets only a warning.
    """
    if snes.getType() != "ksponly":
        yield
        return
    ksp, comm = snes.getKSP(), snes.comm.tompi4py()
    solved = []

    def keep(ksp: PETSc.KSP, right: PETSc.Vec, step: PETSc.Vec) -> None:
        matrix, guess = ksp.getOperators()[0], snes.getSolution()
        residual = right.array_r - _applied(matrix.mult, step, step.array_r)
        if (cokernel := matrix.getTransposeNullSpace()).handle:
            with _vector(right, residual) as vector:
                cokernel.remove(vector)
                residual = vector.array_r.copy()
        # After a good guess, the right-hand side is no more than rounding errors.
        load = np.abs(right.array_r)
        if guess.norm() > 0:
            load = np.maximum(load, np.abs(_applied(matrix.mult, guess, guess.array_r)))
        solved.append((load, np.abs(guess.array_r) + np.abs(step.array_r), residual))

    def solve_directly(columns: np.ndarray) -> np.ndarray:
        return _applied(ksp.pc.apply, snes.getSolution(), columns[:, 0])[:, None]

    ksp.setPostSolve(keep)
    try:
        yield
    finally:
        ksp.setPostSolve(None)
    iterates, method = ksp.getType() not in ("preonly", "none"), ksp.pc.getType()
    if iterates:
        rtol = ksp.rtol
    else:
        rtol = INNER_RESIDUAL if method in ("fieldsplit", "python", "ksp") else 0.0
    direct = not iterates and method in FACTORIZATIONS
    for arrays in solved:
        loads, solutions, residuals = (array[:, None] for array in arrays)
        try:
            require_small_residuals(
                comm, ksp, rtol, loads, solutions, residuals, solve_directly if direct else None
            )
        except SolveError:
            if not _is_inexact_by_choice(ksp, direct, solutions, residuals):
                raise
            warn(
                f"A linear solve with ksp_type {ksp.getType()} and pc_type {method} does not "
                "satisfy its equation, so derivatives may be inexact. If that is not intended, "
                'use pc_type = "lu", or a Krylov method that stops at its ksp_rtol.'
            )


def _is_inexact_by_choice(
    ksp: PETSc.KSP, direct: bool, solutions: np.ndarray, residuals: np.ndarray
) -> bool:
    """Tell whether a large residual comes from the solver's options, not from a singular matrix."""
    reasons, (matrix, preconditioner) = PETSc.KSP.ConvergedReason, ksp.getOperators()
    if ksp.getConvergedReason() not in (reasons.CONVERGED_ITS, reasons.CONVERGED_ATOL):
        return False
    if matrix.getNullSpace().handle or (direct and matrix.handle == preconditioner.handle):
        return False
    # An exact solver of a singular system gives a huge solution, whose rounding errors are large.
    comm = ksp.comm.tompi4py()
    rounding = ROUNDING * _norm_of(matrix) * _norms(comm, solutions)
    return bool(np.all(_norms(comm, residuals) > rounding))


def _norms(comm: MPI.Comm, columns: np.ndarray) -> np.ndarray:
    return np.sqrt(total(comm, np.einsum("rc,rc->c", columns, columns)))


def _unbalanced(comm: MPI.Comm, loads: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    return _norms(comm, residuals) > UNBALANCED * total(comm, np.abs(loads).sum(axis=0))


def _norm_of(matrix: PETSc.Mat) -> float:
    """The largest row sum, or an estimate of it for a matrix that has no entries of its own."""
    if "aij" in matrix.getType():
        return matrix.norm(PETSc.NormType.INFINITY)
    return max(matrix.comm.tompi4py().allgather(_row_scales(matrix).max(initial=0)))


def _row_scales(matrix: PETSc.Mat) -> np.ndarray:
    """Roughly the size of each row, as a column. This needs only products with the matrix."""
    random, like = np.random.default_rng(0), matrix.createVecRight()
    samples = [_applied(matrix.mult, like, random.normal(size=like.local_size)) for _ in range(4)]
    like.destroy()
    return np.maximum(np.abs(samples).max(axis=0), 1e-300)[:, None]


def _applied(operation: Callable, like: PETSc.Vec, values: np.ndarray) -> np.ndarray:
    """The result of a PETSc operation from one vector to another, for an array."""
    with _vector(like, values) as source, _vector(like, 0.0) as target:
        operation(source, target)
        return target.array_r.copy()


@contextmanager
def _vector(like: PETSc.Vec, values: np.ndarray | float) -> Iterator[PETSc.Vec]:
    """A work vector. Under MPI, Python's garbage collector does not free PETSc's objects."""
    vector = like.duplicate()
    vector.array[:] = values
    try:
        yield vector
    finally:
        vector.destroy()


def _advice(ksp: PETSc.KSP) -> str:
    reasons, reason = PETSc.KSP.ConvergedReason, ksp.getConvergedReason()
    matrix = ksp.getOperators()[0]
    factorized = ksp.pc.getType() in FACTORIZATIONS
    if matrix.getNullSpace().handle and not matrix.getTransposeNullSpace().handle:
        return f"{INCOMPATIBLE} {ZERO_PIVOT}" if factorized else INCOMPATIBLE
    if factorized:
        return f"{SINGULAR} {ZERO_PIVOT}" if matrix.getTransposeNullSpace().handle else SINGULAR
    if reason == reasons.CONVERGED_ATOL:
        return "Lower ksp_atol, or remove it: its meaning depends on the units."
    if reason == reasons.CONVERGED_RTOL:
        return 'Lower ksp_rtol, or use pc_type = "lu".'
    return (
        'Nothing tested its convergence. Use pc_type = "lu", or a ksp_type such as "cg" with the '
        "default ksp_norm_type and ksp_convergence_test."
    )
