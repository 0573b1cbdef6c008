"""Sharp shapes for other programs: meshes, outlines and surfaces."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from lemopt.core.meshes import outer_facets
from lemopt.core.parallel import on_rank
from lemopt.core.tags import tag_names
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, suggestion, warn
from lemopt.geometry.fitting import interface_tag, tagged_facets
from lemopt.geometry.splitting import SOLVING_SNAP, Split
from lemopt.io.atomic import replacing
from lemopt.io.checkpoint import load
from lemopt.io.drawings import write_dxf, write_svg
from lemopt.io.folder import SUMMARY, export_format, phase_names
from lemopt.io.paraview import CELL_TYPES, in_space, write_vtu

SINGLE = 32 * np.finfo(np.float32).eps  # of a coordinate: STL cannot keep closer points apart


@dataclass
class Whole:
    """The fitted mesh on one rank, with right-handed cells."""

    points: np.ndarray
    cells: np.ndarray
    phases: np.ndarray
    facets: dict[int, np.ndarray]

    def boundary(self, phase: int) -> np.ndarray:
        """A phase's facets. An edge has it on the left, and a triangle turns about the way out."""
        cells = self.cells[self.phases == phase]
        facets, owners = outer_facets(cells)
        beyond = (cells[owners, :, None] != facets[:, None]).all(axis=2)
        # Sorting a cell with that corner put first takes an odd number of swaps, or an even one.
        order = np.column_stack([cells[owners][beyond], facets])
        places = (order[:, :, None] == cells[owners, None]).astype(float)
        backward = np.linalg.det(places) < 0
        facets[backward] = facets[backward, ::-1]
        return facets


def export(
    phases: Envelope,
    path: str | Path,
    *,
    phase: int | str | None = None,
    names: Sequence[str] | None = None,
) -> None:
    """Write the sharp phases, or one of them by number or name, in the format of the suffix.

    .msh and .vtu hold the fitted mesh with its tags, .svg and .dxf the closed outlines in 2D,
    and .stl the surface of one phase in 3D.
    """
    stack, path = stack_of(phases), Path(path)
    grid, suffix = stack.grid, export_format(path, stack.grid.dim)
    names = phase_names(names, stack.count)
    single = SINGLE * np.abs(grid.bounds).max() / grid.spacing
    split = Split(stack, min(single, 0.05) if suffix == ".stl" else SOLVING_SNAP)
    chosen = _chosen(split.present, names, phase, suffix)
    whole = _gathered(split, list(chosen), tagged_facets(split) if suffix == ".msh" else {})
    labels = {tag: name for name, tag in tag_names(grid.mesh, "boundary").items()} | {
        interface_tag(grid, k, j): f"{names[k]} | {names[j]}"
        for k, j in np.argwhere(np.triu(stack.interface_measures))
    }

    def write() -> list[str]:
        assert whole is not None
        path.parent.mkdir(parents=True, exist_ok=True)
        if suffix == ".stl":
            return _write_stl(path, whole, *chosen)
        if suffix == ".msh":
            _write_msh(path, whole, chosen, labels)
        elif suffix == ".vtu":
            data = {"phase": whole.phases, "tag": whole.phases + 1}
            write_vtu(path, whole.points, whole.cells, {}, data, "zlib")
        else:
            shapes = {k: (name, whole.points, whole.boundary(k)) for k, name in chosen.items()}
            (write_svg if suffix == ".svg" else write_dxf)(path, shapes, grid.bounds)
        return []

    try:
        doubts = on_rank(grid.comm, write)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another.") from None
    for doubt in doubts:
        warn(doubt)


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
    listed = ", ".join(
        f"{k}" if name == f"{k}" else f"{k} ({name})" for k, name in enumerate(names)
    )
    if phase is None:
        if suffix == ".stl":
            raise InputError(f"An STL file holds one phase. Choose it from: {listed}.")
        return {k: name for k, name in enumerate(names) if present[k]}
    numbers = {name: k for k, name in enumerate(names)} | {str(k): k for k in range(len(names))}
    if (number := numbers.get(str(phase))) is None:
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
    parts = split.stack.grid.comm.gather((numbers, split.points, cells, split.phases[kept], facets))
    if parts is None:
        return None
    numbers, points, cells, labels = (np.concatenate([p[i] for p in parts]) for i in range(4))
    places = np.empty((numbers.max() + 1, points.shape[1]))
    places[numbers] = points
    used = np.unique(cells)
    index = np.full(len(places), -1)
    index[used] = np.arange(len(used))
    whole = Whole(places[used], index[cells], labels.astype(np.int32), {})
    for tag in sorted({tag for part in parts for tag in part[4]}):
        rows = np.concatenate([part[4][tag] for part in parts if tag in part[4]])
        rows = np.unique(np.sort(index[rows], axis=1), axis=0)
        if len(rows := _sides_among(rows[rows[:, 0] >= 0], whole.cells)):
            whole.facets[tag] = rows
    return whole


def _sides_among(facets: np.ndarray, cells: np.ndarray) -> np.ndarray:
    near = np.sort(cells[np.isin(cells, facets).sum(axis=1) >= facets.shape[1]], axis=1)
    sides = {tuple(row) for c in range(near.shape[1]) for row in np.delete(near, c, 1).tolist()}
    return facets[[tuple(row) in sides for row in facets.tolist()]]


def _write_msh(path: Path, whole: Whole, phases: dict[int, str], facets: dict[int, str]) -> None:
    """Format 2.2, which more solvers read than any other."""
    dim = whole.points.shape[1]
    groups = [(tag, rows, facets.get(tag)) for tag, rows in whole.facets.items()]
    groups += [(k + 1, whole.cells[whole.phases == k], name) for k, name in phases.items()]
    named: dict[str, list[int]] = {}
    for tag, rows, name in groups:
        if name := name and " ".join(name.replace('"', "'").split()):
            # The writer has one table for the names of all dimensions.
            name = f"phase {name}" if name in named or name.isdecimal() else name
            named[name] = [tag, dim - (rows.shape[1] == dim)]
    tags = [np.full(len(rows), tag, dtype=np.int32) for tag, rows, _ in groups]
    mesh = meshio.Mesh(
        in_space(whole.points),
        [(CELL_TYPES[rows.shape[1]], rows) for _, rows, _ in groups],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array(entry) for name, entry in named.items()},
    )
    with replacing(path) as draft:
        meshio.gmsh.write(draft, mesh, "2.2", binary=False)


def _write_stl(path: Path, whole: Whole, phase: int) -> list[str]:
    """Readers know vertices by their single-precision places, so those that coincide are joined."""
    corners = whole.points[whole.boundary(phase)].astype(np.float32) + np.float32(0)  # no −0
    points, triangles = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    triangles = triangles.reshape(-1, 3)
    triangles = triangles[(triangles != np.roll(triangles, 1, axis=1)).all(axis=1)]
    with replacing(path) as draft, np.errstate(invalid="ignore"):
        meshio.stl.write(draft, meshio.Mesh(points.astype(float), [("triangle", triangles)]), True)
    edges = np.sort(np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2).reshape(-1, 2))
    if np.unique(edges, axis=0, return_counts=True)[1].max() > 2:
        return [f"{path} is closed, but touches itself along an edge, which some slicers refuse."]
    return []
