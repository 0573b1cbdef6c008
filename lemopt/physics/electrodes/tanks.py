"""The tank that a case describes."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from lemopt.case import domain
from lemopt.case.kind import Case
from lemopt.case.values import at
from lemopt.core.meshes import refined
from lemopt.errors import InputError, warn
from lemopt.formats.tables import Table
from lemopt.formats.units import UNITS
from lemopt.physics.electrodes.model.layout import Electrodes
from lemopt.physics.electrodes.model.outlines import Outline

_disc = lru_cache(maxsize=1)(Electrodes.on_disc)  # several recordings share one tank


def case_electrodes(case: Case, fineness: int = 1) -> Electrodes:
    settings = case["problem"]
    if settings["tags"]:
        mesh = refined(domain.case_mesh(case), fineness - 1)
        with at("problem", "tags"):
            return Electrodes(mesh, settings["tags"])
    cells, clockwise = fineness * case["mesh"]["cells"][0], settings["direction"] == "clockwise"
    if not (keys := [key for key in ("outline", "positions", "angles") if settings[key]]):
        with at("problem", "width"):
            return _disc(
                *(settings[key] for key in ("radius", "count", "width")),
                first_angle=settings["first_angle"],
                clockwise=clockwise,
                cells=cells,
            )
    corners, positions = (_points(settings, key) for key in ("outline", "positions"))
    if settings["radius"]:
        turns = np.linspace(0, 2 * np.pi, 1440, endpoint=False)
        corners = settings["radius"] * np.column_stack([np.cos(turns), np.sin(turns)])
    with at("problem", keys[0]):
        if positions is None:
            outline = Outline(corners)
            places = outline.towards(settings["angles"] or [settings["first_angle"]])
            if not settings["angles"]:
                steps = np.arange(settings["count"]) / settings["count"]
                places = places + (-1 if clockwise else 1) * outline.length * steps
            positions = outline.at(places).view(float).reshape(-1, 2)
        if settings["count"] and len(positions) != settings["count"]:
            raise InputError(
                f"There are {len(positions)} positions for {settings['count']} electrodes."
            )
        return Electrodes.on_outline(corners, positions, settings["width"], cells=cells)


def _points(settings: dict[str, Any], key: str) -> Any:
    """Rows of x and y, from the case itself or from a table."""
    if not isinstance(settings[key], Path):
        return settings[key]
    with at("problem", key):
        table, unit = Table(settings[key], [["x", "y"]]), settings["units"]["length"]
        named = {"x", "y"} <= set(table.names)
        if not named and table.width != 2:
            raise InputError(f"{table.path} has the columns {table.listing()}. Name two x and y.")
        columns = [table.names.index(axis) for axis in "xy"] if named else [0, 1]
        if any(any(table.texts(c)) for c in range(table.width) if c not in columns):
            warn(f"{table.path}: only the columns x and y are read, in the order of their rows.")
        own = [table.units[column].casefold() or unit for column in columns]
        if unknown := set(own) - set(UNITS["length"]):
            raise InputError(f"{table.path}: the unit {unknown.pop()!r} is not m, cm or mm.")
        return table.complete(columns) * [UNITS["length"][u] / UNITS["length"][unit] for u in own]
