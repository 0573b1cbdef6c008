"""Boundary and cell tags, by number or by name."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from pyop2 import op2

from lemopt.core.aliases import Tag, Tags
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError, suggestion

_EMPTY_GROUP = "Check the group in Gmsh, and do not use Mesh.SaveAll with format 2.2."


def name_tags(mesh: fd.MeshGeometry, boundaries: dict[str, int], cells: dict[str, int]) -> None:
    mesh._lemopt_names = {"boundary": boundaries, "cell": cells}


def tag_names(mesh: fd.MeshGeometry, kind: str) -> dict[str, int]:
    return getattr(mesh, "_lemopt_names", {}).get(kind, {})


def all_boundary_tags(mesh: fd.MeshGeometry) -> tuple[int, ...]:
    """The tags that some facet of the boundary has."""
    facets = mesh.exterior_facets
    own = facets.facets[: facets.set.size]
    markers = sorted(map(int, facets.unique_markers))
    return tuple(tag for tag in markers if anywhere(mesh.comm, np.isin(own, _points(mesh, tag))))


def allow_tags(mesh: fd.MeshGeometry, facets: Sequence[int], cells: Sequence[int] = ()) -> None:
    """Have Firedrake take tags that nothing has for empty sets, not for mistakes."""
    for kind in (mesh.exterior_facets, mesh.interior_facets) if len(facets) else ():
        kind.unique_markers = np.union1d(kind.unique_markers, facets).astype(PETSc.IntType)
    subset_of = mesh.topology.cell_subset

    def lenient(tag: Any, named: tuple[int, ...] | None = None) -> op2.Set:
        present = tuple(other for other in named or () if other not in cells)
        if tag in cells or (tag == "otherwise" and named and not present):
            count = 0 if tag in cells else mesh.cell_set.total_size
            return op2.Subset(mesh.cell_set, np.arange(count, dtype=PETSc.IntType))
        return subset_of(tag, present or None)

    if cells:
        mesh.topology.cell_subset = lenient


def boundary_tags(mesh: fd.MeshGeometry, tags: Tags | None) -> tuple[int, ...]:
    """Return the numbers of one tag or a list of tags, all of which the boundary must have."""
    known, names = all_boundary_tags(mesh), tag_names(mesh, "boundary")
    numbers = []
    for tag in _as_list(tags):
        number = _number(tag, names)
        if number not in known:
            if isinstance(tag, str) and number in names.values() and not tag.isdecimal():
                raise InputError(
                    f"The mesh has no boundary tag {tag!r}: its group of that name lies inside the "
                    f"domain, or is empty. {_EMPTY_GROUP}"
                )
            choices = suggestion(str(tag), [*names, *map(str, known)]) if known else "It has none."
            raise InputError(f"The mesh has no boundary tag {tag!r}. {choices}")
        numbers.append(number)
    return tuple(dict.fromkeys(numbers))


def cell_numbers(grid: Simplices, tags: Tags | None) -> np.ndarray:
    """Return this rank's cells that have any of the tags."""
    names, plex = tag_names(grid.mesh, "cell"), grid.mesh.topology_dm
    found = [np.zeros(0, dtype=int)]
    for tag in _as_list(tags):
        number = _number(tag, names)
        if number is None or not anywhere(grid.comm, plex.getStratumSize("Cell Sets", number)):
            choices = suggestion(str(tag), names) if names else "Tag them in the mesh file."
            if number in names.values():
                choices = f"That group is empty. {_EMPTY_GROUP}"
            raise InputError(f"The mesh has no cells with the tag {tag!r}. {choices}")
        cells = grid.mesh.cell_subset(number).indices
        found.append(cells[cells < len(grid.cells)])
    return np.concatenate(found)


def boundary_facets(grid: Simplices, tag: int | None = None) -> np.ndarray:
    """Return the vertices of this rank's boundary facets, or of those with a tag."""
    facets = grid.mesh.exterior_facets
    count = facets.set.size
    rows = np.arange(count) if tag is None else facets.subset(tag).indices
    rows = rows[rows < count]
    corners = grid.space.exterior_facet_node_map().values[rows]
    opposite = facets.local_facet_dat.data_ro.reshape(-1)[rows]
    return corners[np.arange(grid.dim + 1) != opposite[:, None]].reshape(-1, grid.dim)


def tagged_sides(grid: Simplices) -> dict[int, np.ndarray]:
    """For each tag of facets, inner ones too, flag those opposite the corners of each cell."""
    sides = grid.mesh.cell_closure[: len(grid.cells), -2 - grid.dim : -1]
    points = {int(tag): _points(grid.mesh, tag) for tag in grid.mesh.exterior_facets.unique_markers}
    return {tag: np.isin(sides, members) for tag, members in points.items() if len(members)}


def facet_indicator_rows(space: fd.FunctionSpace, tag: int) -> np.ndarray:
    """Return the unknowns, halo included, that a space of one value a facet has on a tag."""
    facets = space.mesh().exterior_facets
    rows = facets.subset(tag).indices
    local = facets.local_facet_dat.data_ro_with_halos.reshape(-1)[rows]
    return space.exterior_facet_node_map().values_with_halo[rows, local]


def boundary_vertices(grid: Simplices, tags: tuple[int, ...]) -> np.ndarray:
    """Flag the vertices on the tagged parts of the boundary."""
    flags = np.zeros(len(grid.points))
    for tag in tags:
        flags[boundary_facets(grid, tag)] = 1
    return grid.halo.combine(flags) > 0


def has_tag(mesh: fd.MeshGeometry, tag: int) -> bool:
    """Tell whether a facet that this rank knows has it, not just a corner of one."""
    start, end = mesh.topology_dm.getHeightStratum(1)
    points = _points(mesh, tag)
    return bool(np.any((start <= points) & (points < end)))


def _points(mesh: fd.MeshGeometry, tag: int) -> np.ndarray:
    plex = mesh.topology_dm
    if not plex.getStratumSize("Face Sets", tag):
        return np.zeros(0, dtype=int)
    return plex.getStratumIS("Face Sets", tag).indices


def _as_list(tags: Tags | None) -> list:
    return (
        []
        if tags is None
        else list(tags)
        if isinstance(tags, Sequence | np.ndarray) and not isinstance(tags, str)
        else [tags]
    )


def _number(tag: Tag, names: dict[str, int]) -> int | None:
    if isinstance(tag, str):
        folded = {name.casefold(): number for name, number in names.items()}
        return names.get(tag, folded.get(tag.casefold(), int(tag) if tag.isdecimal() else None))
    return int(tag) if isinstance(tag, int | np.integer) else None
