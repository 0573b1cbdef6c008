"""The keys that all case files share, with their checks and defaults."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lemopt.case import values as v
from lemopt.case.flows import FLOW_KEYS
from lemopt.case.kind import Kind
from lemopt.case.values import REQUIRED, Check
from lemopt.errors import InputError
from lemopt.limits import MAX_CELLS, MAX_MESH_BYTES, MAX_PHASES
from lemopt.sides import AXES

DIMENSIONS = {"square": 2, "rectangle": 2, "disc": 2, "cube": 3, "box": 3}
METHODS = ("lbfgs", "gauss-newton", "steepest-descent", "paper", "flow")


def volume(value: Any) -> Any:
    return v.formula(value, ("total",))


def axes_or_flag(value: Any) -> Any:
    return value if isinstance(value, bool) else v.each(v.choice(*AXES), single=True)(value)


def petsc_option(value: Any) -> Any:
    if isinstance(value, dict):  # its keys share a prefix
        return v.mapping(petsc_option)(value)
    return v.expect(type(value) in (str, int, float, bool), "a PETSc option's value", value)


def case_schema(kind: Kind, folder: Path) -> Check:
    phase = {
        "name": (v.label, None),
        "count": (v.whole(1, MAX_PHASES), None),
        **dict.fromkeys(["start", "truth"], (v.shape, None)),
        "frozen": (v.each(v.region, single=True), None),
        **dict.fromkeys(["volume", "min_volume", "max_volume"], (volume, None)),
        "min_thickness": (v.positive, None),
    }
    mesh = {
        "shape": (v.choice(*DIMENSIONS), None),
        "cells": (v.each(v.whole(1, MAX_CELLS), single=True), None),
        "size": (v.each(v.positive, single=True), None),
        "radius": (v.positive, None),
        "file": (v.file_in(folder, MAX_MESH_BYTES), None),
        "periodic": (axes_or_flag, None),
        "refine": (v.whole(0, 8), 0),
    }
    start = {
        "seeds": (v.each(v.vector(v.number)), None),
        "tags": (v.each(v.tags), None),
        "image": (v.file_in(folder), None),
        "result": (v.file_in(folder, 2**62), None),
    }
    optimizer = {
        "method": (v.choice(*METHODS), kind.methods[0]),
        "iterations": (v.whole(0), None),
        "tolerance": (v.within(0, 1), None),
        "perimeter": (v.within(0, math.inf), None),
        "nucleation": (v.flag, None),
        "coarse_to_fine": (v.flag, None),
    }
    return v.table(
        {
            "mesh": (v.table(mesh), {}),
            "phases": (v.each(v.table(phase | kind.phase_keys())), kind.default_phases),
            "start": (v.table(start), {}),
            "problem": (
                v.table({"kind": (v.choice(kind.name), REQUIRED)} | kind.problem_keys(folder)),
                REQUIRED,
            ),
            "optimizer": (v.table(optimizer | FLOW_KEYS), {}),
            "solver": (v.mapping(petsc_option), {}),
        }
    )


def missing_kind(raw: dict[str, Any], names: Iterable[str]) -> InputError:
    """Name the likely cause when a case does not say its kind."""
    sections = ["mesh", "phases", "start", "problem", "optimizer", "solver"]
    v.require_known(raw, sections)  # a misspelled [problem] is likelier than a missing one
    return v.KeyedError(
        ("problem", "kind"),
        f"This key is missing. Add it under [problem], as one of: {', '.join(names)}.",
    )
