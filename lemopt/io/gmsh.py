"""Gmsh meshes, formats 2.2 and 4.1, text or binary."""

import contextlib
import io
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np

from lemopt.core.meshes import MeshArrays
from lemopt.core.parallel import on_rank
from lemopt.errors import InputError
from lemopt.io.text import require_file
from lemopt.limits import MAX_MESH_BYTES

_SIMPLICES = {0: "vertex", 1: "line", 2: "triangle", 3: "tetra"}


def read_mesh(path: str | Path) -> fd.MeshGeometry:
    """Read a Gmsh file. lemopt then takes its physical groups by name as well as by number."""
    return on_rank(fd.COMM_WORLD, lambda: _read_arrays(Path(path))).build()


def _read_arrays(path: Path) -> MeshArrays:
    require_file(path, MAX_MESH_BYTES)
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            source = meshio.gmsh.read(path)
    except Exception as error:  # meshio fails in many ways on a broken file
        raise InputError(
            f"{path} cannot be read as a Gmsh mesh ({str(error) or type(error).__name__}). Save it "
            "in format 2.2 or 4.1, with physical groups for the domain and for its boundaries."
        ) from None
    dim = max((block.dim for block in source.cells), default=0)
    if dim < 2:
        raise InputError(f"{path} has no cells. Put the domain itself in a physical group too.")
    for block in source.cells:
        if block.type != _SIMPLICES[block.dim]:
            raise InputError(
                f"{path} has cells of type '{block.type}'. "
                "Mesh with first-order triangles or tetrahedra."
            )
    if dim == 2 and np.ptp(source.points[:, 2]) > 1e-9 * np.ptp(source.points):
        raise InputError(f"{path} has triangles outside the x-y plane. For 3D, mesh the volume.")
    listed, regions = _groups(source, dim)
    facets, boundaries = _groups(source, dim - 1)
    # Format 2.2 repeats an element for each of its groups.
    cells, index = np.unique(np.sort(listed, axis=1), axis=0, return_inverse=True)
    used = np.unique(cells)
    numbers = np.full(len(source.points), -1)
    numbers[used] = np.arange(len(used))
    if np.any(numbers[facets] < 0):
        raise InputError(f"{path} has boundary elements that touch no cell. Remove their group.")
    names = [
        {name: int(tag) for name, (tag, of) in source.field_data.items() if of == group_dim}
        for group_dim in (dim - 1, dim)
    ]
    return MeshArrays(
        source.points[used, :dim],
        numbers[cells],
        {tag: numbers[facets[rows]] for tag, rows in boundaries.items()},
        {tag: index.ravel()[rows] for tag, rows in regions.items()},
        *names,
    )


def _groups(source: meshio.Mesh, dim: int) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return the elements of one dimension, and the rows that each physical tag has."""
    blocks = [index for index, block in enumerate(source.cells) if block.dim == dim]
    elements = [np.zeros((0, dim + 1), dtype=int), *(source.cells[index].data for index in blocks)]
    starts = np.cumsum([len(part) for part in elements])
    groups: dict[int, np.ndarray] = {}
    if blocks and "gmsh:physical" in source.cell_data:
        tags = np.concatenate([source.cell_data["gmsh:physical"][index] for index in blocks])
        groups = {int(tag): np.flatnonzero(tags == tag) for tag in np.unique(tags) if tag > 0}
    # In format 4.1 that holds an element's first group only; named groups are listed in full.
    for name, (tag, of) in source.field_data.items():
        if of == dim and blocks and name in source.cell_sets:
            members = source.cell_sets[name]
            rows = [start + np.asarray(members[i], dtype=int) for start, i in zip(starts, blocks)]
            groups[int(tag)] = np.concatenate(rows)
    return np.concatenate(elements), groups
