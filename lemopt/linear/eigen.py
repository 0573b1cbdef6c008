"""The lowest eigenvalues of K x = λ M x, by SLEPc's Krylov–Schur method.

SLEPc seeks the largest μ = 1/λ of M x = μ K x. Its inner product is then that of K, so M may be
singular, and it needs K⁻¹ only through the caller's solver.
"""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import eigh

from lemopt.core.parallel import total
from lemopt.errors import InputError, SetupError, SolveError
from lemopt.linear.columns import product
from lemopt.linear.residuals import SINGULAR

TOLERANCE = 1e-9  # on the relative residual; an eigenvalue's error is about its square
ROUGH = 1e-4  # the same, in the search for a missed copy, which seldom finds one
ACCEPTED = 1e-4  # a larger true residual is an error; rounding at high contrasts needs this room
TIE = 1e-8  # relative; the modes of closer eigenvalues cannot be told apart
MOST_TIES = 12  # further modes of the last eigenvalue; the kernel of a curl has thousands
MASSLESS = 1e-13  # of the largest μ; a smaller one is zero but for rounding
SEARCHES = ((6, 100), (60, 200))  # spare Krylov vectors and restarts; the second is for hard cases
TOO_FEW = (
    "The mass is positive on too few unknowns for {} eigenvalue(s). Check that it is positive "
    "somewhere, or ask for fewer."
)


