"""Sharp shapes for other programs: meshes, outlines and surfaces."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from lemopt.core.grouping import members
from lemopt.core.meshes import outer_facets
from lemopt.core.orientation import oriented, outward_sides
from lemopt.core.parallel import joined, on_rank
from lemopt.core.tags import tag_names
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, suggestion
from lemopt.formats.drawings import loops, write_dxf, write_svg
from lemopt.formats.msh_writer import LONGEST_GROUP_NAME, Group, write_msh
from lemopt.formats.stl import write_stl
from lemopt.formats.vtu import write_vtu
from lemopt.geometry.fitting import interface_tag, tagged_facets
from lemopt.geometry.splitting import SOLVING_SNAP, Split
from lemopt.results.checkpoint import load
from lemopt.results.folder import SUMMARY, export_format
from lemopt.results.paraview import printable, written_names

SINGLE = 32 * np.finfo(np.float32).eps  # of a coordinate: STL cannot keep closer points apart
STL_SNAP = 0.05  # in cells: the farthest that a cut is moved to keep points apart


@dataclass
class Whole:
    """The fitted mesh on one rank, with right-handed cells."""

    points: np.ndarray
    cells: np.ndarray
    phases: np.ndarray
    facets: dict[int, np.ndarray]

    def boundary(self, phase: int) -> np.ndarray:
        """A phase's facets. An edge has it on the left, and a triangle turns about the way out."""
        cells = self.cells_of[phase]
        return outward_sides(outer_facets(cells)[0], cells)[0]

    @cached_property
    def cells_of(self) -> dict[int, np.ndarray]:
        return {phase: self.cells[rows] for phase, rows in members(self.phases).items()}


def export(
    phases: Envelope,
    path: str | Path,
    *,
    phase: int | str | None = None,
    names: Sequence[str] | None = None,
) -> None:
    """Write the phases with their sharp interfaces, for CAD, meshing or printing.

    Parameters
    ----------
    phases
        The phases to write.
    path
        The file, whose suffix sets the format. .msh and .vtu hold the fitted mesh with its tags,
        .svg and .dxf the closed outlines in 2D, and .stl the surface of one phase in 3D.
    phase
        The number or name of the one phase to write. By default all are written; .stl needs one.
    names
        A different name for each phase. By default they are named by their numbers.

    Raises
    ------
    InputError
        If the format does not suit the dimension, the phase is unknown or empty, or the file cannot
        be written.
    """
    stack, path = stack_of(phases), Path(path)
    grid, suffix = stack.grid, export_format(path, stack.grid.dim)
    names = written_names(names, stack.count)
    single = SINGLE * np.abs(grid.bounds).max() / grid.spacing
    split = Split(stack, min(single, STL_SNAP) if suffix == ".stl" else SOLVING_SNAP)
    present = split.present
    chosen = _chosen(present, names, phase, suffix)
    whole = _gathered(split, list(chosen), tagged_facets(split) if suffix == ".msh" else {})
    labels = {tag: printable(name) for name, tag in tag_names(grid.mesh, "boundary").items()}
    pairs = joined(grid.comm, np.unique(split.pairs, axis=0)).tolist()
    interfaces = {interface_tag(stack, *pair): pair for pair in pairs}
    labels |= {tag: _interface_name(names, *pair) for tag, pair in interfaces.items()}

    def write() -> None:
        assert whole is not None
        path.parent.mkdir(parents=True, exist_ok=True)
        if suffix == ".stl":
            write_stl(path, whole.points[whole.boundary(*chosen)], grid.spacing)
        elif suffix == ".msh":
            write_msh(path, whole.points, _groups(whole, chosen, labels, interfaces))
        elif suffix == ".vtu":
            data = {"phase": whole.phases, "tag": whole.phases + 1}
            write_vtu(path, whole.points, whole.cells, {}, data, "zlib")
        else:
            shapes = {k: (name, whole.points, whole.boundary(k)) for k, name in chosen.items()}
            (write_svg if suffix == ".svg" else write_dxf)(path, shapes, grid.bounds)

    try:
        on_rank(grid.comm, write)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another.") from None


def outlines(phases: Envelope, phase: int) -> list[np.ndarray]:
    """Trace the boundary of a phase in 2D as ordered curves.

    Parameters
    ----------
    phases
        The phases, on a plane mesh.
    phase
        The number of the phase.

    Returns
    -------
    list of ndarray
        Closed polygons of the shape (points, 2), whole on every rank. The last point repeats the
        first. They run counter-clockwise, or clockwise around a hole, and follow the mesh's
        boundary or a periodic seam where the phase reaches it. An empty phase has none.

    Raises
    ------
    InputError
        If the mesh is not 2D, or there is no such phase.

    Examples
    --------
    >>> halves = lemopt.Envelope.from_seeds(fd.UnitSquareMesh(8, 8), [[0, 0], [0, 1]])
    >>> [curve.shape for curve in lemopt.outlines(halves, 1)]
    [(5, 2)]
    """
    stack = stack_of(phases)
    if stack.grid.dim != 2:
        raise InputError("Only plane phases have outlines. In 3D, use interface() or export().")
    if phase not in range(stack.count):
        raise InputError(f"There is no phase {phase!r}. Choose from 0 to {stack.count - 1}.")
    if not (split := Split(stack, SOLVING_SNAP)).present[phase]:
        return []
    whole = _gathered(split, [phase], {})
    found = whole and [*loops(whole.points, whole.boundary(phase))]
    return [np.vstack([loop, loop[:1]]) for loop in stack.grid.comm.bcast(found)]


