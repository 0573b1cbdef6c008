"""The meshes, phases and constraints that a case describes."""

from typing import Any

import firedrake as fd
import numpy as np

from lemopt.case.consistency import (
    periodic_axes,
    require_cell_count,
    require_dimension,
    require_room,
)
from lemopt.case.kind import Case
from lemopt.case.values import CellGroup, KeyedError, at
from lemopt.core.boxes import box_mesh
from lemopt.core.meshes import disc_mesh, refined
from lemopt.core.parallel import on_every_rank
from lemopt.core.simplices import Simplices
from lemopt.core.tags import cell_level
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import InputError
from lemopt.formats.arrays import read_image
from lemopt.formats.mesh_files import read_mesh
from lemopt.geometry.starts import scattered
from lemopt.optimize.constraints import TOLERANCE, Constraint
from lemopt.optimize.symmetry import axis_numbers
from lemopt.problems.measures import Volume
from lemopt.problems.thickness import require_resolved
from lemopt.results.checkpoint import load
from lemopt.strategy.levels import COARSEST_CELLS


def case_mesh(case: Case) -> fd.MeshGeometry:
    settings = case["mesh"]
    if not settings["file"]:
        return built_in(case, 1)
    with at("mesh", "file"):
        mesh = read_mesh(settings["file"])
        grid = Simplices.of(mesh)
    cells = grid.cell_count * 2 ** (grid.dim * settings["refine"])
    with at("mesh", "refine" if settings["refine"] else "file"):
        require_cell_count(cells)
        on_every_rank(mesh.comm, lambda: require_room(case.settings, case.kind, grid.dim, cells))
    require_dimension(case.settings, grid.dim)
    return refined(mesh, settings["refine"])


def built_in(case: Case, factor: float) -> fd.MeshGeometry:
    settings = case["mesh"]
    cells = [
        max(1, int(np.ceil(count * 2 ** settings["refine"] * factor)))
        for count in settings["cells"]
    ]
    if settings["shape"] == "disc":
        return disc_mesh(cells[0], settings["radius"])
    periodic = periodic_axes(case.settings)
    cells = [max(count, 3) if axis in periodic else count for axis, count in enumerate(cells)]
    return box_mesh(cells, settings["size"], mirrored_axes(case, len(cells)), periodic)


def mirrored_axes(case: Case, dim: int) -> list[int]:
    with at("problem", "symmetry"):
        return axis_numbers(case["problem"].get("symmetry") or [], dim)


def coarse_factors(mesh: fd.MeshGeometry) -> list[float]:
    """Those for which `built_in` makes the coarser meshes, coarsest first."""
    grid = Simplices.of(mesh)
    halvings = int(np.log2(grid.cell_count / COARSEST_CELLS[grid.dim]) // grid.dim)
    return [0.5**level for level in range(halvings, 0, -1)]


def fields(value: Any, mesh: fd.MeshGeometry) -> Any:
    """Build the formulas and the groups of cells in nested lists and tables."""
    if isinstance(value, CellGroup):
        grid = Simplices.of(mesh)
        return grid.function(cell_level(grid, value["group"]))
    if isinstance(value, dict):
        return {key: fields(item, mesh) for key, item in value.items()}
    if isinstance(value, list):
        return [fields(item, mesh) for item in value]
    return None if value is None else value.at(mesh)


def per_phase(case: Case, key: str, mesh: fd.MeshGeometry) -> list[Any]:
    built = []
    for index, phase in enumerate(case["phases"]):
        with at("phases", index, key):
            built.append(fields(phase[key], mesh))
    return built


def shaped(case: Case, key: str, mesh: fd.MeshGeometry) -> Envelope:
    shapes = per_phase(case, key, mesh)[1:]
    with at("phases", "*", key):
        phases = Envelope.from_shapes(mesh, shapes)
    for index, (shape, volume) in enumerate(zip(shapes, phases.volumes()[1:]), start=1):
        if shape is not None and volume == 0:
            raise KeyedError(
                ("phases", index, key),
                "The phase is empty. It lies where its formula is negative and no later phase "
                "covers it: check the formula's sign, or refine the mesh.",
            )
    return phases


def has_start(case: Case) -> bool:
    return any(case["start"].values()) or any(phase["start"] for phase in case["phases"])


def start_phases(case: Case, mesh: fd.MeshGeometry) -> Envelope:
    key = next((key for key, value in case["start"].items() if value), None)
    if key is None:
        return shaped(case, "start", mesh)
    value, count = case["start"][key], len(case["phases"])
    with at("start", key):
        if key == "seeds":
            return Envelope.from_seeds(mesh, value)
        if key == "tags":
            return Envelope.from_cell_tags(mesh, value)
        stack = stack_of(
            load(value, mesh)
            if key == "result"
            else Envelope.from_image(mesh, read_image(value, count))
        )
        if stack.count > count:
            raise InputError(
                f"It has phases up to number {stack.count - 1}, but the case has {count} phases."
            )
    if stack.count == count:
        return envelope_of(stack)
    # The phases that it lacks get functions that are nowhere lowest, each at a height of its own.
    heights = stack.grid.length * np.arange(1, count - stack.count + 1)
    absent = stack.values.max(axis=1, keepdims=True) + heights
    return envelope_of(stack.with_values(np.hstack([stack.values, absent])))


def random_grains(case: Case, mesh: fd.MeshGeometry) -> Envelope:
    """The start of a flow that has none. With two phases, chance would decide everything."""
    if (count := len(case["phases"])) == 2:
        raise KeyedError(("phases", 1, "start"), "This key is missing. A flow needs a start.")
    seeds = scattered(Simplices.of(mesh), count, np.random.default_rng(0), samples=1)
    with at("phases"):
        return Envelope.from_seeds(mesh, seeds)


def least_thicknesses(case: Case, mesh: fd.MeshGeometry) -> dict[int, float]:
    widths = {k: p["min_thickness"] for k, p in enumerate(case["phases"]) if p["min_thickness"]}
    for index, width in widths.items():
        with at("phases", index, "min_thickness"):
            require_resolved(width, Simplices.of(mesh))
    return widths


def volume_constraints(case: Case, mesh: fd.MeshGeometry) -> list[Constraint]:
    whole = Simplices.of(mesh).volume
    keys = {"equals": "volume", "at_least": "min_volume", "at_most": "max_volume"}
    constraints, least, most = [], 0.0, 0.0
    for index, phase in enumerate(case["phases"]):
        with at("phases", index):
            bounds = {bound: phase[key](total=whole) for bound, key in keys.items() if phase[key]}
            if min(bounds.values(), default=0) < 0:
                raise InputError("A volume cannot be negative.")
            if bounds:
                name = f"volume of phase {phase['name']}"
                constraints.append(Constraint(Volume(index), **bounds, name=name))
        least += bounds.get("equals", bounds.get("at_least", 0))
        most += bounds.get("equals", bounds.get("at_most", whole))
    if least > (1 + TOLERANCE) * whole or most < (1 - TOLERANCE) * whole:
        raise KeyedError(
            ("phases",),
            "The volume constraints cannot be met: they need "
            f"{least if least > whole else most:.6g} in all, and the mesh "
            f'has {whole:.6g}. For a third of the mesh, write "total / 3".',
        )
    return constraints
