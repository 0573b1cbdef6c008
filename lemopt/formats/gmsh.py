"""Gmsh meshes, formats 2.2 and 4.1, text or binary."""

from collections import defaultdict
from pathlib import Path

import firedrake as fd
import numpy as np

from lemopt.core.contacts import signed_sizes
from lemopt.core.meshes import MeshArrays
from lemopt.core.parallel import on_rank
from lemopt.errors import InputError, warn
from lemopt.formats.mesh_parts import require_joined
from lemopt.formats.msh import Content, parse
from lemopt.formats.text import decoded, narrowed, require_file
from lemopt.limits import MAX_MESH_BYTES


def read_mesh(path: str | Path) -> fd.MeshGeometry:
    """Read a Gmsh mesh, whose physical groups lemopt then takes by name as well as by number.

    Parameters
    ----------
    path
        A .msh file of first-order triangles or tetrahedra, in format 2.2 or 4.1, text or binary.

    Returns
    -------
    MeshGeometry
        A Firedrake mesh, distributed over all ranks. Firedrake's own functions, such as `ds` and
        `DirichletBC`, take its groups by number.

    Raises
    ------
    InputError
        If the file is missing or damaged, has other elements, or has parts that overlap or that
        touch without sharing nodes.
    """
    return on_rank(fd.COMM_WORLD, lambda: read_arrays(Path(path))).build()


def read_arrays(path: Path) -> MeshArrays:
    require_file(path, MAX_MESH_BYTES)
    content = parse(narrowed(path.read_bytes()), path)
    dim = max((dim for dim, _, _ in content.blocks), default=0)
    if dim < 2:
        raise InputError(f"{path} has no cells. Put the domain itself in a physical group too.")
    _require_all_partitions(content, dim, path)
    listed, listed_entities, regions = _elements(content, dim)
    facets, _, boundaries = _elements(content, dim - 1, only_grouped=True)
    points, listed, facets = _numbered_in_order(content, listed, facets, path)
    # Format 2.2 repeats an element for each of its groups.
    cells, first, index = np.unique(
        np.sort(listed, axis=1), axis=0, return_index=True, return_inverse=True
    )
    points = _checked_points(points, cells, path)
    names = _names(content, dim, path)
    if any(names) and not regions and not boundaries:
        warn(
            f"{path} names physical groups, but no element is in any: Gmsh's Mesh.SaveAll drops "
            "them in format 2.2. Save it without SaveAll, or in format 4.1."
        )
    arrays = MeshArrays(
        points,
        cells,
        {tag: facets[rows] for tag, rows in boundaries.items()},
        {tag: np.unique(index.ravel()[rows]) for tag, rows in regions.items()},
        *names,
    )
    require_joined(arrays, listed_entities[first], path)
    return arrays


def _require_all_partitions(content: Content, dim: int, path: Path) -> None:
    first, *others = {entity.partition for of, entity, _ in content.blocks if of == dim}
    if first and not others and (content.partitions > 1 or path.stem.endswith(f"_{first}")):
        raise InputError(
            f"{path} holds only partition {first} of a mesh. Save the whole mesh in one file, "
            "with Mesh.PartitionSplitMeshFiles = 0."
        )


def _elements(
    content: Content, dim: int, only_grouped: bool = False
) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """Return the elements of one dimension, their entities, and the rows of each physical tag."""
    elements, entities = [np.zeros((0, dim + 1), dtype=int)], [np.zeros(0, dtype=int)]
    groups, start = defaultdict(list), 0
    for of, entity, nodes in content.blocks:
        if of == dim and (entity.groups or not only_grouped):
            elements.append(nodes)
            entities.append(np.full(len(nodes), entity.number))
            for tag in entity.groups:
                groups[tag].append(start + np.arange(len(nodes)))
            start += len(nodes)
    rows = {tag: np.concatenate(groups[tag]) for tag in sorted(groups)}
    return np.concatenate(elements), np.concatenate(entities), rows


def _numbered_in_order(
    content: Content, cells: np.ndarray, facets: np.ndarray, path: Path
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Keep the points that cells use, and count them from 0 in the file's order."""
    numbers = np.concatenate([np.zeros(0, dtype=int), *content.numbers])
    used = np.flatnonzero(np.isin(numbers, cells))
    known, order = np.unique(numbers[used], return_index=True)
    if len(known) < len(used) or not np.isin(cells, known).all():
        raise InputError(
            f"{path} cannot be read as a Gmsh mesh (a cell has a node that is missing or is listed "
            "twice). Save it again from Gmsh."
        )
    if not np.isin(facets, known).all():
        raise InputError(
            f"{path} has boundary elements that touch no cell. Remove their group, or put what "
            "they bound in a physical group too."
        )
    points = np.concatenate(content.points)[used]
    return points, order[np.searchsorted(known, cells)], order[np.searchsorted(known, facets)]


def _checked_points(points: np.ndarray, cells: np.ndarray, path: Path) -> np.ndarray:
    dim = cells.shape[1] - 1
    if not np.all(np.abs(points) < 1e100):
        raise InputError(f"{path} has coordinates that are not finite. Mesh the domain again.")
    if dim == 2 and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points):
        raise InputError(
            f"{path} has triangles outside the x-y plane. For 3D, mesh the volume, and put it in "
            "a physical group."
        )
    if not signed_sizes(points[:, :dim], cells).all():
        raise InputError(f"{path} has cells of zero volume. Mesh the domain again.")
    return np.ascontiguousarray(points[:, :dim])


def _names(content: Content, dim: int, path: Path) -> list[dict[str, int]]:
    """Return the tags by name, of the boundaries and of the regions."""
    text = decoded(b"\n".join(content.names.values()), path)
    named = list(zip(content.names, text.split("\n")))
    return [
        {name: tag for (of, tag), name in named if of == wanted and name}
        for wanted in (dim - 1, dim)
    ]
