"""Putting Firedrake's solves on the tape with one block of our own, and checking their residuals.

Firedrake's blocks mistake assembled loads, nullspaces and the corners of Dirichlet boundaries,
and they drop the preconditioning form and the form compiler's parameters.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import pyadjoint
import ufl
from ufl.domain import extract_domains

from lemopt.core.internals import patches
from lemopt.core.internals.taping import arguments_of, keeps_matrix, projection_forms, system_of
from lemopt.derivatives.conditions import Conditions
from lemopt.derivatives.equations import Equation, SolverEquation
from lemopt.derivatives.singular import allowing_zero_pivots
from lemopt.derivatives.values import add_derivative, saved_values, temporarily, values_of
from lemopt.errors import InputError
from lemopt.linear.residuals import checking_residual


class Solve(pyadjoint.Block):
    """One solve. It is replayed by putting the tape's values into the user's own Functions."""

    # Firedrake's keywords for the tape. Those of the second line have no effect here: there are no
    # second derivatives, and solve() has no use for more positional arguments.
    pop_kwargs_keys = ["adj_kwargs", "forward_kwargs", "adj_cb", "adj_bdy_cb"]
    pop_kwargs_keys += ["adj2_cb", "adj2_bdy_cb", "adj_args", "forward_args"]

    def __init__(self, equation: Equation, keywords: dict) -> None:
        super().__init__()
        self.equation, self._keywords = equation, keywords
        self.conditions = Conditions(equation.bcs, equation.u)
        forms = equation.forms()
        needed = [equation.u]  # as the first guess
        needed += [function for form in forms for function in form.coefficients()]
        needed += self.conditions.dependencies()
        needed += extract_domains(equation.residual.integrals)
        for dependency in {id(item): item for item in needed}.values():
            self.add_dependency(dependency)

    def tolerance(self) -> float:
        return self.equation.tolerance()

    def reset(self) -> None:
        self.equation.reset()

    def recompute_component(self, inputs: list, *_: Any) -> fd.Function:
        with temporarily(saved_values(self)), self.conditions.as_recorded():
            self.equation.solve()
            return self.equation.u.copy(deepcopy=True)

    def prepare_evaluate_adj(self, inputs: list, adj_inputs: list, relevant: list) -> dict:
        """Solve the adjoint equation, and return the derivatives by the dependencies' numbers."""
        equation, (load,) = self.equation, adj_inputs
        wanted = {index: v.output for index, v in relevant if v.output is not equation.u}
        if not wanted:
            return {}
        state = equation.u, values_of(self.get_outputs()[0].saved_output)
        with temporarily([*saved_values(self), state]):
            multiplier = equation.solve_adjoint(load)
            if callback := self._keywords.get("adj_cb"):
                callback(multiplier.copy(deepcopy=True))
            derivatives = {index: equation.derivative(item) for index, item in wanted.items()}
            by_identity = {id(item): derivatives[index] for index, item in wanted.items()}
            if any(id(data) in by_identity for data in self.conditions.data):
                reactions = equation.reactions(load)
                if callback := self._keywords.get("adj_bdy_cb"):
                    callback(reactions.riesz_representation("l2").copy(deepcopy=True))
                self.conditions.add_reactions(reactions, by_identity)
        return derivatives

    def evaluate_adj_component(
        self, inputs: list, adj_inputs: list, variable: Any, index: int, prepared: dict
    ) -> None:
        if index in prepared:
            add_derivative(variable, prepared[index])


class FunctionSolve(Solve):
    """`fd.solve(a == L, u)`, `fd.solve(F == 0, u)` or `fd.solve(A, u, b)`."""

    def __init__(self, first: Any, u: fd.Function, third: Any = None, **options: Any) -> None:
        options.pop("ad_block_tag", None)
        keywords, bcs = self.pop_kwargs(options), options.pop("bcs", None)
        options |= keywords.get("forward_kwargs", {})
        # The user's own equation, if a replay is to solve it as the call does.
        self.statement = None if keywords.get("forward_kwargs") else first
        if isinstance(first, ufl.classes.Equation):
            lhs, rhs, bcs = first.lhs, first.rhs, third or bcs
        else:
            lhs, rhs, bcs = _form_of(first), third, first.bcs
            options["Jp"] = _form_of(options.pop("P", None))
            options["form_compiler_parameters"] = first.form_compiler_parameters
        if len(lhs.arguments()) == 2:
            lhs, rhs = _with_old_values([lhs, rhs], u)
        if bcs and not isinstance(bcs, list | tuple):
            bcs = [bcs]
        equation = Equation(lhs, rhs, u, bcs or [], options, keywords.get("adj_kwargs", {}))
        super().__init__(equation, keywords)


