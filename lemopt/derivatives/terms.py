"""A formula under test, as a list of terms with their derivatives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.derivatives.tensors import Tensors, form_of, on_fixed_mesh
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry.fitting import fitted_stack


@dataclass(frozen=True, eq=False)
class Term:
    """A formula that was not given in named terms is one term, with no name."""

    name: str | None
    formula: Tensors | ufl.BaseForm
    rows: np.ndarray  # the derivative, with a row for each owned vertex

    @property
    def subject(self) -> str:
        return "the formula" if self.name is None else f'the term "{self.name}"'

    def integrals(self, phases: Envelope) -> tuple[ufl.Integral, ...]:
        """There are none in a Cofunction."""
        form = form_of(self.formula, phases) if isinstance(self.formula, Tensors) else self.formula
        return form.integrals() if isinstance(form, ufl.Form) and form.arguments() else ()


def terms_of(problem: Any, phases: Envelope, formula: Any) -> list[Term]:
    formula = _own(problem, phases) if formula is None else _called(formula, phases)
    if not isinstance(formula, Mapping):
        return [Term(None, formula, assembled(formula, phases))]
    if not formula:
        raise InputError("The dict of terms is empty. Give a formula for each name.")
    terms = []
    for name, given in formula.items():
        term = _called(given, phases)
        try:
            terms.append(Term(str(name), term, assembled(term, phases)))
        except InputError as error:
            raise InputError(f'In the term "{name}": {error}') from None
    return terms


def assembled(formula: Any, phases: Envelope) -> np.ndarray:
    """The derivative that a formula gives, with a row for each owned vertex."""
    return np.array(_cofunction(formula, phases).dat.data_ro)


def _cofunction(formula: Any, phases: Envelope) -> fd.Cofunction:
    if isinstance(formula, Tensors):
        return formula.distributed(phases)
    if isinstance(formula, ufl.Form) and all(i.integrand() == 0 for i in formula.integrals()):
        return fd.Cofunction(stack_of(phases).grid.vector_space.dual())  # 0 × form has no argument
    if isinstance(formula, ufl.BaseForm):
        spaces = [argument.function_space() for argument in formula.arguments()]
        mesh = spaces[0].mesh() if spaces else phases.mesh
        fitted = mesh is not phases.mesh and fitted_stack(mesh) is not None
        if spaces == [Simplices.of(mesh if fitted else phases.mesh).vector_space]:
            derivative = formula if isinstance(formula, fd.Cofunction) else fd.assemble(formula)
            return on_fixed_mesh(derivative, phases) if fitted else derivative
    raise InputError(
        "A formula must be lemopt.Tensors, or a form or Cofunction whose one argument is in "
        'VectorFunctionSpace(mesh, "CG", 1).'
    )


def _called(formula: Any, phases: Envelope) -> Any:
    is_ufl = isinstance(formula, ufl.BaseForm | ufl.classes.Expr)
    return formula(phases) if callable(formula) and not is_ufl else formula


def _own(problem: Any, phases: Envelope) -> Tensors | fd.Cofunction:
    derivative, tensors = problem.distributed_derivative(phases), problem.tensors(phases)
    if tensors is None:
        return derivative
    # Tensors can be taken apart to find a mistake, but a subclass may add to them.
    rest = derivative.dat.data_ro - tensors.distributed(phases).dat.data_ro
    return derivative if anywhere(phases.mesh.comm, rest) else tensors
