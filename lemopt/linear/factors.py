"""Direct solves with a matrix whose values change, by the cheapest factorization that suits it."""

from typing import Any

import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from lemopt.core.parallel import anywhere
from lemopt.core.process import one_thread
from lemopt.errors import SolveError
from lemopt.linear.cholesky import Cholesky
from lemopt.linear.columns import product
from lemopt.linear.residuals import require_small_residuals

ASYMMETRY = 1e-13  # of a row's size: what rounding leaves in the assembly of a symmetric form
MUMPS = {
    "ksp_type": "preonly",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,  # working memory for pivoting, as in Firedrake
    # An analysis that reads no values, so that results do not depend on the first matrix.
    "mat_mumps_icntl_6": 0,
    "mat_mumps_icntl_8": 7,
    "mat_mumps_icntl_12": 1,
}
MINIMUM_DEGREE = {"mat_mumps_icntl_7": 0}  # in 2D, finding a better order costs more than it saves


class Factors:
    """Arrays hold this rank's owned rows. Each method analyses the matrix's pattern only once.

    `options` are PETSc's. Without any, the method is Cholesky's, LDLᵀ or LU, as the values allow.
    The first needs a symmetric pattern, and `points` that place the rows.
    """

    iterates = False

    def __init__(
        self, matrix: PETSc.Mat, options: dict[str, Any], dim: int, points: np.ndarray | None
    ) -> None:
        self.matrix, self._comm = matrix, matrix.comm.tompi4py()
        self._options, self._points = options, points
        self._defaults = MUMPS | MINIMUM_DEGREE if dim == 2 else MUMPS
        self._cholesky: Cholesky | None = None
        self._solvers: dict[str, tuple[PETSc.KSP, OptionsManager]] = {}
        self._symmetric = self._definite = False

    def update(self) -> None:
        """Take the matrix's present values."""
        starts, _, values = self.matrix.getValuesCSR()
        probe = np.random.default_rng(0).uniform(-1, 1, (len(starts) - 1, 1))
        skew = product(self.matrix, probe) - product(self.matrix, probe, transpose=True)
        sizes = np.add.reduceat(np.abs(values), starts[:-1])
        self._symmetric = not anywhere(self._comm, ~(np.abs(skew[:, 0]) <= ASYMMETRY * sizes))
        self._definite = self._symmetric and not self._options and self._try_cholesky(values)

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The solution, with no check of its residual."""
        if self._definite and self._cholesky:
            return self._cholesky.solve(load[:, None])[:, 0]
        return self._by_petsc(load, transpose)

    def correction(
        self, load: np.ndarray, guess: np.ndarray, transpose: bool = False
    ) -> np.ndarray:
        """A checked solution, for a load that is the residual of a first guess."""
        step = self.solve(load, transpose)
        if anywhere(self._comm, ~np.isfinite(step)):
            raise SolveError("A linear solve gave NaN.")
        reached, before = product(self.matrix, np.column_stack([step, guess]), transpose).T
        ksp = self._solver()[0]

        def again(columns: np.ndarray) -> np.ndarray:
            return self.solve(columns[:, 0], transpose)[:, None]

        require_small_residuals(
            self._comm,
            ksp,
            rtol=ksp.rtol if self.iterates else 0.0,
            # After a good guess, the load is no more than rounding errors.
            loads=np.maximum(np.abs(load), np.abs(before))[:, None],
            solutions=(np.abs(guess) + np.abs(step))[:, None],
            residuals=(load - reached)[:, None],
            solve_directly=None if self.iterates else again,
        )
        return step

    def is_definite(self) -> bool:
        """For the default options, and a matrix that the caller knows to be symmetric."""
        if not self._symmetric:  # in a sliver, rounding can leave more than `update` allows
            self._symmetric = True
            self._definite = self._try_cholesky(self.matrix.getValuesCSR()[2])
        if self._cholesky is not None:
            return self._definite
        ksp, options = self._solver()
        with one_thread(), options.inserted_options():
            ksp.pc.setFactorSetUpSolverType()
            ksp.pc.getFactorMatrix().setMumpsIcntl(13, 1)  # or MUMPS does not count all pivots
            ksp.pc.setUp()
        if anywhere(self._comm, ksp.pc.getFailedReason()):
            self.release()  # PETSc would remember the failure
            return False
        negative_pivots = ksp.pc.getFactorMatrix().getMumpsInfog(12)
        return negative_pivots == 0

    def release(self) -> None:
        """Free PETSc's factors now. Under MPI, Python's garbage collector does not."""
        for ksp, _ in self._solvers.values():
            ksp.destroy()
        self._solvers.clear()

    def _by_petsc(
        self, load: np.ndarray, transpose: bool, guess: np.ndarray | None = None
    ) -> np.ndarray:
        ksp, options = self._solver()
        ksp.setInitialGuessNonzero(guess is not None)
        solution, right = self.matrix.createVecs()
        try:
            right.array[:], solution.array[:] = load, 0 if guess is None else guess
            with one_thread(), options.inserted_options():
                solve = ksp.solveTranspose if transpose and not self._symmetric else ksp.solve
                solve(right, solution)
            if ksp.getConvergedReason() < 0:
                raise SolveError("PETSc did not converge, or could not factorize the matrix.")
            return solution.array_r.copy()
        except (PETSc.Error, SolveError) as error:
            self.release()  # PETSc would remember the failure
            raise SolveError(f"A linear solve failed: {error}") from error
        finally:
            solution.destroy()
            right.destroy()

    def _try_cholesky(self, values: np.ndarray) -> bool:
        if self._points is not None:
            self._cholesky = Cholesky.of(self.matrix, np.zeros(0, int), self._points)
            self._points = None
        return self._cholesky is not None and self._cholesky.factorize(values)

    def _solver(self) -> tuple[PETSc.KSP, OptionsManager]:
        """It factorizes at its first solve after a change of the matrix."""
        method = self._options.get("pc_type", "cholesky" if self._symmetric else "lu")
        if method not in self._solvers:
            parameters = self._options or self._defaults | {"pc_type": method}
            options = OptionsManager(parameters, default_prefix="lemopt_factors")
            ksp = PETSc.KSP().create(self.matrix.comm)
            ksp.setOperators(self.matrix)
            options.set_from_options(ksp)
            self._solvers[method] = ksp, options
        return self._solvers[method]
