"""Refusing ds on an interface that lies inside a mesh, and dS on one that bounds it.

Firedrake would take either integral for zero, as it must for an interface that is absent.
"""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import ufl

from lemopt.core.internals import parent_of
from lemopt.core.parallel import anywhere
from lemopt.core.tags import on_boundary
from lemopt.errors import InputError
from lemopt.geometry.fitting import PAIR_BASE, fitted_stack


def require_right_measures(forms: list) -> None:
    """An integral over an interface that is present must find some of its facets."""
    for mesh, tag, exterior in dict.fromkeys(_over_interfaces(forms)):
        suits = on_boundary(mesh, tag) == exterior
        if not anywhere(mesh.comm, suits) and anywhere(mesh.comm, len(suits)):
            place, right = ("inside", "dS") if exterior else ("around", "ds")
            raise InputError(
                f"The interface with the tag {tag} lies {place} this mesh. Integrate over it with "
                f"{right}({tag})."
            )


def _over_interfaces(forms: list) -> Iterator[tuple[fd.MeshGeometry, int, bool]]:
    """The mesh and the tag of each such integral, and whether its measure is ds."""
    for integral in _integrals(forms):
        mesh, kind, tags = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
        if kind in ("exterior_facet", "interior_facet"):
            for tag in tags if isinstance(tags, tuple) else [tags]:
                if not isinstance(tag, str) and tag > PAIR_BASE**2 and _is_fitted(mesh):
                    yield mesh, tag, kind == "exterior_facet"


def _integrals(forms: Any) -> Iterator[ufl.Integral]:
    for form in forms:
        if isinstance(form, ufl.FormSum):
            yield from _integrals(form.components())
        elif isinstance(form, ufl.Form):
            yield from form.integrals()


def _is_fitted(mesh: fd.MeshGeometry) -> bool:
    """Tell whether it is a fitted mesh, or a part of one."""
    parent = parent_of(mesh)
    return fitted_stack(mesh) is not None if parent is None else _is_fitted(parent)
