"""The case keys for elastic bodies."""

import math
from pathlib import Path
from typing import Any

from lemopt.case import values as v
from lemopt.case.designs import DESIGN_KEYS, number_pairs
from lemopt.case.kind import Kind
from lemopt.case.memory import Demand
from lemopt.case.values import REQUIRED, KeyedError, Keys, Settings
from lemopt.errors import InputError
from lemopt.sides import AXES

SUPPORT_KEYS: Keys = {
    "boundary": (v.boundaries, REQUIRED),
    "where": (v.shape, None),
    "axes": (v.each(v.choice(*AXES), single=True), None),
}
PLACE_KEYS: Keys = {
    "point": (v.vector(v.number), None),
    "radius": (v.positive, None),
    "boundary": (v.boundaries, None),
    "where": (v.shape, None),
}
LOAD_KEYS: Keys = PLACE_KEYS | {
    "traction": (v.vector(v.formula), None),
    "force": (v.vector(v.number), None),
    "gravity": (v.vector(v.number), None),
    "temperature": (v.number, None),
    "case": (v.whole(0), 0),
}
OBJECTIVES = ("compliance", "mass", "frequency", "displacement")


class ElasticBody(Kind):
    name = "compliance"
    may_be_periodic = True
    methods = (*Kind.methods, "flow")

    def phase_keys(self) -> Keys:
        return {
            "young": (v.positive, REQUIRED),
            "poisson": (v.within(-0.999, 0.4999), 0.3),
            "density": (v.within(0, math.inf), None),
            "expansion": (v.number, None),
            "max_stress": (v.positive, None),
        }

    def problem_keys(self, folder: Path) -> Keys:
        return {
            "objective": (v.choice(*OBJECTIVES), None),
            "max_compliance": (v.positive, None),
            "min_frequency": (v.positive, None),
            "clamped": (v.boundaries, None),
            "supports": (v.each(v.table(SUPPORT_KEYS), single=True), None),
            "loads": (v.each(_load), None),
            "springs": (v.each(_placed("stiffness", _stiffness), single=True), None),
            "masses": (v.each(_placed("mass", v.positive), single=True), None),
            "port": (_placed("direction", v.vector(v.number)), None),
            "stress_margin": (v.within(0, math.inf), None),
            "plane": (v.choice("strain", "stress"), "strain"),
        } | DESIGN_KEYS

    def complete(self, settings: Settings) -> None:
        number_pairs(settings)
        problem = settings["problem"]
        if not (problem["clamped"] or problem["supports"] or problem["springs"]):
            raise KeyedError(
                ("problem", "clamped"), "This key is missing. Name a boundary, or give supports."
            )
        objective = problem["objective"] or "compliance"
        stressed = any(phase["max_stress"] for phase in settings["phases"])
        needs_loads = stressed or problem["max_compliance"]
        if not problem["loads"] and (needs_loads or objective in ("compliance", "displacement")):
            raise KeyedError(("problem", "loads"), "This key is missing. Add it.")
        if (objective == "displacement") != bool(problem["port"]):
            raise KeyedError(
                ("problem", "port"),
                'Give this key and objective = "displacement" together. It says which place '
                "should move, as in port = { point = [2, 1], direction = [-1, 0] }.",
            )
        if objective == "mass" and not (needs_loads or problem["min_frequency"]):
            raise KeyedError(
                ("problem", "objective"),
                "With no limit the lightest part is empty. Add max_compliance or min_frequency "
                "here, or max_stress to a phase.",
            )

    def demand(self, settings: Settings, dim: int) -> Demand:
        cases = {load["case"] for load in settings["problem"]["loads"] or []}
        phases = settings["phases"]
        # In 2D a stress always comes from quadratic elements, which have four times the unknowns.
        matrices = 5 if dim == 2 and any(phase["max_stress"] for phase in phases) else 1
        return Demand(len(phases), dim, len(cases), matrices, sharp=True)


def _load(value: Any) -> dict[str, Any]:
    load = v.table(LOAD_KEYS)(value)
    kinds = [
        key for key in ("traction", "force", "gravity", "temperature") if load[key] is not None
    ]
    if len(kinds) != 1:
        raise InputError("Give exactly one of the keys traction, force, gravity and temperature.")
    if kinds == ["force"]:
        return _require_place(load)
    allowed = ("boundary", "where") if kinds == ["traction"] else ()
    for key in PLACE_KEYS:
        if load[key] is not None and key not in allowed:
            raise KeyedError(
                (key,), f"A load with {kinds[0]} has no {key}. Remove it, or use force."
            )
    if allowed and load["boundary"] is None:
        raise KeyedError(("boundary",), "This key is missing. Add it.")
    return load


def _placed(key: str, check: v.Check) -> v.Check:
    return lambda value: _require_place(v.table(PLACE_KEYS | {key: (check, REQUIRED)})(value))


def _require_place(entry: dict[str, Any]) -> dict[str, Any]:
    if (entry["point"] is None) == (entry["boundary"] is None):
        raise InputError("Give either point or boundary.")
    return entry


def _stiffness(value: Any) -> Any:
    return (v.vector(v.within(0, math.inf)) if isinstance(value, list) else v.positive)(value)


KIND = ElasticBody()
