"""VTK's files of unstructured meshes, and the collections that list them."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import meshio
import numpy as np

from lemopt.formats.atomic import replacing

CELL_TYPES = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra"}


def write_vtu(
    path: Path,
    points: np.ndarray,
    cells: np.ndarray,
    point_data: dict,
    cell_data: dict,
    compression: str | None = None,
) -> None:
    mesh = meshio.Mesh(
        in_space(points),
        [(CELL_TYPES[cells.shape[1]], cells.astype(np.int32))],
        {_escaped(name): data for name, data in point_data.items()},
        {_escaped(name): [data] for name, data in cell_data.items()},
    )
    with replacing(path) as draft:
        meshio.vtu.write(draft, mesh, compression=compression)


def in_space(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _escaped(name: str) -> str:
    """meshio writes attribute values as they come, and in the locale's encoding."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def write_collection(path: Path, entries: Sequence[tuple[float, int, str]]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="0.1")
    collection = ElementTree.SubElement(root, "Collection")
    for time, part, file in entries:
        ElementTree.SubElement(collection, "DataSet", timestep=str(time), part=str(part), file=file)
    with replacing(path) as draft:
        ElementTree.ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