def lowest_modes(
    stiffness: PETSc.Mat,
    mass: PETSc.Mat,
    solve: Callable[[np.ndarray], np.ndarray],
    fixed: np.ndarray,
    count: int,
    guess: np.ndarray | None = None,
    *,
    with_ties: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest eigenvalues, ascending, and mass-orthonormal columns of owned rows.

    The matrices are symmetric. `fixed` flags the owned rows that are held at zero, and on the
    others the stiffness is positive definite. `solve` applies its inverse to columns, and gives
    zeros on the fixed rows. The columns of `guess` are the modes of a similar problem.
    `with_ties` adds any further modes that have the last eigenvalue. Only positive eigenvalues
    count, and they converge slowly if a negative one is far closer to zero.
    """
    pencil = _Pencil(stiffness, mass, solve, fixed)
    if count > pencil.unknowns:
        raise InputError(
            f"{count} eigenvalues were asked for, but there are only {pencil.unknowns} free "
            "unknowns. Ask for fewer, or refine the mesh."
        )
    inverses, modes = pencil.largest(count, pencil.start(guess), TOLERANCE)
    massless = MASSLESS * np.abs(inverses).max(initial=0)
    inverses, modes = inverses[inverses > massless], modes[:, inverses > massless]
    # One Krylov sequence holds only one mode of each eigenvalue, so others are sought apart.
    last_to_copy = count - 1 if with_ties else count - 2
    most = min(2 * count + MOST_TIES, pencil.unknowns)
    while last_to_copy >= 0 and 0 < len(inverses) < most:
        start = pencil.start()
        if not pencil.has_mass_apart_from(modes, start):
            break
        rough, mode = pencil.largest(1, start, ROUGH, modes, unit=inverses[:count][-1])
        least = 0.99 * inverses[last_to_copy] if len(inverses) >= count else massless
        if not len(rough) or rough[0] < least:
            break
        inverse, mode = pencil.largest(1, mode[:, 0], TOLERANCE, apart_from=modes)
        needed = 1 - TIE if with_ties else 1 + TOLERANCE
        if not len(inverse) or (
            len(inverses) >= count and inverse[0] < needed * inverses[count - 1]
        ):
            break
        inverses, modes = np.append(inverses, inverse), np.hstack([modes, mode])
        order = np.argsort(-inverses)
        inverses, modes = inverses[order], modes[:, order]
    if len(inverses) < count or inverses[count - 1] <= massless:
        raise SolveError(TOO_FEW.format(count))
    if with_ties:
        count = int(np.sum(inverses >= (1 - TIE) * inverses[count - 1]))
    return pencil.checked(modes[:, :count])


def dominant_inverse(
    stiffness: PETSc.Mat,
    mass: PETSc.Mat,
    solve: Callable[[np.ndarray], np.ndarray],
    fixed: np.ndarray,
) -> float:
    """Roughly the μ of the largest size, with its sign, by a few steps of the power method."""
    pencil = _Pencil(stiffness, mass, solve, fixed)
    column = pencil.start()[:, None]
    for _ in range(4):
        column = solve(product(mass, column))
        column /= pencil.norms(column)[0] or 1
    return float(total(stiffness.comm.tompi4py(), np.sum(column * product(mass, column))))


class _Pencil:
    """The two matrices. PETSc calls `apply` as the preconditioner that inverts the stiffness."""

    def __init__(
        self,
        stiffness: PETSc.Mat,
        mass: PETSc.Mat,
        solve: Callable[[np.ndarray], np.ndarray],
        fixed: np.ndarray,
    ) -> None:
        self._stiffness, self._mass, self._solve = stiffness, mass, solve
        self._fixed = np.asarray(fixed, bool).ravel()
        self._comm = stiffness.comm.tompi4py()
        self._random = np.random.default_rng(self._comm.rank)
        self._failure: BaseException | None = None
        self.unknowns = total(self._comm, np.count_nonzero(~self._fixed))

    def start(self, guess: np.ndarray | None = None) -> np.ndarray:
        """A vector with a part in every mode, since a guess may lack the lowest one."""
        noise = self._random.normal(size=(len(self._fixed), 1))
        noise[self._fixed] = 0
        if guess is None:
            return noise[:, 0]
        columns = np.column_stack([self._solve(product(self._mass, noise)), guess])
        columns[self._fixed] = 0
        norms = self.norms(columns)
        weights = np.append(0.01, np.ones(len(norms) - 1))
        return columns @ (weights / np.where(norms > 0, norms, np.inf))

    def norms(self, columns: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(np.diag(self._gram(columns, product(self._stiffness, columns)))))

    def has_mass_apart_from(self, modes: np.ndarray, start: np.ndarray) -> bool:
        """SLEPc begins with K⁻¹ M start, and fails if the known modes leave nothing of that."""
        whole = self._solve(product(self._mass, start[:, None]))
        rest = whole - modes @ self._gram(modes, product(self._stiffness, whole))
        rest -= modes @ self._gram(modes, product(self._stiffness, rest))
        return bool(self.norms(rest)[0] > MASSLESS * self.norms(whole)[0])

    def largest(
        self,
        count: int,
        start: np.ndarray,
        tolerance: float,
        apart_from: np.ndarray | None = None,
        unit: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` of the largest μ, descending, and their modes.

        The tolerance is relative to each μ, or to a `unit`, which suits a μ that may be zero.
        """
        for spare, restarts in SEARCHES:
            if found := self._search(count, start, tolerance, apart_from, unit, spare, restarts):
                return found
        raise SolveError(
            "An eigenvalue solve did not converge. Many eigenvalues may lie close to the lowest: "
            "lower the contrast between the phases, or give a void no mass. If the mass changes "
            "sign, it may be positive on too few unknowns: ask for fewer, or refine the mesh."
        )

    def _search(
        self,
        count: int,
        start: np.ndarray,
        tolerance: float,
        apart_from: np.ndarray | None,
        unit: float | None,
        spare: int,
        restarts: int,
    ) -> tuple[np.ndarray, np.ndarray] | None:
        slepc = _slepc()
        known = [] if apart_from is None else list(apart_from.T)
        with ExitStack() as cleanup:  # under MPI, the garbage collector frees none of these

            def vector(values: np.ndarray) -> PETSc.Vec:
                made = self._stiffness.createVecRight()
                cleanup.callback(made.destroy)
                made.array[:] = values
                return made

            solver = slepc.EPS().create(self._stiffness.comm)
            cleanup.callback(solver.destroy)
            solver.setOperators(self._mass, self._stiffness)
            solver.setProblemType(slepc.EPS.ProblemType.GHEP)
            solver.setWhichEigenpairs(slepc.EPS.Which.LARGEST_REAL)
            solver.setDimensions(count, min(2 * count + spare, self.unknowns - len(known) + 1))
            solver.setTolerances(tolerance * (unit or 1), restarts)
            solver.setConvergenceTest(slepc.EPS.Conv.ABS if unit else slepc.EPS.Conv.REL)
            solver.setPurify(False)
            solver.setInitialSpace(vector(start))
            solver.setDeflationSpace([vector(mode) for mode in known])
            transform = solver.getST()
            inverse = transform.getKSP()
            preconditioner = inverse.getPC()
            for part in (transform, inverse, preconditioner):
                cleanup.callback(part.destroy)
            inverse.setType("preonly")
            preconditioner.setType("python")
            preconditioner.setPythonContext(self)
            self._run(solver)
            if solver.getConvergedReason() == solver.ConvergedReason.DIVERGED_ITS:
                return None
            found = min(count, solver.getConverged())
            inverses, modes = np.empty(found), np.empty((len(start), found), order="F")
            mode = vector(start)
            for index in range(found):
                inverses[index] = solver.getEigenpair(index, mode).real
                modes[:, index] = mode.array_r
        return inverses, modes

    def apply(self, _: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        try:
            solution.array[:] = self._solve(load.array_r[:, None].copy())[:, 0]
        except BaseException as failure:
            self._failure = failure
            raise

    def checked(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Rayleigh–Ritz values and modes in this span, if their residuals are small."""
        forces, inertia = product(self._stiffness, modes), product(self._mass, modes)
        energies, masses = self._gram(modes, forces), self._gram(modes, inertia)
        if not np.allclose(energies, np.eye(len(energies)), rtol=0, atol=ACCEPTED):
            raise SolveError(f"An eigenvalue solve gave modes that are not orthogonal. {SINGULAR}")
        inverses, mixing = eigh(masses, energies)
        if not inverses[0] > 0:
            raise SolveError(f"An eigenvalue solve gave a mode with no mass. {SINGULAR}")
        values, mixing = 1 / inverses[::-1], (mixing / np.sqrt(inverses))[:, ::-1]
        residuals = forces @ mixing - inertia @ mixing * values
        residuals[self._fixed] = 0
        errors = np.diag(self._gram(residuals, self._solve(residuals)))
        worst = np.sqrt(np.abs(errors / values).max())
        if not worst <= ACCEPTED:
            raise SolveError(f"An eigenvalue solve left a residual of {worst:.2g}. {SINGULAR}")
        modes = modes @ mixing
        return values, modes * np.where(total(self._comm, (modes**3).sum(axis=0)) < 0, -1, 1)

    def _gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return total(self._comm, left.T @ right)

    def _run(self, solver: Any) -> None:
        try:
            solver.solve()
        except (PETSc.Error, SystemError) as error:  # slepc4py may wrap the one in the other
            solver.getDS().incRef()  # SLEPc cannot destroy this small part after a failure
            if self._failure is not None:
                raise self._failure from None
            detail = str(error.__cause__ or error).splitlines()[-1].split("] ", 1)[-1]
            raise SolveError(
                f"An eigenvalue solve failed: {detail}. Check that the stiffness is positive "
                "definite, and that the mass is positive somewhere."
            ) from None


def _slepc() -> Any:
    try:
        from slepc4py import SLEPc
    except ImportError as error:
        raise SetupError(
            f"Eigenvalues need SLEPc and slepc4py, which this Python cannot load ({error}). Add "
            "them to your Firedrake (https://www.firedrakeproject.org/install.html#slepc), or "
            "leave its environment, and ./run in a checkout of lemopt builds its own."
        ) from None
    return SLEPc
