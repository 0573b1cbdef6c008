"""`eigenvalues`, and its block on the tape."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl.domain import extract_domains

from lemopt.core.parallel import anywhere
from lemopt.derivatives.eigenproblems import Eigenproblem
from lemopt.derivatives.forms import is_integrals
from lemopt.derivatives.values import add_derivative, saved_values, temporarily, values_of
from lemopt.errors import InputError


def eigenvalues(
    stiffness: ufl.Form,
    mass: ufl.Form,
    count: int = 1,
    bcs: fd.DirichletBC | Sequence[fd.DirichletBC] | None = None,
) -> list[pyadjoint.AdjFloat]:
    """Find the lowest λ of stiffness(u, v) = λ mass(u, v), as numbers on the tape.

    Parameters
    ----------
    stiffness
        A symmetric bilinear form. It may be singular or indefinite.
    mass
        A symmetric bilinear form on the same space. It may vanish in places. If it changes sign,
        the stiffness must be positive definite or semidefinite, and the lowest λ whose modes have
        a positive mass are found. With a definite stiffness, these are the lowest positive λ.
    count
        How many eigenvalues to find.
    bcs
        One or more Dirichlet conditions with the value 0.

    Returns
    -------
    list of AdjFloat
        The eigenvalues in ascending order. A repeated one is listed as often as it occurs, and has
        the mean derivative of its modes.

    Raises
    ------
    InputError
        If the forms are not symmetric and bilinear on one space, or a condition is not zero.
    SolveError
        If the eigensolver fails.

    Examples
    --------
    >>> space = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 2)
    >>> u, v = fd.TrialFunction(space), fd.TestFunction(space)
    >>> stiffness, mass = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, u * v * fd.dx
    >>> wall = fd.DirichletBC(space, 0, "on_boundary")
    >>> [round(value / fd.pi**2, 1) for value in lemopt.eigenvalues(stiffness, mass, 3, wall)]
    [2.0, 5.0, 5.0]
    """
    if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
        raise InputError(f"count must be a whole number of at least 1, not {count!r}.")
    conditions = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    with pyadjoint.stop_annotating():
        _require_homogeneous(conditions, _common_space(stiffness, mass))
        problem = Eigenproblem(stiffness, mass, conditions, int(count))
        values = [pyadjoint.AdjFloat(value) for value in problem.solve()]
    if pyadjoint.annotate_tape():
        block = Eigensolve(problem)
        pyadjoint.get_working_tape().add_block(block)
        for value in values:
            block.add_output(value.create_block_variable())
    return values


class Eigensolve(pyadjoint.Block):
    """It is replayed by putting the tape's values into the user's own Functions."""

    def __init__(self, problem: Eigenproblem) -> None:
        super().__init__()
        self.problem = problem
        both = problem.stiffness + problem.mass
        for dependency in (*both.coefficients(), *extract_domains(both)):
            self.add_dependency(dependency)

    def prepare_recompute_component(self, *_: Any) -> np.ndarray:
        with temporarily(saved_values(self)):
            return self.problem.solve()

    def recompute_component(
        self, inputs: list, variable: Any, index: int, prepared: np.ndarray
    ) -> pyadjoint.AdjFloat:
        return pyadjoint.AdjFloat(prepared[index])

    def evaluate_adj_component(
        self, inputs: list, adj_inputs: list, variable: Any, *_: Any
    ) -> None:
        weights = [float(weight or 0) for weight in adj_inputs]
        with temporarily(saved_values(self)):
            add_derivative(variable, self.problem.derivative(weights, variable.output))


def _common_space(stiffness: Any, mass: Any) -> fd.FunctionSpace:
    for name, form in (("stiffness", stiffness), ("mass", mass)):
        if not is_integrals(form) or len(form.arguments()) != 2:
            raise InputError(
                f"The {name} must be a bilinear form, such as fd.inner(u, v) * fd.dx for a "
                "TrialFunction u and a TestFunction v. Do not assemble it, and put any "
                "interpolation into a Function first."
            )
    space, *others = (u.function_space() for form in (stiffness, mass) for u in form.arguments())
    if any(other != space for other in others):
        raise InputError(
            "The stiffness and the mass must have their trial and test functions in one space."
        )
    if len(extract_domains(stiffness + mass)) > 1:
        raise InputError(
            "The stiffness and the mass must be on one mesh. Build their spaces, Functions and "
            "coordinates from the same one. On a Submesh of one phase, use that phase's "
            "coefficient in place of mix()."
        )
    if any(part.boundary_set or part.ufl_element().family() == "Real" for part in space):
        raise InputError(
            "Eigenvalues cannot be found in a Real or a restricted space. Use a plain one, with "
            "bcs. A singular stiffness needs no multiplier: its lowest eigenvalues are 0."
        )
    return space


def _require_homogeneous(conditions: list, space: fd.FunctionSpace) -> None:
    data = fd.Function(space)
    for condition in conditions:
        if not isinstance(condition, fd.DirichletBC):
            raise InputError(f"bcs must be DirichletBCs, not a {type(condition).__name__}.")
        whole = condition.function_space()
        while whole.parent is not None and whole != space:
            whole = whole.parent
        if whole != space:
            raise InputError("Each of the bcs must be on the forms' space, or on a part of it.")
        condition.apply(data)
        if anywhere(space.mesh().comm, values_of(data)):
            raise InputError(
                "An eigenproblem needs homogeneous conditions. Give each DirichletBC the value 0."
            )
