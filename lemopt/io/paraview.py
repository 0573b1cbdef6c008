"""Phases and their sharp interfaces as files for ParaView."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import meshio
import numpy as np

from lemopt.core.contacts import signed_sizes
from lemopt.core.parallel import joined, on_every_rank, on_rank
from lemopt.envelope import Envelope, stack_of
from lemopt.io.atomic import replacing

_CELL_TYPES = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra"}


def write_paraview(
    phases: Envelope, folder: str | Path, names: Sequence[str] | None = None
) -> None:
    """Write phases.pvd, with φ and the fractions, and interfaces.vtu, with lines or surfaces."""
    stack, folder = stack_of(phases), Path(folder)
    grid, pieces = stack.grid, stack.pieces
    # meshio writes attribute values as they come, and in the locale's encoding.
    labels = [
        escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
        for name in names or map(str, range(stack.count))
    ]
    point_data = {f"phi_{label}": phi for label, phi in zip(labels, stack.values.T)}
    cell_data = {f"fraction_{label}": share for label, share in zip(labels, stack.fractions.T)}
    cell_data["phase"] = stack.fractions.argmax(axis=1)
    # Firedrake orders a cell's vertices by their numbers, but VTK's volumes have a sign.
    cells = _flipped(grid.cells, signed_sizes(grid.points, grid.cells) < 0)
    on_rank(grid.comm, lambda: folder.mkdir(parents=True, exist_ok=True))
    on_every_rank(
        grid.comm,
        lambda: _write(
            folder / f"phases_{grid.comm.rank}.vtu", grid.points, cells, point_data, cell_data
        ),
    )
    on_rank(grid.comm, lambda: _write_collection(folder, grid.comm.size))
    points, pairs, normals = (
        joined(grid.comm, part) for part in (pieces.points, pieces.phases, pieces.normals)
    )
    data = {"first_phase": pairs[:, 0], "second_phase": pairs[:, 1], "normal": _in_space(normals)}
    simplices = np.arange(len(points) * grid.dim).reshape(-1, grid.dim)
    # A triangle turns counter-clockwise about its normal, and a line has its normal on the right.
    frames = np.concatenate([normals[:, None], points[:, 1:] - points[:, :1]], axis=1)
    simplices = _flipped(simplices, np.linalg.det(frames) < 0)
    on_rank(
        grid.comm,
        lambda: _write(
            folder / "interfaces.vtu", points.reshape(-1, grid.dim), simplices, {}, data
        ),
    )


def _flipped(simplices: np.ndarray, which: np.ndarray) -> np.ndarray:
    flipped = simplices.copy()
    flipped[which, -2:] = simplices[which, :-3:-1]
    return flipped


def _write(
    path: Path, points: np.ndarray, cells: np.ndarray, point_data: dict, cell_data: dict
) -> None:
    blocks = [(_CELL_TYPES[cells.shape[1]], cells.astype(np.int32))]
    mesh = meshio.Mesh(
        _in_space(points), blocks, point_data, {name: [data] for name, data in cell_data.items()}
    )
    with replacing(path) as draft:
        meshio.vtu.write(draft, mesh, compression=None)


def _write_collection(folder: Path, parts: int) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for part in range(parts):
        ElementTree.SubElement(
            collection, "DataSet", timestep="0", part=str(part), file=f"phases_{part}.vtu"
        )
    with replacing(folder / "phases.pvd") as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)


def _in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
