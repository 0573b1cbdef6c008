"""The case keys for electrode readings, the known tanks, and the command `lemopt eit`."""

import argparse
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lemopt.case import values as v
from lemopt.case.kind import Case, Command, Kind
from lemopt.case.memory import Demand
from lemopt.case.reader import checked_case
from lemopt.case.values import REQUIRED, KeyedError, Keys, Settings
from lemopt.eit.sizes import DISC_CELLS, PRISM_CELLS, PRISM_FINENESS
from lemopt.eit.sources import Unstated, source
from lemopt.errors import InputError, warn
from lemopt.formats.units import UNITS
from lemopt.physics.synthetic import SYNTHETIC_KEYS, require_data

MAX_ELECTRODES = 1024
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
    {"name": Unstated("water"), "conductivity": 1},
    {"name": "resistive", "conductivity": 0.01, "fit": True},
    {"name": "conductive", "conductivity": 100, "fit": True},
]
FIRST_ANGLE = 90
NUMBERINGS = ("by-ring", "by-column", "zigzag", "square")


def has_default_phases(settings: Settings) -> bool:
    return isinstance(settings["phases"][0]["name"], Unstated)


def _unit(quantity: str) -> tuple[v.Check, str]:
    def check(value: Any) -> str:
        return value if isinstance(value, Unstated) else v.choice(*UNITS[quantity])(value)

    return check, Unstated(next(iter(UNITS[quantity])))


def _sign(value: Any) -> int:
    return v.expect(type(value) is int and abs(value) == 1, "1 or -1", value)


def _points(folder: Path) -> v.Check:
    listed = v.each(v.vector(v.number))
    return lambda value: listed(value) if isinstance(value, list) else v.file_in(folder)(value)


def _refuse_beside(problem: Settings, key: str, others: Sequence[str]) -> None:
    for other in others:
        default = FIRST_ANGLE if other == "first_angle" else None
        if problem[key] and problem[other] != default:
            raise KeyedError(
                ("problem", other), f"This key cannot be used together with {key}. Remove one."
            )


def _require_beside(problem: Settings, key: str, others: Sequence[str]) -> None:
    for other in others:
        if problem[other] and not problem[key]:
            raise KeyedError(("problem", key), f"This key is missing, and {other} needs it.")


def _complete_prism(problem: Settings, mesh: Settings) -> None:
    """The tank's bounding box stands for it in the checks of dimension and memory."""
    if not (problem["rings"] or problem["positions"]):
        raise KeyedError(
            ("problem", "rings"),
            "This key is missing. Give the heights of the rings of electrodes, or positions.",
        )
    if not (problem["radius"] or problem["outline"]):
        raise KeyedError(("problem", "radius"), "This key is missing. Give it, or an outline.")
    if problem["rings"] and problem["count"] % len(problem["rings"]):
        raise KeyedError(
            ("problem", "count"),
            f"{problem['count']} electrodes do not fill {len(problem['rings'])} rings evenly. "
            "Count those of all rings together, or give positions.",
        )
    if isinstance(problem["outline"], list):
        problem["outline"] = [list(corner) for corner in problem["outline"]]  # these stay plane
    across = 2 * problem["radius"] if problem["radius"] else problem["height"]
    with v.at("mesh", "cells"):
        cells = mesh["cells"] or [PRISM_CELLS]
        v.expect(len(cells) == 1, "one number, the cells across the tank", cells)
    mesh.update(shape="box", radius=None, size=[across, across, problem["height"]], cells=cells)


def _name_unused(problem: Settings) -> None:
    """These were always accepted, so they cannot become errors."""
    defaults = {"first_angle": FIRST_ANGLE, "ordering": "standard", "seed": 0}
    cases = [
        (problem["tags"], "together with tags", ["tank", "radius", "first_angle", "direction"]),
        (not problem["protocol"], "without a protocol", ["ordering", "measure"]),
        (problem["data"], "together with data", ["seed"]),
        (
            not problem["data"],
            "without data",
            ["reference", "first_electrode", "sign", "structure"],
        ),
    ]
    for applies, where, keys in cases:
        for key in keys:
            if applies and problem[key] != defaults.get(key):
                warn(f"The key problem.{key} is not used {where}. Remove it.")


def _eit_arguments(eit: argparse.ArgumentParser) -> None:
    eit.add_argument(
        "data",
        type=Path,
        nargs="+",
        metavar="DATA",
        help="the recordings, as .mat files or tables; the results of several go into subfolders "
        "of DIR",
    )
    eit.add_argument("--reference", type=Path, metavar="REF", help="a recording of the empty tank")
    eit.add_argument(
        "--tank",
        required=True,
        choices=TANKS,
        help="the tank that was used; for any other, write a case file",
    )
    eit.add_argument(
        "--no-driven", action="store_true", help="leave out the readings at driven electrodes"
    )


def _eit_cases(arguments: argparse.Namespace) -> dict[Path, Case]:
    cases = {}
    for path in arguments.data:
        folder = arguments.out / path.stem if len(arguments.data) > 1 else arguments.out
        if folder in cases:
            raise InputError(
                f"Two data files are named {path.stem}, and would share {folder}. Rename one."
            )
        problem = {"kind": KIND.name, "tank": arguments.tank, "data": str(path)}
        if arguments.reference:
            problem["reference"] = str(arguments.reference)
        if arguments.no_driven:
            problem["driven"] = False
        cases[folder] = checked_case({"problem": problem}, {KIND.name: KIND}, str(path), Path())
    return cases