def export_result(folder: Path, path: Path, phase: str | None) -> None:
    """Export a results folder, with the names that its phases had."""
    names = None
    with suppress(OSError, ValueError, KeyError, TypeError):  # the summary comes only at the end
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        names = summary.get("names") or [p["name"] for p in summary["settings"]["phases"]]
    export(load(folder), path, phase=phase, names=names)


def _chosen(
    present: np.ndarray, names: list[str], phase: int | str | None, suffix: str
) -> dict[int, str]:
    shown = [f"{k}" if name == f"{k}" else f"{k} ({name})" for k, name in enumerate(names)]
    listed = ", ".join(shown if len(shown) < 20 else [*shown[:3], "…", shown[-1]])
    if phase is None:
        if suffix == ".stl":
            raise InputError(f"An STL file holds one phase. Choose it from: {listed}.")
        return {k: name for k, name in enumerate(names) if present[k]}
    numbers = {name: k for k, name in enumerate(names)} | {str(k): k for k in range(len(names))}
    if (number := numbers.get(printable(str(phase)))) is None:
        mend = (
            f"Choose from: {listed}." if str(phase).isdecimal() else suggestion(str(phase), names)
        )
        raise InputError(f"There is no phase {phase!r}. {mend}")
    if not present[number]:
        raise InputError(f"Phase {phase} is empty, so there is nothing to write. Choose another.")
    return {number: names[number]}


def _gathered(split: Split, phases: list[int], tagged: dict[int, np.ndarray]) -> Whole | None:
    """These phases' part of the mesh, on the first rank."""
    kept, numbers = np.isin(split.phases, phases), split.numbers
    facets = {tag: numbers[rows] for tag, rows in tagged.items()}
    cells = numbers[split.cells[kept]]
    comm = split.stack.grid.comm
    parts = comm.gather((numbers, split.points, cells, split.phases[kept]))
    facets_by_rank = comm.gather(facets)
    if parts is None:
        return None
    numbers, points, cells, labels = map(np.concatenate, zip(*parts))
    places = np.empty((numbers.max() + 1, points.shape[1]))
    places[numbers] = points
    used = np.unique(cells)
    index = np.full(len(places), -1)
    index[used] = np.arange(len(used))
    tagged = {}
    for tag in sorted({tag for part in facets_by_rank for tag in part}):
        rows = np.concatenate([part[tag] for part in facets_by_rank if tag in part])
        rows = np.unique(np.sort(index[rows], axis=1), axis=0)
        tagged[tag] = rows[rows[:, 0] >= 0]
    # A facet is opened as a cell with one of its corners twice.
    lists = [index[cells], *(np.column_stack([rows, rows[:, 0]]) for rows in tagged.values())]
    points, opened, _ = split.stack.grid.period.opened(places[used], np.concatenate(lists))
    cells, *lists = np.split(opened, np.cumsum([len(rows) for rows in lists])[:-1])
    tagged = {tag: rows[:, :-1] for tag, rows in zip(tagged, lists)}
    return Whole(points, cells, labels.astype(np.int32), tagged)


def _groups(
    whole: Whole, phases: dict[int, str], names: dict[int, str], interfaces: dict[int, list[int]]
) -> list[Group]:
    """Gmsh's physical groups, each with one orientation."""
    dim, cells_of = whole.points.shape[1], whole.cells_of
    groups = []
    for tag, facets in whole.facets.items():
        # A facet with a cell on each side faces out of the one with the lower phase.
        beside = [cells_of[phase] for phase in interfaces.get(tag, cells_of) if phase in cells_of]
        sides, inner = outward_sides(facets, np.concatenate([whole.cells[:0], *beside]))
        if inner.any() and tag not in interfaces:
            sides = oriented(whole.points, sides, outward=~inner)
        if len(sides):
            groups.append(Group(dim - 1, tag, names.get(tag), sides))
    return groups + [Group(dim, k + 1, name, cells_of[k]) for k, name in phases.items()]


def _interface_name(names: list[str], first: int, second: int) -> str:
    name = f"{names[first]} | {names[second]}"
    return name if len(name.encode()) <= LONGEST_GROUP_NAME else f"{first} | {second}"
