"""Phases and their sharp interfaces as files for ParaView."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lemopt.core.contacts import signed_sizes
from lemopt.core.parallel import as_table, joined, on_every_rank, on_rank
from lemopt.envelope import Envelope, stack_of
from lemopt.formats.vtu import in_space, write_collection, write_vtu
from lemopt.geometry.splitting import Split
from lemopt.limits import MAX_COLUMNS
from lemopt.results.folder import STEPS, TIME_SERIES, frame_file, phase_names, steps_in

Arrays = dict[str, np.ndarray]
# XML forbids these characters, or reads them as spaces. They would break the lines of other files.
_UNWRITABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def write_paraview(
    phases: Envelope, folder: str | Path, names: Sequence[str] | None = None
) -> None:
    """Write phases.pvd, with φ and the fractions, and interfaces.vtu, with lines or surfaces.

    Beyond 256 phases, phases.pvd has only the phase that fills most of each cell.

    Parameters
    ----------
    phases
        The phases to write.
    folder
        Where the files go. It is made if it is missing.
    names
        A different name for each phase, for the arrays. By default they are the phases' numbers.
    """
    write_with_fields(phases, Path(folder), names, {}, {})


def write_with_fields(
    phases: Envelope,
    folder: Path,
    names: Sequence[str] | None,
    at_vertices: Arrays,
    in_cells: Arrays,
) -> None:
    stack = stack_of(phases)
    grid, pieces = stack.grid, stack.pieces
    labels = written_names(names, stack.count)
    point_data, cell_data = {}, {}
    if stack.count <= MAX_COLUMNS:
        point_data = {f"phi_{label}": phi for label, phi in zip(labels, stack.values.T)}
        cell_data = {f"fraction_{label}": share for label, share in zip(labels, stack.fractions.T)}
    cell_data["phase"] = stack.cell_phases()
    for arrays, fields in ((point_data, at_vertices), (cell_data, in_cells)):
        for name, values in fields.items():
            name = printable(name)
            while name in arrays:
                name = f"state_{name}"
            arrays[name] = _components(values)
    # Firedrake orders a cell's vertices by their numbers, but VTK's volumes have a sign.
    places, cells, vertices = grid.opened
    cells = _flipped(cells, signed_sizes(places, cells) < 0)
    point_data = {name: values[vertices] for name, values in point_data.items()}
    on_rank(grid.comm, lambda: folder.mkdir(parents=True, exist_ok=True))
    on_every_rank(
        grid.comm,
        lambda: write_vtu(
            folder / f"phases_{grid.comm.rank}.vtu", places, cells, point_data, cell_data
        ),
    )
    parts = [(0, part, f"phases_{part}.vtu") for part in range(grid.comm.size)]
    on_rank(grid.comm, lambda: write_collection(folder / "phases.pvd", parts))
    points, pairs, normals = (
        joined(grid.comm, part) for part in (pieces.points, pieces.phases, pieces.normals)
    )
    data = {"first_phase": pairs[:, 0], "second_phase": pairs[:, 1], "normal": in_space(normals)}
    simplices = np.arange(len(points) * grid.dim).reshape(-1, grid.dim)
    # A triangle turns counter-clockwise about its normal, and a line has its normal on the right.
    frames = np.concatenate([normals[:, None], points[:, 1:] - points[:, :1]], axis=1)
    simplices = _flipped(simplices, np.linalg.det(frames) < 0)
    on_rank(
        grid.comm,
        lambda: write_vtu(
            folder / "interfaces.vtu", points.reshape(-1, grid.dim), simplices, {}, data
        ),
    )


def add_step(phases: Envelope, folder: Path, history: Sequence[dict[str, Any]]) -> None:
    """Add the cells, split along the interfaces, to the time series. Drop any later steps."""
    split, comm, iteration = Split(stack_of(phases)), phases.mesh.comm, history[-1]["iteration"]
    times = {row["iteration"]: row["time"] for row in history if "time" in row}

    def prepare() -> None:
        (folder / STEPS).mkdir(exist_ok=True)
        for number, _, path in steps_in(folder):
            if number >= iteration:  # from a run that went on past its checkpoint
                path.unlink()
                frame_file(folder, number).unlink(missing_ok=True)

    def list_all() -> None:
        steps = [
            (times.get(number, number), part, f"{STEPS}/{path.name}")
            for number, part, path in steps_in(folder)
        ]
        write_collection(folder / TIME_SERIES, steps)

    own = folder / STEPS / f"{iteration:06d}_{comm.rank}.vtu"
    points, cells, _ = split.stack.grid.period.opened(split.points, split.cells)
    data = {"phase": split.phases.astype(np.int16)}
    on_rank(comm, prepare)
    on_every_rank(comm, lambda: write_vtu(own, points, cells, {}, data, "zlib"))
    on_rank(comm, list_all)


def written_names(names: Sequence[str] | None, count: int) -> list[str]:
    """A different name for each phase, which any format can hold."""
    return phase_names([printable(name) for name in phase_names(names, count)], count)


def printable(name: str) -> str:
    """Spell out control characters by their codes, as in U+001B."""
    return _UNWRITABLE.sub(lambda found: f"U+{ord(found[0]):04X}", name)


def _flipped(simplices: np.ndarray, which: np.ndarray) -> np.ndarray:
    flipped = simplices.copy()
    flipped[which, -2:] = simplices[which, :-3:-1]
    return flipped


def _components(values: np.ndarray) -> np.ndarray:
    """ParaView takes three components for a vector, and nine for a tensor."""
    sizes = values.shape[1:]
    padded = np.pad(np.asarray(values), [(0, 0), *((0, max(3 - size, 0)) for size in sizes)])
    return as_table(padded) if sizes else padded
