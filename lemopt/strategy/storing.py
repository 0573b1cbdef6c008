"""The state of a Course in a checkpoint. docs/architecture.md has the versions of the format."""

from dataclasses import replace
from typing import Any

from lemopt.strategy.course import Counters, Course
from lemopt.strategy.design import Design
from lemopt.strategy.penalties import Penalties


def stored_state(course: Course) -> dict[str, Any]:
    penalties = course.penalties
    return {
        "counters": vars(course.counters).copy(),
        "weights": [penalties.weight, penalties.interface_cost],
        "piece_cost": penalties.guidance.piece_cost,
        "wanted_weight": penalties.wanted_weight,
        "thickness_weights": [course.firmness, penalties.thickness_weight],
        "resolution_weight": penalties.resolution_weight,
        "limits": [[limit.multiplier, limit.shift] for limit in penalties.limits],
        "judge": course.judge.state() if isinstance(course, Design) else None,
        "anchor": course.anchor,
        "inner": course.optimizer.state(),
    }


def restore_state(course: Course, state: dict[str, Any]) -> None:
    """Formats 1 and 2 lack some entries, which then take their first values."""
    phases = state["phases"]
    course.counters = _counters(state)
    course.firmness = state.get("thickness_weights", [course.settings.first_firmness])[0]
    # Which coarser meshes a problem can move to may have changed since the state was stored.
    index = [level.mesh for level in course.levels].index(phases.mesh)
    course.set_level(index, phases, state.get("anchor"))
    if isinstance(course, Design):
        if course.counters.sharp_steps:
            course.penalties = course.penalties.on_fitted_mesh(course.settings.sharp_share)
        if state.get("judge"):
            course.judge.restore(state["judge"])
    course.penalties = _with_stored_weights(course.penalties, state)
    course.optimizer = course.optimizer_from(phases)
    course.optimizer.restore(state["inner"])


def _counters(state: dict[str, Any]) -> Counters:
    if isinstance(state["counters"], dict):
        return Counters(**state["counters"])
    _, steps, since_review, trial_steps = state["counters"]  # formats 1 and 2
    return Counters(steps, since_review, trial_steps, steps if state.get("sharp") else 0)


def _with_stored_weights(penalties: Penalties, state: dict[str, Any]) -> Penalties:
    guidance, (weight, interface_cost) = penalties.guidance, state["weights"]
    limits = [
        replace(limit, multiplier=multiplier, shift=shift)
        for limit, (multiplier, shift) in zip(penalties.limits, state.get("limits", []))
    ]
    return replace(
        penalties,
        guidance=replace(guidance, piece_cost=state.get("piece_cost", guidance.piece_cost)),
        weight=weight,
        interface_cost=interface_cost,
        # Formats 1 and 2 do not say whether the weight was asked for, or only guides a design.
        wanted_weight=state.get("wanted_weight", weight if penalties.wanted_weight else 0.0),
        thickness_weight=state.get("thickness_weights", [0.0])[-1],
        resolution_weight=state.get("resolution_weight", 0.0),
        limits=limits,
    )
