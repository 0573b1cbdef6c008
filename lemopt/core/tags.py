"""Boundary and cell tags, by number or by name."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from lemopt.core import internals
from lemopt.core.aliases import Tag, Tags
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError, suggestion

_EMPTY_GROUP = "Check the group in Gmsh, and do not use Mesh.SaveAll with format 2.2."


def name_tags(mesh: fd.MeshGeometry, boundaries: dict[str, int], cells: dict[str, int]) -> None:
    internals.attach(mesh, "names", {"boundary": boundaries, "cell": cells})


def tag_names(mesh: fd.MeshGeometry, kind: str) -> dict[str, int]:
    return (internals.attached(mesh, "names") or {}).get(kind, {})


def all_boundary_tags(mesh: fd.MeshGeometry) -> tuple[int, ...]:
    """The tags that some facet of the boundary has."""
    own, markers = internals.plex_boundary(mesh), sorted(internals.facet_tags(mesh))
    return tuple(tag for tag in markers if anywhere(mesh.comm, np.isin(own, _points(mesh, tag))))


def allow_tags(mesh: fd.MeshGeometry, facets: Sequence[int], cells: Sequence[int] = ()) -> None:
    """Have Firedrake take tags that nothing has for empty sets, not for mistakes."""
    if len(facets):
        internals.allow_facet_tags(mesh, facets)
    if cells:
        internals.allow_cell_tags(mesh, cells)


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
        found.append(internals.tagged_cells(grid.mesh, number))
    return np.concatenate(found)


def boundary_facets(grid: Simplices, tag: int | None = None) -> np.ndarray:
    """Return the vertices of this rank's boundary facets, or of those with a tag."""
    corners, opposite, owned = internals.boundary_of(grid.space, tag)
    on_facet = np.arange(grid.dim + 1) != opposite[owned, None]
    return corners[owned][on_facet].reshape(-1, grid.dim)


def tagged_sides(grid: Simplices) -> dict[int, np.ndarray]:
    """For each tag of facets, inner ones too, flag those opposite the corners of each cell."""
    sides = internals.plex_sides(grid.mesh)
    points = {tag: _points(grid.mesh, tag) for tag in internals.facet_tags(grid.mesh)}
    return {tag: np.isin(sides, members) for tag, members in points.items() if len(members)}


def boundary_vertices(grid: Simplices, tags: tuple[int, ...]) -> np.ndarray:
    """Flag the vertices on the tagged parts of the boundary."""
    none = np.zeros((0, grid.dim), dtype=int)
    return grid.flagged(np.vstack([none, *(boundary_facets(grid, tag) for tag in tags)]))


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
    if tags is None:
        return []
    if isinstance(tags, Sequence | np.ndarray) and not isinstance(tags, str):
        return list(tags)
    return [tags]


def _number(tag: Tag, names: dict[str, int]) -> int | None:
    """A name counts first as it is spelled, then in any case, and then as a number."""
    if isinstance(tag, str):
        folded = {name.casefold(): number for name, number in names.items()}
        return names.get(tag, folded.get(tag.casefold(), int(tag) if tag.isdecimal() else None))
    return int(tag) if isinstance(tag, int | np.integer) else None
