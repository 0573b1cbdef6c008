"""Checks between the keys of a case that need no mesh, and the defaults that follow from them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from lemopt.case.expressions import Expression
from lemopt.case.flows import complete_flow
from lemopt.case.kind import Kind
from lemopt.case.machine import this_machine
from lemopt.case.memory import require_memory
from lemopt.case.schema import DIMENSIONS
from lemopt.case.values import Boundaries, KeyedError, PerAxis, PerBoundary, Settings, at, expect
from lemopt.errors import InputError, suggestion
from lemopt.limits import MAX_CELLS
from lemopt.sides import AXES, walls

ITERATIONS = {"paper": 300, "flow": 1_000_000}  # of the methods that run without Multilevel


def complete(settings: Settings, kind: Kind) -> None:
    count = sum(phase["count"] or 1 for phase in settings["phases"])
    if not 2 <= count <= kind.most_phases:
        raise KeyedError(("phases",), f"Give 2 to {kind.most_phases:,} [[phases]], not {count}.")
    settings["phases"] = list(_repeated(settings["phases"]))
    _phases(settings)
    _optimizer(settings["optimizer"], kind)
    complete_flow(settings)
    if settings["optimizer"]["method"] in ITERATIONS:
        _refuse_for_one_mesh(settings)
    kind.complete(settings)
    with at("mesh"):
        _mesh(settings["mesh"])
        with at("periodic"):
            _periodic(settings["mesh"], kind)
    if settings["mesh"]["shape"]:
        dim = DIMENSIONS[settings["mesh"]["shape"]]
        require_dimension(settings, dim)
        _sides(settings, walls(dim, periodic_axes(settings)))
        with at("mesh", "cells"):
            require_room(settings, kind, dim, _cell_count(settings["mesh"]))


def require_dimension(settings: Settings, dim: int) -> None:
    for keys, value in _entries(settings):
        if isinstance(value, Expression) and (lacking := value.names & set(AXES[dim:])):
            raise KeyedError(
                keys, f"The formula uses {lacking.pop()}, which a {dim}D mesh lacks. Use x and y."
            )
        if isinstance(value, PerAxis) and len(value) != dim:
            raise KeyedError(keys, f"A {dim}D mesh needs {dim} entries here, not {len(value)}.")


def require_cell_count(count: float) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"That makes {count:.3g} cells; the limit is {MAX_CELLS:,}. Use fewer cells."
        )


def require_room(settings: Settings, kind: Kind, dim: int, cells: float) -> None:
    """`cells` are counted after any refinement."""
    method = settings["solver"].get("pc_type")
    factorized = None if method is None else method in ("lu", "cholesky")
    in_blocks = settings["mesh"]["shape"] not in (None, "disc")
    demand = replace(kind.demand(settings, dim), factorized=factorized, in_blocks=in_blocks)
    require_memory(dim, cells, demand, this_machine())


def periodic_axes(settings: Settings) -> list[int]:
    return [AXES.index(name) for name in settings["mesh"]["periodic"] or []]


def has_truth(settings: Settings) -> bool:
    return any(phase["truth"] for phase in settings["phases"])


def _entries(value: Any, keys: tuple = ()) -> Iterator[tuple[tuple, Any]]:
    yield keys, value
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _entries(item, (*keys, key))


def _mesh(mesh: Settings) -> None:
    if (mesh["shape"] is None) == (mesh["file"] is None):
        raise InputError('Give either a shape, as in shape = "square", or a file.')
    allowed = [] if mesh["file"] else ["cells", "radius" if mesh["shape"] == "disc" else "size"]
    for key in ("cells", "size", "radius"):
        if mesh[key] is not None and key not in allowed:
            raise KeyedError(
                (key,), f"A {mesh['shape'] or 'mesh from a file'} has no {key}. Remove the key."
            )
    if mesh["file"]:
        return
    if mesh["cells"] is None:
        raise KeyedError(("cells",), "This key is missing. Give the number of cells across.")
    dim = DIMENSIONS[mesh["shape"]]
    counts = (1,) if mesh["shape"] == "disc" else (1, dim)
    for key in ("cells", "size"):
        with at(key):
            wanted = " or ".join(map(str, counts)) + " numbers"
            expect(mesh[key] is None or len(mesh[key]) in counts, wanted, mesh[key])
    if mesh["shape"] == "disc":
        mesh["radius"] = mesh["radius"] or 1.0
    else:
        size = mesh["size"] or [1.0]
        size = mesh["size"] = size * dim if len(size) == 1 else size
        if len(mesh["cells"]) == 1:  # along x; the cells keep their shape
            along = [mesh["cells"][0] * side / size[0] for side in size]
            mesh["cells"] = [max(1, round(min(count, 1e18))) for count in along]  # never infinite
    with at("cells"):
        require_cell_count(_cell_count(mesh))


def _periodic(mesh: Settings, kind: Kind) -> None:
    """Leave the names of the periodic axes, or None."""
    if not (given := mesh["periodic"]):
        mesh["periodic"] = None
        return
    if mesh["shape"] in (None, "disc"):
        raise InputError("Only a square, a rectangle, a cube or a box can be periodic.")
    if not kind.may_be_periodic:
        raise InputError(f'kind = "{kind.name}" needs the whole boundary. Remove the key.')
    axes = AXES[: DIMENSIONS[mesh["shape"]]]
    expect(given is True or set(given) <= set(axes), f"some of {', '.join(axes)}", given)
    mesh["periodic"] = [name for name in axes if given is True or name in given]
    for name, cells in zip(axes, mesh["cells"]):
        if name in mesh["periodic"] and cells * 2 ** mesh["refine"] < 3:
            raise InputError(f"A periodic mesh needs at least three cells along {name}.")


def _repeated(tables: list[Settings]) -> Iterator[Settings]:
    """A table with a count stands for so many phases, whose names are numbered from 1."""
    for index, table in enumerate(tables):
        count = table.pop("count") or 1
        for key in ("start", "truth", "frozen") if count > 1 else ():
            if table[key]:
                fault = f"{count} phases cannot have one shape. Remove this key, or count."
                raise KeyedError(("phases", index, key), fault)
        for number in range(1, count + 1):
            is_numbered = table["name"] and count > 1
            yield table | {"name": f"{table['name']} {number}"} if is_numbered else dict(table)


def _cell_count(mesh: Settings) -> float:
    dim = DIMENSIONS[mesh["shape"]]
    refinement = 2 ** (dim * mesh["refine"])
    if mesh["shape"] == "disc":  # its triangles are about equilateral
        return mesh["cells"][0] ** 2 * refinement * (math.pi / math.sqrt(3))
    return math.prod(mesh["cells"]) * refinement * math.factorial(dim)


def _refuse_for_one_mesh(settings: Settings) -> None:
    method = settings["optimizer"]["method"]
    sentence = f'method = "{method}" does not use this key. Remove it, or use "lbfgs".'
    if method == "flow" and settings["optimizer"]["tolerance"] is not None:
        raise KeyedError(("optimizer", "tolerance"), sentence)
    if settings["problem"].get("symmetry"):
        raise KeyedError(("problem", "symmetry"), sentence)
    for index, phase in enumerate(settings["phases"]):
        if phase["min_thickness"]:
            raise KeyedError(("phases", index, "min_thickness"), sentence)


def _phases(settings: Settings) -> None:
    phases, start = settings["phases"], settings["start"]
    for key in ("start", "truth"):
        if phases[0][key]:
            raise KeyedError(
                ("phases", 0, key), "Phase 0 fills what the others leave. Remove the key."
            )
    firsts: dict[str, int] = {}
    for index, phase in enumerate(phases):
        phase["name"] = phase["name"] or str(index)
        if firsts.setdefault(phase["name"], index) < index:
            raise KeyedError(
                ("phases", index, "name"), "An earlier phase has this name. Change one."
            )
        if phase["volume"] and (phase["min_volume"] or phase["max_volume"]):
            raise KeyedError(
                ("phases", index, "volume"),
                "Give either volume, or min_volume and max_volume, not both.",
            )
    given = [key for key, value in start.items() if value is not None]
    if len(given) + any(phase["start"] for phase in phases) > 1:
        raise KeyedError(
            ("start",), "Give either one key under [start], or a start for the phases, not both."
        )
    for key, count in (("seeds", len(phases)), ("tags", len(phases) - 1)):
        if start[key] and len(start[key]) != count:
            raise KeyedError(("start", key), f"Expected {count} entries for {len(phases)} phases.")


def _optimizer(optimizer: Settings, kind: Kind) -> None:
    method = optimizer["method"]
    if optimizer["method"] not in kind.methods:
        raise KeyedError(
            ("optimizer", "method"),
            f'This method is not for kind = "{kind.name}". Use "{kind.methods[0]}".',
        )
    for key in ("perimeter", "nucleation", "coarse_to_fine"):
        if method in ITERATIONS and optimizer[key]:
            raise KeyedError(
                ("optimizer", key),
                f'method = "{method}" does not use this key. Remove it, or use "steepest-descent".',
            )
    for key in ("nucleation", "coarse_to_fine"):
        optimizer[key] = method not in ITERATIONS if optimizer[key] is None else optimizer[key]
    if optimizer["iterations"] is None:
        optimizer["iterations"] = ITERATIONS.get(method, 1000)


def _sides(settings: Settings, sides: dict[str, int]) -> None:
    known = [*sides, *map(str, sides.values())]
    for keys, tags in _entries(settings):
        if not isinstance(tags, Boundaries | PerBoundary):
            continue
        for tag in tags:
            if str(tag).lower() not in known:
                raise KeyedError(
                    keys, f"The mesh has no boundary tag {tag!r}. {suggestion(str(tag), known)}"
                )
