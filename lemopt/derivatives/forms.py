"""The forms on a tape, with assemblers for them and their derivatives that last between replays."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import ufl

from lemopt.core.internals import vector_assembly
from lemopt.derivatives.values import set_values, values_of


def assembly_of(form: ufl.BaseForm, parameters: dict | None = None) -> Callable[[], Any]:
    """A function that assembles a number or a new Cofunction from the form's present values."""
    if is_integrals(form):
        return vector_assembly(form, parameters)
    return partial(fd.assemble, form, form_compiler_parameters=parameters)


def is_integrals(form: Any) -> bool:
    """Tell whether the form has nothing but integrals, with no interpolation within them."""
    return isinstance(form, ufl.Form) and not form.empty() and not form.base_form_operators()


class Functional:
    """Integrals with no test function."""

    def __init__(self, form: ufl.Form, compiler_parameters: dict | None = None) -> None:
        self.form, self._parameters = form, compiler_parameters
        self._derivatives: dict[int, Callable[[], Any]] = {}

    def value(self) -> float:
        return self._assemble()

    def derivative(self, variable: Any) -> Any:
        """That by one of the form's Functions or by a mesh's vertices. It may be the number 0."""
        if id(variable) not in self._derivatives:
            direction = fd.TestFunction(_space_of(variable))
            if isinstance(variable, fd.MeshGeometry):
                form = _by_vertices(self.form, variable, direction)
            else:
                form = ufl.derivative(self.form, variable, direction)
            self._derivatives[id(variable)] = assembly_of(form, self._parameters)
        return self._derivatives[id(variable)]()

    @cached_property
    def _assemble(self) -> Callable[[], float]:
        return assembly_of(self.form, self._parameters)


class LinearForm:
    """A sum of integrals and of assembled loads, with one test function.

    Its derivatives are those of its value on the Function `test`.
    """

    def __init__(
        self, form: ufl.BaseForm, test: fd.Function, compiler_parameters: dict | None = None
    ) -> None:
        terms = [(1.0, form)]
        if isinstance(form, ufl.FormSum):
            terms = list(zip(form.weights(), form.components()))
        self.integrals = sum(weight * term for weight, term in terms if isinstance(term, ufl.Form))
        self.loads = [(weight, term) for weight, term in terms if not isinstance(term, ufl.Form)]
        self._test, self._parameters = test, compiler_parameters

    def assembled(self) -> Any:
        """This rank's values, as a flat array."""
        parts = (float(weight) * values_of(assemble()) for weight, assemble in self._assemblies)
        return sum(parts)

    def derivative(self, variable: Any) -> Any:
        """That by a Function, a Cofunction or a mesh's vertices."""
        by_mesh, space = isinstance(variable, fd.MeshGeometry), _space_of(variable)
        parts = []
        if self.integrals != 0 and (by_mesh or variable in self.integrals.coefficients()):
            parts.append((1.0, self._tested.derivative(variable)))
        for weight, load in self.loads:
            if load is variable:
                parts.append((weight, self._test))
            elif not by_mesh and variable in load.coefficients():
                jacobian = fd.derivative(load, variable, fd.TrialFunction(space))
                form = fd.action(fd.adjoint(jacobian), self._test)
                parts.append((weight, assembly_of(form, self._parameters)()))
        return weighted_sum(parts, variable)

    @cached_property
    def _tested(self) -> Functional:
        # Only an interpolation within the form needs its derivatives expanded first.
        form = fd.action(self.integrals, self._test, is_integrals(self.integrals))
        return Functional(form, self._parameters)

    @cached_property
    def _assemblies(self) -> list[tuple[Any, Callable[[], Any]]]:
        terms = [(1.0, self.integrals), *self.loads]
        return [(weight, assembly_of(term, self._parameters)) for weight, term in terms]


def weighted_sum(parts: list[tuple[Any, Any]], variable: Any) -> Any:
    """Add up derivatives by the variable. The sum is a Cofunction unless the variable is one."""
    result = fd.Function(_space_of(variable).dual())
    for weight, part in parts:
        if hasattr(part, "dat"):  # a derivative that vanishes is assembled as a number
            set_values(result, values_of(result) + float(weight) * values_of(part))
    return result


def _by_vertices(form: ufl.Form, mesh: fd.MeshGeometry, direction: ufl.Argument) -> ufl.Form:
    if mesh.topological_dimension == mesh.geometric_dimension - 1:
        try:
            mesh.cell_orientations()
        except RuntimeError:  # the form has needed none, so any will do for its derivative
            mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    # fd.derivative would add the derivative by mesh.coordinates, which the tape takes separately.
    return ufl.derivative(form, fd.SpatialCoordinate(mesh), direction)


def _space_of(variable: Any) -> Any:
    by_mesh = isinstance(variable, fd.MeshGeometry)
    return (variable.coordinates if by_mesh else variable).function_space()
