"""The keys of a case file, with their checks and defaults. docs/case-files.md describes them."""

import math
from pathlib import Path
from typing import Any

from lemopt.errors import InputError
from lemopt.io.case import values as v
from lemopt.io.case.values import REQUIRED, Check
from lemopt.io.text import require_file
from lemopt.limits import MAX_CELLS, MAX_ELECTRODES, MAX_MESH_BYTES, MAX_TABLE_BYTES

DIMENSIONS = {"square": 2, "rectangle": 2, "disc": 2, "cube": 3, "box": 3}
UNITS = {
    "length": {"m": 1.0, "cm": 1e-2, "mm": 1e-3},
    "voltage": {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "μv": 1e-6},
    "current": {"a": 1.0, "ma": 1e-3, "ua": 1e-6, "μa": 1e-6},
}
TANKS: dict[str, dict[str, Any]] = {
    "ktc2023": {
        "radius": 0.115,
        "count": 32,
        "width": 0.115 * math.pi / 32,
        "direction": "counter-clockwise",
    },
    "kit4": {"radius": 0.14, "count": 16, "width": 0.025, "direction": "clockwise"},
}
TANK_PHASES = [
    {"name": "water", "conductivity": 1},
    {"name": "resistive", "conductivity": 0.01},
    {"name": "conductive", "conductivity": 100},
]

shape = v.each(v.formula, single=True)
tags = v.each(v.tag, single=True)


def conductivity(value: Any) -> Any:
    """A formula, or a square matrix of them. Constant ones must be positive definite."""
    if not isinstance(value, list):
        sigma = v.formula(value)
        if not sigma.names:
            v.expect(sigma() > 0, "a positive conductivity", sigma())
        return sigma
    rows = v.each(v.each(v.formula))(value)
    v.expect(all(len(row) == len(rows) for row in rows), "a square matrix", value)
    if not any(entry.names for row in rows for entry in row):
        import numpy as np

        matrix = np.array([[entry() for entry in row] for row in rows])
        v.expect(
            np.linalg.eigvalsh(matrix + matrix.T)[0] > 0, "a positive definite conductivity", value
        )
    return rows


def currents(value: Any) -> Any:
    if isinstance(value, str):
        return v.choice("paper", "file")(value)
    return v.each(lambda g: v.mapping(v.formula)(g) if isinstance(g, dict) else v.formula(g))(value)


def volume(value: Any) -> Any:
    return v.formula(value, ("total",))


def petsc_option(value: Any) -> Any:
    if isinstance(value, dict):  # its keys share a prefix
        return v.mapping(petsc_option)(value)
    return v.expect(type(value) in (str, int, float, bool), "a PETSc option's value", value)


def file_in(folder: Path, limit: int) -> Check:
    def check(value: Any) -> Path:
        name = v.text(value)
        path = folder / Path(name).expanduser() if name[:2] == "~/" else folder / name
        if "\\" in name and len(name) < 1000 and not path.exists():
            path = folder / name.replace("\\", "/")
        require_file(path, limit)
        return path

    return check


