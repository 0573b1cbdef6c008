"""The objective and the constraints of a result, on the fixed mesh and with sharp interfaces."""

from dataclasses import replace
from typing import Any

from lemopt.envelope import Envelope
from lemopt.errors import warn
from lemopt.optimize.base import Optimizer, functionals_of
from lemopt.optimize.constraints import Bounds, Constraint
from lemopt.optimize.flow import GradientFlow
from lemopt.problems.guidance import is_design
from lemopt.problems.refined import refined
from lemopt.problems.sharp import Sharp, tried_sharp_value
from lemopt.strategy.multilevel import course_of, sharp_steps

SHARP_GAP = 0.03  # relative; a smaller gap is within the error of the mesh
FINE_DETAIL = 0.3  # the gap that is still usual after steps on fitted meshes


def figures(optimizer: Optimizer, phases: Envelope, penalty: float, sharp: bool) -> dict[str, Any]:
    """The summary's entries. `penalty` is the perimeter term that its objective includes."""
    problem, found = optimizer.problem, dict[str, Any]()
    design = sharp and is_design(functionals_of(optimizer), problem.guidance(phases))
    design &= not isinstance(optimizer, GradientFlow)  # whose energy is the sharp one already
    value = tried_sharp_value(problem, phases, needed=design) if sharp else None
    if value is not None:
        found = {"plain_objective": value, "sharp_objective": value + penalty}
        if design and not problem.is_geometric:
            found |= _confirmation(optimizer, phases, value)
    if optimizer.constraints:
        found["constraints"] = [
            _constraint(constraint, number, phases, design)
            for number, constraint in enumerate(optimizer.constraints)
        ]
    if (course := course_of(optimizer)) and (thickness := course.level.thickness).widths:
        least = thickness.least(phases)
        found["thicknesses"] = [least.get(phase) for phase in range(len(phases))]
    return found


def _confirmation(optimizer: Optimizer, phases: Envelope, sharp: float) -> dict[str, float]:
    """Warn if the objective owes much to the mesh. Return its value on a finer one, if any."""
    mixed = optimizer.problem.value(phases)
    if not sharp_steps(optimizer) and abs(sharp - mixed) > SHARP_GAP * abs(mixed):
        warn(
            f"With sharp interfaces the objective is {sharp:.5g}, not {mixed:.5g}. The design "
            "relies on cells that mix materials, so the real part is different. Let Multilevel run "
            "to its end, since its last steps use sharp interfaces."
        )
    elif abs(sharp - mixed) > FINE_DETAIL * max(abs(sharp), abs(mixed)):
        warn(
            f"The design has details that the mesh does not resolve: the objective is {sharp:.5g} "
            f"with sharp interfaces, but {mixed:.5g} on mixed cells. Look for thin films and point "
            "contacts. Use more cells, or a min_thickness."
        )
    if (problem := refined(optimizer.problem, phases)) is None:
        return {}
    finer = problem.value(phases)
    if abs(finer - sharp) > SHARP_GAP * abs(sharp):
        warn(
            f"On a mesh twice as fine the objective is {finer:.5g}, not {sharp:.5g}. Use "
            "more cells if that matters."
        )
    return {"refined_objective": finer}


def _constraint(
    constraint: Constraint, number: int, phases: Envelope, design: bool
) -> dict[str, Any]:
    functional, name = constraint.functional, constraint.name or f"constraint {number}"
    entry = {"name": constraint.name, "value": functional.value(phases)}
    unmet = Bounds([constraint]).unmet(phases)
    if design and (value := tried_sharp_value(functional, phases)) is not None:
        entry["sharp_value"] = value
        met_on_mixed_cells = not unmet
        unmet = Bounds([replace(constraint, functional=Sharp(functional), name=name)]).unmet(phases)
        if unmet and met_on_mixed_cells:
            warn(f"With sharp interfaces the result breaks a constraint: {unmet}.")
    limits = {key: getattr(constraint, key) for key in ("equals", "at_least", "at_most")}
    return entry | {"met": not unmet} | {k: b for k, b in limits.items() if b is not None}
