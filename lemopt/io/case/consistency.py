"""Checks between the keys of a case that need no mesh, and the defaults that follow from them."""

import math
from collections.abc import Iterator
from typing import Any

from lemopt.errors import InputError, suggestion
from lemopt.io.case.demand import require_room
from lemopt.io.case.schema import DIMENSIONS, TANKS
from lemopt.io.case.values import KeyedError, at, expect
from lemopt.io.expressions import COORDINATES, Expression
from lemopt.limits import MAX_CELLS, MAX_PHASES
from lemopt.sides import SIDES

Settings = dict[str, Any]


def complete(settings: Settings) -> None:
    problem = settings["problem"]
    if not 2 <= len(settings["phases"]) <= MAX_PHASES:
        raise KeyedError(
            ("phases",), f"Give 2 to {MAX_PHASES} [[phases]], not {len(settings['phases'])}."
        )
    _phases(settings)
    _optimizer(settings)
    if problem["kind"] == "electrodes":
        _electrodes(settings)
    elif problem["kind"] == "kohn-vogelius":
        _boundary_data(settings)
    with at("mesh"):
        _mesh(settings["mesh"])
    if settings["mesh"]["shape"]:
        dim = DIMENSIONS[settings["mesh"]["shape"]]
        require_dimension(settings, dim)
        _sides(problem, SIDES[dim])
        with at("mesh", "cells"):
            require_room(settings, dim, _cell_count(settings["mesh"]))


def require_dimension(settings: Settings, dim: int) -> None:
    for keys, value in _leaves(settings):
        if isinstance(value, Expression) and (lacking := value.names & set(COORDINATES[dim:])):
            raise KeyedError(
                keys, f"The formula uses {lacking.pop()}, which a {dim}D mesh lacks. Use x and y."
            )
    sized: list[tuple[tuple, Any]] = [
        (("phases", k, "conductivity"), phase.get("conductivity"))
        for k, phase in enumerate(settings["phases"])
    ]
    sized += [
        (("problem", "loads", k, "traction"), load["traction"])
        for k, load in enumerate(settings["problem"].get("loads", []))
    ]
    sized += [
        (("start", "seeds", k), seed) for k, seed in enumerate(settings["start"]["seeds"] or [])
    ]
    for keys, value in sized:
        if isinstance(value, list) and len(value) != dim:
            raise KeyedError(keys, f"A {dim}D mesh needs {dim} entries here, not {len(value)}.")


def require_cell_count(count: float) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"That makes {count:.3g} cells; the limit is {MAX_CELLS:,}. Use fewer cells."
        )


def has_truth(settings: Settings) -> bool:
    return any(phase["truth"] for phase in settings["phases"])