def case_schema(kind: str, folder: Path) -> Check:
    data = file_in(folder, MAX_TABLE_BYTES)
    synthetic = {"noise": (v.within(0, 1), 0.0), "seed": (v.whole(0), 0)}
    load = v.table(
        {
            "boundary": (tags, REQUIRED),
            "traction": (v.each(v.formula), REQUIRED),
            "where": (shape, None),
            "case": (v.whole(0), 0),
        }
    )
    tension = v.table({"phases": (v.each(v.tag), REQUIRED), "tension": (v.positive, REQUIRED)})
    units = v.table(
        {quantity: (v.choice(*names), next(iter(names))) for quantity, names in UNITS.items()}
    )
    problems: dict[str, tuple[dict, dict]] = {
        "kohn-vogelius": (
            {"conductivity": (conductivity, REQUIRED), "source": (v.formula, None)},
            {
                "currents": (currents, None),
                "measurements": (data, None),
                "misfit": (v.choice("voltage", "kohn-vogelius"), None),
                "boundary_a": (tags, [1, 2]),
                "boundary_b": (tags, None),
                **synthetic,
            },
        ),
        "electrodes": (
            {"conductivity": (v.positive, REQUIRED), "fit": (v.flag, False)},
            {
                "data": (data, None),
                "reference": (data, None),
                "tank": (v.choice(*TANKS), None),
                "radius": (v.positive, None),
                "count": (v.whole(3, MAX_ELECTRODES), None),
                "width": (v.positive, None),
                "first_angle": (v.number, 90),
                "direction": (v.choice("counter-clockwise", "clockwise"), None),
                "tags": (v.each(v.tag), None),
                "units": (units, {}),
                "first_electrode": (v.whole(0, 1), None),
                "protocol": (v.text, None),
                "measure": (v.text, None),
                "ordering": (
                    v.choice("standard", "rotating", "pyeit", "pyeit-rotating"),
                    "standard",
                ),
                "driven": (v.flag, False),
                "current": (v.positive, 1),
                "background": (v.positive, None),
                **synthetic,
            },
        ),
        "compliance": (
            {"young": (v.positive, REQUIRED), "poisson": (v.within(-0.999, 0.4999), 0.3)},
            {
                "clamped": (tags, REQUIRED),
                "loads": (v.each(load), REQUIRED),
                "plane": (v.choice("strain", "stress"), "strain"),
            },
        ),
        "partition": ({}, {"tensions": (v.each(tension), None)}),
    }
    with v.at("problem", "kind"):
        phase_keys, problem_keys = problems[v.choice(*problems)(kind)]
    phase = {
        "name": (v.label, None),
        **dict.fromkeys(["start", "truth", "frozen"], (shape, None)),
        **dict.fromkeys(["volume", "min_volume", "max_volume"], (volume, None)),
    }
    mesh = {
        "shape": (v.choice(*DIMENSIONS), None),
        "cells": (v.each(v.whole(1, MAX_CELLS), single=True), None),
        "size": (v.each(v.positive, single=True), None),
        "radius": (v.positive, None),
        "file": (file_in(folder, MAX_MESH_BYTES), None),
        "refine": (v.whole(0, 8), 0),
    }
    start = {
        "seeds": (v.each(v.each(v.number)), None),
        "tags": (v.each(tags), None),
        "image": (data, None),
        "result": (file_in(folder, 2**62), None),
    }
    optimizer = {
        "method": (
            v.choice("lbfgs", "gauss-newton", "steepest-descent", "paper"),
            "gauss-newton" if kind.lower() == "electrodes" else "lbfgs",
        ),
        "iterations": (v.whole(0), None),
        "tolerance": (v.within(0, 1), None),
        "perimeter": (v.within(0, math.inf), None),
        "nucleation": (v.flag, None),
        "coarse_to_fine": (v.flag, None),
    }
    return v.table(
        {
            "mesh": (v.table(mesh), {}),
            "phases": (
                v.each(v.table(phase | phase_keys)),
                TANK_PHASES if kind.lower() == "electrodes" else REQUIRED,
            ),
            "start": (v.table(start), {}),
            "problem": (
                v.table({"kind": (v.choice(*problems), REQUIRED)} | problem_keys),
                REQUIRED,
            ),
            "optimizer": (v.table(optimizer), {}),
            "solver": (v.mapping(petsc_option), {}),
        }
    )


def missing_kind(raw: dict[str, Any]) -> InputError:
    """Name the likely cause when a case does not say its kind."""
    v.table(
        dict.fromkeys(
            ["mesh", "phases", "start", "problem", "optimizer", "solver"],
            (lambda value: value, None),
        )
    )(raw)
    return v.KeyedError(
        ("problem", "kind"),
        'This key is missing. Add, say, kind = "kohn-vogelius" under [problem].',
    )
