"""The tank that a case describes."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from lemopt.case import domain
from lemopt.case.kind import Case
from lemopt.case.values import KeyedError, Settings, at
from lemopt.core.meshes import refined
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.eit.model.layout import Electrodes
from lemopt.eit.model.outlines import Outline, circle
from lemopt.eit.sizes import PRISM_FINENESS
from lemopt.errors import InputError, warn
from lemopt.formats.tables import Table
from lemopt.formats.units import UNITS

FLAT = 0.05  # of their spread: electrodes that leave a plane by less tell no heights apart

_disc = lru_cache(maxsize=1)(Electrodes.on_disc)  # several recordings share one tank


def case_electrodes(case: Case, fineness: int = 1) -> Electrodes:
    """With a `fineness` of 2, on the finer mesh that simulates the data."""
    settings = case["problem"]
    if settings["tags"]:
        mesh = refined(domain.case_mesh(case), fineness - 1)
        with at("problem", "tags"):
            electrodes = Electrodes(mesh, settings["tags"])
    elif settings["height"]:
        factor = min(fineness, PRISM_FINENESS)
        electrodes = _prism(settings, round(factor * case["mesh"]["cells"][0]))
    else:
        return _plane(settings, fineness * case["mesh"]["cells"][0])
    if fineness == 1 and _in_one_ring(electrodes):
        warn(
            "The electrodes form one ring, so the objects' heights are unknown: one above the ring "
            "reads like one below it, or like a smaller one in its plane. Use two rings or more."
        )
    return electrodes


def _in_one_ring(electrodes: Electrodes) -> bool:
    """Tell whether they lie in a plane that cuts through a 3D body."""
    grid, centres = Simplices.of(electrodes.mesh), electrodes.centres()
    if grid.dim == 2 or len(centres) < 3:
        return False
    middle = centres.mean(axis=0)
    _, spreads, axes = np.linalg.svd(centres - middle)
    heights = (grid.points - middle) @ axes[-1] / grid.length
    sides = [anywhere(grid.comm, sign * heights > FLAT) for sign in (1, -1)]
    return spreads[-1] < FLAT * spreads[0] and all(sides)


def _plane(settings: Settings, cells: int) -> Electrodes:
    if not (keys := [key for key in ("outline", "positions", "angles") if settings[key]]):
        with at("problem", "width"):
            return _disc(
                *(settings[key] for key in ("radius", "count", "width")),
                first_angle=settings["first_angle"],
                clockwise=settings["direction"] == "clockwise",
                cells=cells,
            )
    corners, positions = _corners(settings), _positions(settings, "xy")
    with at("problem", keys[0]):
        if positions is None:
            turns = np.arange(settings["count"]) / settings["count"]
            positions = _around(Outline(corners), settings, turns)
        return Electrodes.on_outline(corners, positions, settings["width"], cells=cells)


def _prism(settings: Settings, cells: int) -> Electrodes:
    corners, positions = _corners(settings), _positions(settings, "xyz")
    with at("problem", "outline"):
        outline = Outline(corners)
    if positions is None:
        heights = np.array(settings["rings"])
        rings, turns = _numbered(settings["count"], len(heights), settings["numbering"])
        positions = np.column_stack([_around(outline, settings, turns), heights[rings]])
    with at("problem", "rings" if settings["rings"] else "positions"):
        return Electrodes.on_prism(
            corners,
            settings["height"],
            positions,
            settings["width"],
            electrode_height=settings["electrode_height"],
            cells=cells,
        )


def _numbered(count: int, rings: int, numbering: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Each electrode's ring, and its share of the way round from the first."""
    numbers, columns = np.arange(count), count // rings
    if numbering == "zigzag":
        return numbers % rings, numbers / count
    if numbering in (None, "by-ring"):
        return numbers // columns, numbers % columns / columns
    column, ring = np.divmod(numbers, rings)
    if numbering == "square":
        ring = np.where(column % 2, rings - 1 - ring, ring)
    return ring, column / columns


def _around(outline: Outline, settings: Settings, turns: np.ndarray) -> np.ndarray:
    """The x and y of electrodes at the case's angles, or else these shares of the way round."""
    places = outline.towards(settings["angles"] or [settings["first_angle"]])
    if not settings["angles"]:
        places = (
            places + (-1 if settings["direction"] == "clockwise" else 1) * outline.length * turns
        )
    return outline.at(places).view(float).reshape(-1, 2)


def _corners(settings: Settings) -> Any:
    return circle(settings["radius"]) if settings["radius"] else _points(settings, "outline", "xy")


def _positions(settings: Settings, axes: str) -> Any:
    positions = _points(settings, "positions", axes)
    if positions is not None and settings["count"] and len(positions) != settings["count"]:
        raise KeyedError(
            ("problem", "positions"),
            f"There are {len(positions)} positions for {settings['count']} electrodes.",
        )
    return positions


def _points(settings: Settings, key: str, axes: str) -> Any:
    """Rows of coordinates, from the case itself or from a table."""
    if not isinstance(settings[key], Path):
        return settings[key]
    with at("problem", key):
        table, unit = Table(settings[key], [list(axes)]), settings["units"]["length"]
        named, listed = set(axes) <= set(table.names), f"{', '.join(axes[:-1])} and {axes[-1]}"
        filled = range(table.width > len(axes) and table.has_index(), table.width)
        if not named and len(filled) != len(axes):
            raise InputError(
                f"{table.path} has the columns {table.listing()}. Name those of {listed}."
            )
        columns = [table.names.index(axis) for axis in axes] if named else list(filled)
        if table.numbers_above() == ["0", "1", "2"][: len(axes)]:
            warn(
                f"{table.path}, line {table.lines[0]} is read as a point, but may be the titles "
                f"that pandas gives an array. Name the columns {listed} in a header."
            )
        if any(any(table.texts(c)) for c in filled if c not in columns):
            warn(f"{table.path}: only the columns {listed} are read, in the order of their rows.")
        own = [table.units[column].casefold() or unit for column in columns]
        if unknown := set(own) - set(UNITS["length"]):
            raise InputError(f"{table.path}: the unit {unknown.pop()!r} is not m, cm or mm.")
        return table.complete(columns) * [UNITS["length"][u] / UNITS["length"][unit] for u in own]
