"""Meshes in VTK's legacy and XML formats, which meshio reads."""

import io
from contextlib import redirect_stderr
from pathlib import Path

import meshio
import numpy as np

from lemopt.errors import InputError
from lemopt.formats.listing import CORNERS, Block, Listing

MOST_TAGS = 1000  # an array with more values numbers the cells, and is no grouping
_SHAPES = ("vertex", "line", "triangle", "quad", "tetra", "pyramid", "wedge", "hexahedron")
_TAG_ARRAYS = ("gmsh:physical", "CellEntityIds", "cell_tags", "MaterialID", "MaterialIDs")

# meshio reads these two types, and then fails to look up their dimension.
meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)


def read_listing(path: Path) -> Listing:
    """One array of whole numbers gives the cells' tags. An array of 0 and 1 is a named group."""
    mesh, listing = _read(path)
    arrays = {k: v for k, v in mesh.cell_data.items() if all(map(_is_whole, v))}
    arrays = {k: v for k, v in arrays.items() if len(np.unique(np.concatenate(v))) <= MOST_TAGS}
    known = [name for name in _TAG_ARRAYS if name in arrays]
    blocks = list(listing.blocks)
    for name, parts in arrays.items():
        are_tags = name == known[0] if known else len(arrays) == 1
        are_flags = all(np.isin(part, (0, 1)).all() for part in parts)
        for block, values in zip(blocks, map(np.ravel, parts)):
            for tag in np.unique(values[values >= 0]) if are_tags else []:
                listing.blocks.append(Block(block.dim, block.nodes[values == tag], int(tag)))
            if are_flags and values.any():
                listing.blocks.append(Block(block.dim, block.nodes[values == 1], name))
    for name, values in mesh.point_data.items():
        if _is_whole(values) and np.isin(values, (0, 1)).all():
            listing.node_sets[name] = np.flatnonzero(values)
    return listing


def _read(path: Path) -> tuple[meshio.Mesh, Listing]:
    mend = "Export it again, as one unstructured mesh of solid or plane elements."
    if path.read_bytes().partition(b"<AppendedData")[0].count(b"<Piece") > 1:
        raise InputError(f"{path} has several pieces. {mend}")  # meshio keeps only the last
    reader = meshio.vtu.read if path.suffix.lower() == ".vtu" else meshio.vtk.read
    try:
        # meshio only prints a remark when it skips cells or arrays.
        with redirect_stderr(io.StringIO()) as remarks:
            mesh = reader(str(path))
        if remarks.getvalue():
            raise ValueError(" ".join(remarks.getvalue().split()))
        points = np.pad(mesh.points.astype(float), ((0, 0), (0, 3 - mesh.points.shape[1])))
    except Exception as error:  # it fails in any way on a damaged file
        raise InputError(
            f"{path} is damaged, or has content that meshio cannot read "
            f"({type(error).__name__}: {str(error)[:200]}). {mend}"
        ) from None
    blocks = []
    for cells in mesh.cells:
        shape = cells.type.rstrip("0123456789")
        if shape not in _SHAPES or (cells.dim, cells.data.shape[1]) not in CORNERS:
            raise InputError(f"{path} has cells of type {cells.type!r}. {mend}")
        blocks.append(Block(cells.dim, cells.data.astype(int)))
    return mesh, Listing(np.arange(len(points)), points, blocks)


def _is_whole(values: np.ndarray) -> bool:
    is_scalar = values.size == len(values)
    return is_scalar and bool(np.all((np.abs(values) < 2**31) & (values == np.round(values))))
