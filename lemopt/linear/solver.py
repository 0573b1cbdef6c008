"""Linear solves with many right-hand sides and one factorization or preconditioner."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from lemopt.core.aliases import PetscOptions
from lemopt.core.parallel import anywhere, total
from lemopt.core.process import one_thread
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError, SolveError
from lemopt.linear.cholesky import Cholesky
from lemopt.linear.columns import as_dense, product, work_vectors
from lemopt.linear.multigrid import definite_smoother, solid_aggregation
from lemopt.linear.petsc_options import SolverOptions
from lemopt.linear.residuals import FACTORIZATIONS, SINGULAR, require_small_residuals

# Above this many unknowns in 3D, a factorization takes more memory and time than multigrid.
DIRECT_LIMIT_3D = 60_000
# For an elastic solid with so many inner vertices, multigrid is already quicker, unless one matrix
# needs more than these iterations in all: for many loads, a thin shape or a rubbery material.
BULKY, WORTH_A_FACTORIZATION = 5_000, 100
TOLERANCE = 1e-9  # of Krylov methods; a looser one is quicker, but adds noise to the line search


class LinearSolver:
    """Solves A x = b for the columns of b, with x given on the `fixed` rows.

    Arrays hold this rank's owned rows. `options` are PETSc's, and override the defaults.
    `nodes` are the places of the owned nodes, if they are not the vertices. A matrix that is
    `lasting` serves a whole run, so it is factorized up to twice the usual size. One that is
    `regular` cannot be singular, so the residuals of its direct solves are not checked.
    """

    def __init__(
        self,
        grid: Simplices,
        fixed: np.ndarray | None = None,
        *,
        symmetric: bool = True,
        options: PetscOptions | None = None,
        rigid_modes: np.ndarray | None = None,
        nodes: np.ndarray | None = None,
        lasting: bool = False,
        regular: bool = False,
    ) -> None:
        self._grid = grid
        self._nodes = grid.points[: grid.owned] if nodes is None else nodes
        self._fixed = np.flatnonzero([] if fixed is None else fixed).astype(PETSc.IntType)
        self._symmetric, self._regular = symmetric, regular
        self._options = SolverOptions(options, grid)
        self._rigid_modes = rigid_modes
        self._matrix: PETSc.Mat | None = None
        self._cholesky: Cholesky | None = None
        self._most_factorized = DIRECT_LIMIT_3D * (2 if lasting else 1)  # unknowns in 3D
        self._direct_limit = np.inf  # in vertices
        self._ksp = PETSc.KSP().create(grid.comm)
        self._iterations = 0  # with the present matrix
        self._tries_multigrid = self._is_bulky_solid()  # where it could also factorize

    def update(self, matrix: PETSc.Mat) -> None:
        """Take the matrix's present values. Its pattern is analysed only the first time."""
        first, self._whole, self._iterations = self._matrix is None, matrix, 0
        if first and not (self._cholesky or self._tries_multigrid):
            self._cholesky = self._own_factors(matrix)
        if self._cholesky:
            if not self._cholesky.factorize(matrix.getValuesCSR()[2]):
                raise SolveError(f"A linear solve failed (factorization). {SINGULAR}")
            self._ksp.setOperators(matrix)  # only for the check of residuals
            return
        if self._matrix is None:
            self._matrix = matrix.copy()
            self._matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        else:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        # A diagonal of the matrix's own size keeps the conditioning independent of units.
        with work_vectors(matrix) as (entries, _):
            diagonal = matrix.getDiagonal(entries).sum() / matrix.getSize()[0]
        self._matrix.zeroRowsColumns(self._fixed + matrix.getOwnershipRange()[0], diagonal)
        if self._symmetric:
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp.setOperators(self._matrix)
        if first:
            self._configure(self._matrix)
        with one_thread(), self._explained(), self._options.inserted():
            if first:
                self._ksp.setFromOptions()
            self._ksp.setUp()

    def release(self) -> None:
        """Free PETSc's objects now. Under MPI, Python's garbage collector does not."""
        self._ksp.destroy()
        if self._matrix is not None:
            self._matrix.destroy()

    @property
    def iterative(self) -> bool:
        return self._matrix is not None and self._ksp.getType() not in ("preonly", "none")

    def solve(
        self,
        loads: np.ndarray,
        *,
        given: np.ndarray | None = None,
        transpose: bool = False,
        guess: np.ndarray | None = None,
        tolerance: float = TOLERANCE,
    ) -> np.ndarray:
        """Return the solution that is `given`, or zero, on the fixed rows.

        Only Krylov methods use `guess`, and `tolerance` unless the user has given one.
        """
        if "ksp_rtol" in self._options.defaults.keys() - self._options.given.keys():
            self._ksp.rtol = tolerance
        transpose &= not self._symmetric
        if given is not None:
            lift = np.zeros(loads.shape, order="F")
            lift[self._fixed] = given[self._fixed]
            loads = loads - product(self._whole, lift)
        solution = self._by_trial(loads, transpose, guess) if self._tries_multigrid else None
        if solution is None:
            solution = self._unchecked(loads, transpose, guess)
        if anywhere(self._grid.comm, not np.isfinite(solution.sum())):
            raise SolveError("A linear solve gave NaN. Check the coefficients and the loads.")
        if not (self.iterative or self._regular):
            self._verify_direct(loads, solution, transpose)
        if given is not None:
            solution[self._fixed] = given[self._fixed]
        return solution

    def _is_bulky_solid(self) -> bool:
        grid = self._grid
        if grid.dim == 2 or self._rigid_modes is None or self._options.given:
            return False
        inner = total(grid.comm, np.count_nonzero(~grid.on_boundary[: grid.owned]))
        return inner > BULKY and 3 * total(grid.comm, len(self._nodes)) <= self._most_factorized

    def _by_trial(
        self, loads: np.ndarray, transpose: bool, guess: np.ndarray | None
    ) -> np.ndarray | None:
        """Solve by multigrid. If that does not pay, return None and factorize from now on."""
        with suppress(SolveError):
            return self._unchecked(loads, transpose, guess)
        self._ksp.destroy()
        self._ksp, self._matrix = PETSc.KSP().create(self._grid.comm), None
        self._tries_multigrid, self._options.defaults = False, {}
        self.update(self._whole)
        return None

    def _own_factors(self, matrix: PETSc.Mat) -> Cholesky | None:
        grid, unknowns = self._grid, matrix.getSize()[0]
        large = grid.dim == 3 and unknowns > self._most_factorized
        if self._options.given or not self._symmetric or large:
            return None
        points = np.repeat(self._nodes, unknowns // total(grid.comm, len(self._nodes)), axis=0)
        if factors := Cholesky.of(matrix, self._fixed, points):
            self._ksp.setType("preonly")
            self._ksp.pc.setType("cholesky")
        return factors

    def _unchecked(
        self, loads: np.ndarray, transpose: bool, guess: np.ndarray | None = None
    ) -> np.ndarray:
        if self._cholesky:
            return self._cholesky.solve(loads)
        loads, iterative = np.array(loads, order="F"), self.iterative
        solution = (
            np.zeros_like(loads) if guess is None or not iterative else np.array(guess, order="F")
        )
        loads[self._fixed] = solution[self._fixed] = 0
        with self._explained(), self._options.inserted():
            if iterative or transpose:
                self._solve_columns(loads, solution, transpose)
            else:
                with (
                    as_dense(self._matrix, loads) as right,
                    as_dense(self._matrix, solution) as left,
                ):
                    self._ksp.matSolve(right, left)
                self._require_converged()
        self._options.name_unused(self._direct_limit)
        solution[self._fixed] = 0
        return solution

    def _solve_columns(self, loads: np.ndarray, solution: np.ndarray, transpose: bool) -> None:
        self._ksp.setInitialGuessNonzero(self.iterative)
        with work_vectors(self._matrix) as (left, right):
            for load, column in zip(loads.T, solution.T):
                right.array[:], left.array[:] = load, column
                if right.norm() == 0:
                    left.set(0)
                if self._tries_multigrid:
                    self._ksp.max_it = max(WORTH_A_FACTORIZATION - self._iterations, 1)
                (self._ksp.solveTranspose if transpose else self._ksp.solve)(right, left)
                self._require_converged()
                self._iterations += self._ksp.getIterationNumber()
                column[:] = left.array_r
                if self.iterative:  # each column has its own reason to stop
                    column[self._fixed] = 0
                    self._verify(load[:, None], column[:, None], transpose)

    def _verify_direct(self, loads: np.ndarray, solution: np.ndarray, transpose: bool) -> None:
        if self._options.given:
            self._verify(loads, solution, transpose)
        else:
            # The default factors are exact unless the matrix is singular: one combination shows it.
            weights = np.exp(-np.arange(loads.shape[1]) / loads.shape[1])[:, None]
            self._verify(loads @ weights, solution @ weights, transpose)

    def _verify(self, loads: np.ndarray, solution: np.ndarray, transpose: bool) -> None:
        loads, residuals = loads.copy(), loads - product(self._whole, solution, transpose)
        loads[self._fixed] = residuals[self._fixed] = 0
        asked = "ksp_rtol" in self._options.defaults | self._options.given
        rtol = self._ksp.rtol if asked else 0.0
        direct = not self.iterative and self._ksp.pc.getType() in FACTORIZATIONS
        again = partial(self._unchecked, transpose=transpose) if direct else None
        require_small_residuals(self._grid.comm, self._ksp, rtol, loads, solution, residuals, again)

    def _configure(self, matrix: PETSc.Mat) -> None:
        unknowns = matrix.getSize()[0]
        chosen = self._options.given.keys() & {"pc_type", "pc_factor_mat_solver_type"}
        if self._grid.dim == 3 and not chosen:
            self._direct_limit = self._most_factorized * self._grid.vertex_count / unknowns
        self._options.defaults = self._defaults(unknowns)
        self._ksp.setOptionsPrefix(self._options.prefix)
        if self._rigid_modes is not None:
            modes = [matrix.createVecRight() for _ in self._rigid_modes]
            # PETSc needs them orthonormal.
            for index, (mode, values) in enumerate(zip(modes, self._rigid_modes)):
                mode.array[:] = values
                for earlier in modes[:index]:
                    mode.axpy(-mode.dot(earlier), earlier)
                mode.normalize()
            matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=modes, comm=self._grid.comm))

    def _defaults(self, unknowns: int) -> dict[str, Any]:
        grid, given = self._grid, self._options.given
        large = grid.vertex_count > self._direct_limit or self._tries_multigrid
        method = given.get("pc_type", "gamg" if large else "cholesky")
        if method not in ("lu", "cholesky"):
            multigrid = definite_smoother(given) if self._symmetric else {}
            if grid.dim == 3 and self._rigid_modes is not None:
                multigrid = multigrid | solid_aggregation(given)
            return multigrid | {
                "ksp_type": "cg" if self._symmetric else "gmres",
                "ksp_rtol": TOLERANCE,
                "ksp_max_it": 1000,
                "pc_type": "gamg",
                "pc_gamg_reuse_interpolation": False,
            }
        cholesky = self._symmetric and method != "lu"
        direct = {"ksp_type": "preonly", "pc_type": "cholesky" if cholesky else "lu"}
        if "pc_factor_mat_solver_type" in given:
            return direct
        if cholesky and grid.comm.size == 1:
            package = "cholmod" if PETSc.Sys.hasExternalPackage("cholmod") else "petsc"
            metis = grid.dim == 3 and PETSc.Sys.hasExternalPackage("metis")
            ordering = "metisnd" if metis else "nd"
            return direct | {
                "pc_factor_mat_solver_type": package,
                "pc_factor_mat_ordering_type": ordering,
            }
        # MUMPS gets 100 % more working memory than it estimates, or pivoting can exhaust it.
        return direct | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 100}

    def _require_converged(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0 or anywhere(self._grid.comm, self._ksp.pc.getFailedReason()):
            names = {
                code: name
                for name, code in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            raise SolveError(
                f"A linear solve failed ({names[reason] if reason < 0 else 'factorization'}). "
                "Check that the problem is well posed, or change the solver options."
            )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            detail = str(error).splitlines()[-1].split("] ", 1)[-1]
            given = self._options.given
            if given and error.ierr in (56, 62, 63, 86, 92):  # unknown or unsupported
                raise InputError(f"PETSc refuses the solver options {given}: {detail}") from None
            raise SolveError(f"A linear solve failed: {detail}") from None
