"""An equation F(u) = 0 of a taped function: its solution, its adjoint and its derivatives."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from petsctools import flatten_parameters
from ufl.algorithms import extract_type
from ufl.domain import extract_domains

from lemopt.core.parallel import anywhere, largest
from lemopt.derivatives.forms import LinearForm
from lemopt.derivatives.newton import is_default_method, newton
from lemopt.derivatives.systems import System, direct_options, free_rows, krylov_options
from lemopt.derivatives.values import set_values, values_of
from lemopt.errors import InputError, SolveError
from lemopt.linear.residuals import FACTORIZATIONS

KRYLOV_TOLERANCE, NEWTON_TOLERANCE = 1e-7, 1e-8  # Firedrake's defaults
# Other keywords need Firedrake's solver.
KEPT_KEYWORDS = ("solver_parameters", "form_compiler_parameters", "J", "near_nullspace")


class Equation:
    """`lhs == rhs` as `fd.solve` takes it, with that function's keywords as `options`.

    `adjoint_options` are keywords for the adjoint's solver, in place of those of the state's.
    Where they need only the matrix, the solves use the factors or the preconditioner that the mesh
    keeps. Otherwise, or if those fail, each makes a new solver, so that a long tape holds none.
    All methods use the present values of the Functions and Constants in the forms.
    """

    def __init__(
        self,
        lhs: Any,
        rhs: Any,
        u: fd.Function,
        bcs: Sequence,
        options: dict,
        adjoint_options: dict,
    ) -> None:
        _require_differentiable(lhs, bcs)
        self.lhs, self.rhs, self.u, self.bcs = lhs, rhs, u, list(bcs)
        self.options, self._adjoint_options = options, adjoint_options
        self.linear, self._operator = len(lhs.arguments()) == 2, lhs
        residual = fd.action(lhs, u) if self.linear else lhs
        if rhs != 0:
            residual = residual - rhs
        self._multiplier = fd.Function(u.function_space())
        self._compiler_parameters = options.get("form_compiler_parameters")
        self.residual = LinearForm(residual, self._multiplier, self._compiler_parameters)

    def forms(self) -> list:
        """All that a solve assembles."""
        optional = [self.options.get(name) for name in ("J", "Jp")]
        given = [form for form in optional if isinstance(form, ufl.BaseForm)]
        return [self.residual.integrals, *(load for _, load in self.residual.loads), *given]

    def tolerance(self) -> float:
        """Roughly the relative residual that a solve may leave: 0 unless it iterates."""
        parameters = self._parameters()
        keys = [key for key in parameters if key.endswith(("rtol", "atol", "stol"))]
        tolerances = [float(parameters[key]) for key in keys]
        if parameters and parameters.get("ksp_type") != "preonly":
            tolerances.append(KRYLOV_TOLERANCE)
        if not self.linear:
            tolerances.append(NEWTON_TOLERANCE)
        return max(tolerances, default=0.0)

    def solve(self) -> None:
        if not self.solve_directly():
            fd.solve(self.lhs == self.rhs, self.u, self.bcs, **self.options)

    def solve_directly(self) -> bool:
        """Tell whether the kept factors have solved it. If not, u is as it was."""
        parameters, guess = self._parameters(), values_of(self.u)
        plain = self.linear or (self.rhs == 0 and self.options.get("J") is None)
        if not (plain and is_default_method(parameters, self.linear) and (system := self._system)):
            return False

        def residual() -> np.ndarray:
            return np.where(self._free, self.residual.assembled(), 0)

        for condition in self.bcs:
            condition.apply(self.u)
        try:
            if self.linear:
                start = values_of(self.u)
                set_values(self.u, start - system.factors().correction(residual(), start))
            else:
                newton(self.u, residual, system, parameters)
        except SolveError:
            set_values(self.u, guess)
            return False
        PETSc.garbage_cleanup(self.u.comm)  # as Firedrake's solvers do
        return True

    def with_degree(self, degree: int) -> "Equation":
        """The same equation, with this quadrature degree in the integrals that state none."""
        options = self.options | {"form_compiler_parameters": self._with_degree(degree)}
        return Equation(self.lhs, self.rhs, self.u, self.bcs, options, self._adjoint_options)

    def reset(self) -> None:
        """Forget what was kept from one solve to the next."""

    def solve_adjoint(self, load: fd.Cofunction) -> fd.Function:
        """Return λ with (∂F/∂u)ᵀ λ = load, and λ = 0 where u has Dirichlet data."""
        values = np.where(self._free, values_of(load), 0)
        # With a load of size 1, absolute tolerances cannot end the solve before it has begun.
        size = largest(self.u.comm, np.abs(values))
        if not np.isfinite(size):
            raise SolveError("The derivative of the taped function is not finite.")
        self._multiplier.zero()
        if size > 0:
            self._solve_adjoint(values / size)
            set_values(self._multiplier, values_of(self._multiplier) * size)
        return self._multiplier

    def reactions(self, load: fd.Cofunction) -> fd.Cofunction:
        """load − (∂F/∂u)ᵀ λ for the last λ. It is the derivative by the Dirichlet data."""
        result = self.residual.derivative(self.u)
        set_values(result, values_of(load) - values_of(result))
        return result

    def derivative(self, variable: Any) -> Any:
        """−λᵀ ∂F/∂variable for the last λ."""
        result = self.residual.derivative(variable)
        set_values(result, -values_of(result))
        return result

    def _solve_adjoint(self, load: np.ndarray) -> None:
        if not self._adjoint_options and self._system:
            with suppress(SolveError):
                factors, guess = self._system.factors(), np.zeros_like(load)
                set_values(self._multiplier, factors.correction(load, guess, transpose=True))
                return
        set_values(self._adjoint_load, load)
        nullspace, transposed = map(self.options.get, ("nullspace", "transpose_nullspace"))
        if nullspace is not None and transposed is None:
            # Krylov methods need the transpose's nullspace. If the matrix is symmetric, it is the
            # same; if not, the solve fails its check, and any solution will do.
            try:
                self._solve_transposed(nullspace)
                return
            except (SolveError, fd.ConvergenceError):
                self._multiplier.zero()
        self._solve_transposed(transposed)

    def _solve_transposed(self, nullspace: Any) -> None:
        self._adjoint_solver(nullspace).solve()

    def _adjoint_solver(self, nullspace: Any) -> fd.LinearVariationalSolver:
        options, preconditioner = self.options, self.options.get("Jp")
        problem = fd.LinearVariationalProblem(
            self._transposed,
            self._adjoint_load,
            self._multiplier,
            list(map(_homogeneous, self.bcs)),
            aP=None if preconditioner is None else fd.adjoint(preconditioner),
            form_compiler_parameters=self._compiler_parameters,
            constant_jacobian=True,
        )
        keywords = {
            "solver_parameters": self._adjoint_parameters(),
            "nullspace": nullspace,
            # PETSc removes this space from the solution, so the adjoint removes it from its load.
            "transpose_nullspace": options.get("nullspace"),
            **{name: options.get(name) for name in ("near_nullspace", "options_prefix", "appctx")},
        }
        keywords |= self._adjoint_options
        keywords.pop("P", None)  # an assembled preconditioner, which the adjoint can do without
        return fd.LinearVariationalSolver(problem, **keywords)

    def _adjoint_parameters(self) -> dict:
        """The state's linear solver, made exact where Newton's method allowed a rough one."""
        parameters = {k: v for k, v in self._parameters().items() if not k.startswith("snes_")}
        if not self.linear:
            if "ksp_rtol" in parameters:
                parameters["ksp_rtol"] = min(float(parameters["ksp_rtol"]), KRYLOV_TOLERANCE)
            exact = parameters.get("pc_type", "lu") in ("lu", "cholesky", "python")
            preonly = parameters.get("ksp_type", "preonly") == "preonly"
            if preonly and (self.options.get("Jp") is not None or not exact):
                parameters |= {"ksp_type": "gmres", "ksp_rtol": NEWTON_TOLERANCE}
        return parameters

    def _with_degree(self, degree: int) -> dict:
        return {"quadrature_degree": degree} | (self._compiler_parameters or {})

    def _parameters(self) -> dict:
        return flatten_parameters(self.options.get("solver_parameters") or {})

    @cached_property
    def _jacobian(self) -> ufl.Form:
        """The true one: the user's J may only approximate it."""
        return self._operator if self.linear else fd.derivative(self.residual.integrals, self.u)

    @cached_property
    def _transposed(self) -> ufl.Form:
        return fd.adjoint(self._jacobian)

    @cached_property
    def _free(self) -> np.ndarray:
        return free_rows(self.u.function_space(), self.bcs)

    @cached_property
    def _system(self) -> System | None:
        if any(self.options[name] is not None for name in self.options.keys() - KEPT_KEYWORDS):
            return None
        options = direct_options(self._parameters())
        if options is None and self._keeps_preconditioner():
            options = krylov_options(self._parameters())
        modes = self.options.get("near_nullspace")
        return System.of(
            self._jacobian, self.bcs, self._free, self._compiler_parameters, options, modes
        )

    def _keeps_preconditioner(self) -> bool:
        """Not for Newton's method, whose adjoint needs a tighter tolerance than its steps."""
        return self.linear

    @cached_property
    def _adjoint_load(self) -> fd.Cofunction:
        return fd.Cofunction(self.u.function_space().dual())


