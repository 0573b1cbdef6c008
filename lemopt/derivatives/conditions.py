"""Dirichlet conditions as one solve saw them. A time loop may change their data before the next."""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from lemopt.core.internals import parent_of, taping
from lemopt.derivatives.following import following_interpolations, is_mapped


class Conditions:
    """Solves use the user's own conditions. The taped nodal `data` serve the derivative alone."""

    def __init__(self, bcs: list[fd.DirichletBC], u: fd.Function) -> None:
        self._bcs = bcs
        self._settings = list(map(taping.setting_of, bcs))
        self.values = list(map(taping.boundary_value, bcs))
        self.data = [_taped(bc.function_space(), value, u) for bc, value in zip(bcs, self.values)]

    def dependencies(self) -> list[fd.Function]:
        functions = [function for value in self.values for function in extract_coefficients(value)]
        return functions + [data for data in self.data if data is not None]

    @contextmanager
    def as_recorded(self) -> Iterator[None]:
        present = list(map(taping.setting_of, self._bcs))
        try:
            self._set(self._settings)
            yield
        finally:
            self._set(present)

    def add_reactions(
        self, reactions: fd.Cofunction, derivatives: dict[int, fd.Cofunction]
    ) -> None:
        """Add to the derivatives, which are listed by the `id` of their Functions.

        Where two conditions share a node, the later one holds, and gets its reaction.
        """
        for condition, data in reversed(list(zip(self._bcs, self.data))):
            if id(data) in derivatives:
                rows = taping.constrained_part(condition, reactions).dat.data_ro
                nodes = condition.nodes[condition.nodes < len(rows)]
                derivatives[id(data)].dat.data[nodes] += rows[nodes]
            condition.zero(reactions)

    def _set(self, settings: list[dict]) -> None:
        for condition, setting in zip(self._bcs, settings):
            taping.restore_setting(condition, setting)


def _taped(space: fd.FunctionSpace, value: ufl.classes.Expr, u: fd.Function) -> fd.Function | None:
    """The nodal values on the tape, or None if they depend on no Function and not on the mesh."""
    if value is u:  # whose old value is otherwise only a first guess
        return u.copy(deepcopy=True)
    if isinstance(value, fd.Function) and value.ufl_element().family() != "Real":
        return value
    mesh = space.mesh().unique()
    varying = extract_coefficients(value) or {mesh, parent_of(mesh)} & set(extract_domains(value))
    if isinstance(value, ufl.classes.Zero) or not (varying or is_mapped(space)):
        return None
    data = fd.Function(space.collapse() if space.parent else space)
    try:
        with following_interpolations():
            return data.interpolate(value)
    except NotImplementedError:  # then the condition projects too
        return data.project(value)