class Projection(FunctionSolve):
    """One use of a Projector. Where that iterates, replays solve directly."""

    def __init__(self, projector: Any, keywords: dict) -> None:
        mass, load = projection_forms(projector)
        # The Projector chooses the load's quadrature by itself. Unlike metadata keep the two apart.
        mass = ufl.Form([part.reconstruct(metadata={"mass": True}) for part in mass.integrals()])
        options = {"form_compiler_parameters": projector.form_compiler_parameters}
        parameters = projector.solver_parameters
        if parameters["ksp_type"] == "preonly" and not projector.use_slate_for_inverse:
            options["solver_parameters"] = parameters  # which may lump the mass
        super().__init__(mass == load, projector.target, projector.bcs, **options, **keywords)
        self._tolerance = float(parameters["ksp_rtol"])

    def tolerance(self) -> float:
        return self._tolerance


@contextmanager
def taping_solves() -> Iterator[None]:
    """Within this, solves are recorded as `Solve` blocks, and linear ones are checked."""
    equations: dict[Any, SolverEquation] = {}

    def solve(original: Callable, solver: Any, **options: Any) -> Any:
        block = None
        if pyadjoint.annotate_tape(options):
            if options.get("bounds") is not None:
                raise InputError(
                    "The tape cannot differentiate a solve with bounds. Put a penalty into the "
                    "equation instead, such as 1e4 * fd.max_value(u - upper, 0) * v * dx."
                )
            keywords = Solve.pop_kwargs(options)
            if solver not in equations:
                equations[solver] = _equation_of(solver, keywords.get("adj_kwargs", {}))
            block = Solve(equations[solver], keywords)
            pyadjoint.get_working_tape().add_block(block)
        with pyadjoint.stop_annotating():
            # A matrix that the user keeps may be outdated, which the call has to show.
            as_replayed = block and not options and not keeps_matrix(arguments_of(solver)[0])
            if as_replayed and equations[solver].solve_directly():
                result = equations[solver].u
            else:
                with allowing_zero_pivots(solver), checking_residual(solver.snes):
                    result = original(solver, **options)
        if block is not None:
            block.add_output(block.equation.u.create_block_variable())
        return result

    with (
        patches.recording_solves_with(FunctionSolve),
        patches.recording_projections_with(Projection),
        patches.solving_through(solve),
        patches.solving_equations_through(_solve_as_replayed),
    ):
        yield


def _solve_as_replayed(original: Callable, statement: Any, *rest: Any, **options: Any) -> Any:
    """Solve an equation that has just been taped so that its factors are left for the adjoint."""
    for block in pyadjoint.get_working_tape().get_blocks()[-1:]:
        waiting = isinstance(block, FunctionSolve) and not block.get_outputs()
        if waiting and block.statement is statement and block.equation.solve_directly():
            return block.equation.u
    return original(statement, *rest, **options)


def _equation_of(solver: Any, adjoint_options: dict) -> SolverEquation:
    problem, options = arguments_of(solver)
    if isinstance(solver, fd.LinearSolver):  # its matrix is fixed: replays need one from the form
        matrix, preconditioner, u, load = system_of(solver)
        problem = fd.LinearVariationalProblem(
            _form_of(matrix),
            load,
            u,
            matrix.bcs,
            aP=None if preconditioner is matrix else _form_of(preconditioner),
            form_compiler_parameters=matrix.form_compiler_parameters,
            constant_jacobian=True,
        )
        solver = fd.LinearVariationalSolver(problem, **options)
    return SolverEquation(solver, problem, options, adjoint_options)


def _form_of(matrix: Any) -> ufl.Form | None:
    if matrix is not None and not isinstance(matrix.a, ufl.Form):
        raise InputError(
            "The tape can follow only a matrix that is assembled from one UFL form, as in "
            "fd.assemble(a + dt * b, bcs=bcs)."
        )
    return None if matrix is None else matrix.a


def _with_old_values(forms: list, u: fd.Function) -> list:
    """In a linear equation, the solution's own Function stands for its value before the solve."""
    present = [f for form in forms if form != 0 for f in form.coefficients()]
    unknowns = [f for f in (u, *u.subfunctions) if f in present]
    if not unknowns:
        return forms
    copies = {f: fd.Function(f.function_space()).assign(f) for f in unknowns}
    return [ufl.replace(form, copies) if form != 0 else form for form in forms]