def _leaves(value: Any, keys: tuple = ()) -> Iterator[tuple[tuple, Any]]:
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(item, (*keys, key))
    else:
        yield keys, value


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
    for key in ("cells", "size"):
        with at(key):
            counts = (1,) if mesh["shape"] == "disc" else (1, dim)
            expect(
                len(mesh[key] or [1]) in counts,
                " or ".join(map(str, counts)) + " numbers",
                mesh[key],
            )
    if mesh["shape"] != "disc":
        size = mesh["size"] = (mesh["size"] or [1.0]) * (dim // len(mesh["size"] or [1]))
        if len(mesh["cells"]) == 1:  # along x; the cells keep their shape
            mesh["cells"] = [
                max(1, round(min(mesh["cells"][0] * side / size[0], 1e18))) for side in size
            ]
    else:
        mesh["radius"] = mesh["radius"] or 1.0
    with at("cells"):
        require_cell_count(_cell_count(mesh))


def _cell_count(mesh: Settings) -> float:
    dim = DIMENSIONS[mesh["shape"]]
    boxes = math.prod(mesh["cells"]) ** (dim // len(mesh["cells"])) * 2 ** (dim * mesh["refine"])
    # A disc's triangles are about equilateral.
    return boxes * (math.pi / math.sqrt(3) if mesh["shape"] == "disc" else math.factorial(dim))


def _phases(settings: Settings) -> None:
    phases, start = settings["phases"], settings["start"]
    for key in ("start", "truth"):
        if phases[0][key]:
            raise KeyedError(
                ("phases", 0, key), "Phase 0 fills what the others leave. Remove the key."
            )
    for index, phase in enumerate(phases):
        phase["name"] = phase["name"] or str(index)
        if phase["name"] in [other["name"] for other in phases[:index]]:
            raise KeyedError(
                ("phases", index, "name"), "An earlier phase has this name. Change one."
            )
        if phase["volume"] and (phase["min_volume"] or phase["max_volume"]):
            raise KeyedError(
                ("phases", index, "volume"), "Give volume, or its limits, but not both."
            )
    given = [key for key, value in start.items() if value is not None]
    if len(given) + any(phase["start"] for phase in phases) > 1:
        raise KeyedError(("start",), "Give one kind of start: one key here, or the phases' own.")
    for key, count in (("seeds", len(phases)), ("tags", len(phases) - 1)):
        if start[key] and len(start[key]) != count:
            raise KeyedError(("start", key), f"Expected {count} entries for {len(phases)} phases.")
    names = [phase["name"] for phase in phases]
    for index, entry in enumerate(settings["problem"].get("tensions") or []):
        with at("problem", "tensions", index, "phases"):
            pair = [names.index(k) if k in names else k for k in entry["phases"]]
            known = len(set(pair)) == len(pair) == 2 and set(pair) <= set(range(len(names)))
            expect(known, "two different phases, by number or name", entry["phases"])
            entry["phases"] = pair


def _optimizer(settings: Settings) -> None:
    optimizer = settings["optimizer"]
    paper = optimizer["method"] == "paper"
    if optimizer["method"] == "gauss-newton" and settings["problem"]["kind"] != "electrodes":
        raise KeyedError(
            ("optimizer", "method"), 'Gauss–Newton is for kind = "electrodes". Use "lbfgs".'
        )
    for key in ("perimeter", "nucleation", "coarse_to_fine"):
        if paper and optimizer[key]:
            raise KeyedError(
                ("optimizer", key),
                'The paper\'s method has none. Remove the key, or use "steepest-descent".',
            )
    for key in ("nucleation", "coarse_to_fine"):
        optimizer[key] = not paper if optimizer[key] is None else optimizer[key]
    if optimizer["iterations"] is None:
        optimizer["iterations"] = 300 if paper else 1000


def _require_data(settings: Settings, key: str) -> None:
    problem = settings["problem"]
    if problem[key] is None and not has_truth(settings):
        raise KeyedError(
            ("problem", key), "Name a file here, or give the phases a truth to simulate data from."
        )
    if problem[key] is not None and problem["noise"]:
        raise KeyedError(
            ("problem", "noise"), f"Noise is added to synthetic data only. Remove noise or {key}."
        )


def _boundary_data(settings: Settings) -> None:
    problem = settings["problem"]
    _require_data(settings, "measurements")
    problem["currents"] = problem["currents"] or "file"
    if problem["currents"] == "file" and problem["measurements"] is None:
        raise KeyedError(
            ("problem", "currents"), 'Synthetic data need currents: "paper", or a list of formulas.'
        )
    paper = settings["optimizer"]["method"] == "paper"
    problem["misfit"] = problem["misfit"] or ("kohn-vogelius" if paper else "voltage")


def _electrodes(settings: Settings) -> None:
    problem, mesh = settings["problem"], settings["mesh"]
    _require_data(settings, "data")
    if problem["data"] is None and problem["protocol"] is None:
        raise KeyedError(
            ("problem", "protocol"), 'Synthetic data need a protocol, such as "adjacent".'
        )
    if settings["phases"][0]["fit"]:
        raise KeyedError(("phases", 0, "fit"), "Phase 0 is always calibrated. Remove the key.")
    if problem["tags"]:
        problem["count"] = len(problem["tags"])
        return
    if mesh["file"] or mesh["shape"] not in (None, "disc"):
        raise KeyedError(
            ("problem", "tags"), "This mesh needs the electrodes' boundary tags, in their order."
        )
    if mesh["refine"]:
        raise KeyedError(
            ("mesh", "refine"), "A tank's mesh is made to measure. Raise cells instead."
        )
    defaults = {"direction": "counter-clockwise", "radius": mesh["radius"]} | TANKS.get(
        problem["tank"], {}
    )
    for key in ("radius", "count", "width", "direction"):
        problem[key] = problem[key] or defaults.get(key)
        if problem[key] is None:
            raise KeyedError(
                ("problem", key),
                "This key is missing. Give radius, count and width, or a tank, or tags.",
            )
    mesh.update(shape="disc", radius=problem["radius"], cells=mesh["cells"] or [64])


def _sides(problem: Settings, sides: dict[str, int]) -> None:
    used: list[tuple[tuple, list]] = [
        ((key,), problem.get(key) or []) for key in ("boundary_a", "boundary_b", "clamped", "tags")
    ]
    used += [
        (("loads", k, "boundary"), load["boundary"])
        for k, load in enumerate(problem.get("loads", []))
    ]
    if isinstance(problem.get("currents"), list):
        used += [
            (("currents", k), list(g))
            for k, g in enumerate(problem["currents"])
            if isinstance(g, dict)
        ]
    known = [*sides, *map(str, sides.values())]
    for keys, tags in used:
        for tag in tags:
            if str(tag).lower() not in known:
                raise KeyedError(
                    ("problem", *keys),
                    f"The mesh has no boundary tag {tag!r}. {suggestion(str(tag), known)}",
                )