class ElectrodeReadings(Kind):
    name = "electrodes"
    methods = ("gauss-newton", *Kind.methods)
    default_phases = TANK_PHASES
    commands = (
        Command(
            "eit",
            "reconstruct the objects in a tank from electrode readings",
            _eit_arguments,
            _eit_cases,
        ),
    )

    def phase_keys(self) -> Keys:
        return {"conductivity": (v.positive, REQUIRED), "fit": (v.flag, False)}

    def problem_keys(self, folder: Path) -> Keys:
        return {
            "data": (source(folder), None),
            "reference": (source(folder), None),
            "tank": (v.choice(*TANKS), None),
            "radius": (v.positive, None),
            "count": (v.whole(3, MAX_ELECTRODES), None),
            "width": (v.positive, None),
            "first_angle": (v.number, FIRST_ANGLE),
            "angles": (v.each(v.number), None),
            "outline": (_points(folder), None),
            "positions": (_points(folder), None),
            "height": (v.positive, None),
            "rings": (v.each(v.number, single=True), None),
            "numbering": (v.choice(*NUMBERINGS), None),
            "electrode_height": (v.positive, None),
            "direction": (v.choice("counter-clockwise", "clockwise"), None),
            "tags": (lambda tags: v.Boundaries(v.each(v.tag)(tags)), None),
            "units": (v.table({quantity: _unit(quantity) for quantity in UNITS}), {}),
            "first_electrode": (v.whole(0, 1), None),
            "protocol": (v.text, None),
            "measure": (v.text, None),
            "ordering": (v.choice("standard", "rotating", "pyeit", "pyeit-rotating"), "standard"),
            "sign": (_sign, None),
            "driven": (v.flag, None),
            "drift": (v.flag, None),
            "current": (v.positive, 1),
            "background": (v.positive, None),
            "structure": (v.formula, None),
            **SYNTHETIC_KEYS,
        }

    def complete(self, settings: Settings) -> None:
        problem, mesh = settings["problem"], settings["mesh"]
        require_data(settings, "data")
        if problem["data"] is None and problem["protocol"] is None:
            raise KeyedError(
                ("problem", "protocol"), 'Synthetic data need a protocol, such as "adjacent".'
            )
        if settings["phases"][0]["fit"]:
            raise KeyedError(
                ("phases", 0, "fit"),
                "The conductivity of phase 0 is always fitted to the readings. Remove the key.",
            )
        _name_unused(problem)
        _refuse_beside(problem, "tags", ["angles", "outline", "positions", "height", "rings"])
        _refuse_beside(problem, "angles", ["positions", "first_angle", "direction"])
        _refuse_beside(problem, "positions", ["first_angle", "direction", "rings"])
        _require_beside(problem, "rings", ["numbering"])
        _require_beside(problem, "height", ["rings", "electrode_height"])
        _refuse_beside(problem, "outline", ["radius", "tank"])
        if problem["tags"]:
            problem["count"] = len(problem["tags"])
            return
        if mesh["file"] or mesh["shape"] not in (None, "disc"):
            raise KeyedError(
                ("problem", "tags"),
                "This mesh needs the electrodes' boundary tags, in their order.",
            )
        if mesh["refine"]:
            raise KeyedError(
                ("mesh", "refine"),
                "This key does not apply to a tank that lemopt meshes. Raise mesh.cells instead.",
            )
        defaults = {"direction": "counter-clockwise", "radius": mesh["radius"]}
        defaults |= TANKS.get(problem["tank"], {})
        listed = problem["angles"] or problem["positions"]
        if isinstance(listed, list):
            with v.at("problem", "count"):
                count = problem["count"] or len(listed)
                problem["count"] = v.whole(3, MAX_ELECTRODES)(count)
                v.expect(
                    count == len(listed), f"{len(listed)}, the number of angles or positions", count
                )
        if problem["outline"] and mesh["radius"]:
            raise KeyedError(
                ("mesh", "radius"), "This key cannot be used together with outline. Remove one."
            )
        needed = []
        if defaults["radius"] or not (problem["outline"] or problem["positions"]):
            needed.append("radius")
        if not listed:
            needed.append("count")
        for key in (*needed, "width", "direction"):
            problem[key] = problem[key] or defaults.get(key)
            if problem[key] is None:
                raise KeyedError(
                    ("problem", key),
                    "This key is missing. Give radius, count and width, or a tank, or tags.",
                )
        if problem["height"]:
            _complete_prism(problem, mesh)
            return
        if isinstance(problem["positions"], list) and len(problem["positions"][0]) == 3:
            _require_beside(problem, "height", ["positions"])
        mesh.update(shape="disc", radius=problem["radius"], cells=mesh["cells"] or [DISC_CELLS])

    def demand(self, settings: Settings, dim: int) -> Demand:
        problem = settings["problem"]
        synthetic = 0 if problem["data"] else (PRISM_FINENESS if problem["height"] else 2) ** dim
        return Demand(
            len(settings["phases"]), unknowns=1, states=problem["count"] or 32, synthetic=synthetic
        )

    def identify(self, settings: Settings, identity: Settings) -> None:
        identity["problem"].setdefault("driven", False)
        if has_default_phases(settings):
            for phase in identity["phases"]:
                phase["fit"] = False


KIND = ElectrodeReadings()
