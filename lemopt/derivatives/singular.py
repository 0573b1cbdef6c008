"""Firedrake's direct solves with a nullspace or a multiplier, made safe from a zero pivot.

Firedrake factorizes the singular matrix itself, or, with a Real space, the block of the other
fields. Rounding then decides whether the last pivot is merely tiny, or zero.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from petsc4py import PETSc

from lemopt.core.internals.taping import arguments_of
from lemopt.linear.residuals import FACTORIZATIONS

TOLERANCE, MOST_ITERATIONS = 1e-12, 100
WITH_NULLSPACE = {"mat_mumps_icntl_24": 1}  # an unknown whose pivot vanishes is left at zero
# A spring takes the place of each tiny pivot, which changes the preconditioner by a low rank.
# Firedrake's outer iteration takes that change back, in about one step for each spring.
WITH_MULTIPLIER = {
    "fieldsplit_0_assembled_mat_mumps_icntl_24": 1,
    "fieldsplit_0_assembled_mat_mumps_cntl_3": 1e-12,  # what is tiny, of the scaled matrix's norm
    "fieldsplit_0_assembled_mat_mumps_cntl_5": 1.0,  # the spring, in the same unit
    "fieldsplit_1_ksp_rtol": TOLERANCE,
    "fieldsplit_1_ksp_max_it": MOST_ITERATIONS,
}


@contextmanager
def allowing_zero_pivots(solver: fd.NonlinearVariationalSolver) -> Iterator[None]:
    """For a solve within this. The user's own options win, and other singular matrices fail."""
    ksp, keywords = solver.snes.ksp, arguments_of(solver)[1]
    method, options = ksp.pc.getType(), dict[str, Any]()
    if method == "fieldsplit" and not keywords.get("solver_parameters"):
        options = WITH_MULTIPLIER  # only a Real space has this default
        ksp.setTolerances(rtol=TOLERANCE, max_it=MOST_ITERATIONS)
    elif method in FACTORIZATIONS and any(
        keywords.get(name) is not None for name in ("nullspace", "transpose_nullspace")
    ):
        options = WITH_NULLSPACE
    database = PETSc.Options(solver.snes.getOptionsPrefix())
    added = [key for key in options if key not in database]
    try:
        for key in added:
            database[key] = options[key]
        yield
    finally:
        for key in added:
            del database[key]