class SolverEquation(Equation):
    """The equation of a solver object, which a time loop may use many times.

    Replays use the same object, unless it only factorizes. A matrix is kept for as long as its
    coefficients stay the same.
    """

    def __init__(self, solver: Any, problem: Any, options: dict, adjoint_options: dict) -> None:
        if problem.restrict:
            raise InputError(
                "The tape cannot follow a solver whose problem has restrict=True. Leave that out, "
                "or give it to fd.solve()."
            )
        names = ("J", "Jp", "form_compiler_parameters")
        of_problem = {name: getattr(problem, name) for name in names}
        super().__init__(
            problem.F, 0, problem.u, problem.bcs, options | of_problem, adjoint_options
        )
        self.linear, self._operator = problem.is_linear, problem.J
        self._solver, self._problem, self._solver_options = solver, problem, options
        self._adjoint_solvers: dict[Any, fd.LinearVariationalSolver] = {}
        self._assembled_for: dict[Any, np.ndarray] = {}

    def solve(self) -> None:
        if self.solve_directly():
            return
        if isinstance(self._solver, fd.LinearVariationalSolver):
            self._update_matrix(self._solver, self._operator)
        self._solver.solve()

    def solve_directly(self) -> bool:
        """Not for a subclass or a nonlinear solver, or one that was changed through PETSc."""
        plain = type(self._solver) is fd.LinearVariationalSolver and self.linear
        factorizes = self._solver.snes.ksp.pc.getType() in FACTORIZATIONS
        return plain and factorizes and super().solve_directly()

    def with_degree(self, degree: int) -> "SolverEquation":
        problem, options = copy(self._problem), self._solver_options
        problem.form_compiler_parameters = self._with_degree(degree)
        solver = type(self._solver)(problem, **options)
        return SolverEquation(solver, problem, options, self._adjoint_options)

    def reset(self) -> None:
        for solver in self._assembled_for:
            solver.invalidate_jacobian()
        self._assembled_for.clear()

    def _keeps_preconditioner(self) -> bool:
        return False  # the object has its own

    def _solve_transposed(self, nullspace: Any) -> None:
        if nullspace not in self._adjoint_solvers:
            self._adjoint_solvers[nullspace] = self._adjoint_solver(nullspace)
        self._update_matrix(self._adjoint_solvers[nullspace], self._transposed)
        self._adjoint_solvers[nullspace].solve()

    def _update_matrix(self, solver: fd.LinearVariationalSolver, form: ufl.Form) -> None:
        holders = [*form.coefficients(), *sorted(extract_type(form, fd.Constant), key=id)]
        holders += [mesh.coordinates for mesh in extract_domains(form)]
        values = np.concatenate([values_of(holder) for holder in holders])
        before = self._assembled_for.get(solver)
        if anywhere(self.u.comm, before is None or not np.array_equal(values, before)):
            self._assembled_for[solver] = values
            solver.invalidate_jacobian()


def _homogeneous(condition: fd.DirichletBC) -> fd.DirichletBC:
    """`reconstruct(g=0)` may return the user's own condition, whose data can change."""
    condition = copy(condition)
    condition.set_value(0)
    return condition


def _require_differentiable(lhs: Any, bcs: Sequence) -> None:
    terms = lhs.components() if isinstance(lhs, ufl.FormSum) else [lhs]
    matrices = any(isinstance(term, ufl.Action | ufl.Matrix) for term in terms)
    if matrices or not any(isinstance(term, ufl.Form) for term in terms):
        raise InputError(
            "The tape cannot differentiate this equation's operator. Write it as a UFL form, as in "
            "fd.solve(a == L, u), or give fd.LinearSolver a matrix from fd.assemble(a). In place "
            "of Slate tensors, use the preconditioner firedrake.SCPC or firedrake.HybridizationPC."
        )
    if not all(isinstance(condition, fd.DirichletBC) for condition in bcs):
        raise InputError(
            "The tape cannot differentiate an EquationBC. Add the boundary's equation to the form, "
            "with a Lagrange multiplier or a large weight, or solve it first and use a DirichletBC."
        )
