"""Finding out whether a taped function works on another mesh."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from ufl.domain import extract_domains

from lemopt.derivatives.replay import Replay

AGREEMENT = 0.5  # relative: by more, the other mesh does not resolve the problem


def replay_elsewhere(
    known: Replay, function: Callable[[Any], Any], mesh: fd.MeshGeometry
) -> Replay | None:
    """Record the function on `mesh`. Return None if it is tied to the mesh that it knows."""
    forms = (form for form in known.forms() if isinstance(form, ufl.Form))
    integrals = [integral for form in forms for integral in form.integrals()]
    inner = (i for i in integrals if i.integral_type() != "exterior_facet")
    if any(i.subdomain_id() != "everywhere" for i in inner):  # coarser meshes lack these tags
        return None
    try:
        moved = Replay(function, known.recorded_at.transferred(mesh))
        foreign = any(set(extract_domains(form)) - {mesh} for form in moved.forms())
    except Exception:  # Firedrake has many ways to refuse a form with two meshes
        return None
    values = moved.recorded_value, known.recorded_value
    agrees = abs(values[0] - values[1]) <= AGREEMENT * max(map(abs, values))
    return moved if agrees and not foreign else None
