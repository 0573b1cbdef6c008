"""Boundary and cell tags, by number or by name."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from lemopt.core import internals
from lemopt.core.aliases import Tag, Tags
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError, suggestion

FACETS, CELLS = "Face Sets", "Cell Sets"  # PETSc's labels for tags
_EMPTY_GROUP = "Check the group in Gmsh, and do not use Mesh.SaveAll with format 2.2."


def name_tags(mesh: fd.MeshGeometry, boundaries: dict[str, int], cells: dict[str, int]) -> None:
    internals.attach(mesh, "names", {"boundary": boundaries, "cell": cells})


def tag_names(mesh: fd.MeshGeometry, kind: str) -> dict[str, int]:
    return (internals.attached(mesh, "names") or {}).get(kind, {})


def facet_tags(mesh: fd.MeshGeometry) -> list[int]:
    """The tags of facets, inner and empty ones too. Only the first call needs all ranks."""
    if internals.attached(mesh, "facet_tags") is None:
        plex = mesh.topology_dm
        own = plex.getLabelIdIS(FACETS).indices.tolist() if plex.hasLabel(FACETS) else []
        internals.attach(mesh, "facet_tags", sorted(set().union(*mesh.comm.allgather(own))))
    return internals.attached(mesh, "facet_tags")


def all_boundary_tags(mesh: fd.MeshGeometry) -> tuple[int, ...]:
    """The tags that some facet of the boundary has."""
    return tuple(tag for tag in facet_tags(mesh) if anywhere(mesh.comm, on_boundary(mesh, tag)))


def on_boundary(mesh: fd.MeshGeometry, tag: int) -> np.ndarray:
    """For each facet with the tag that this rank knows, whether it lies on the boundary."""
    return np.isin(_facets(mesh, tag), internals.plex_boundary(mesh))


def allow_tags(mesh: fd.MeshGeometry, facets: Sequence[int], cells: Sequence[int] = ()) -> None:
    """Have Firedrake take tags that nothing has for empty sets. The mesh must be new."""
    for label, tags in ((FACETS, facets), (CELLS, cells)):
        mesh.topology_dm.createLabel(label)
        for tag in tags:
            mesh.topology_dm.getLabel(label).addStratum(tag)
    internals.allow_facet_tags(mesh, facets)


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
        if number is None or not anywhere(grid.comm, plex.getStratumSize(CELLS, number)):
            choices = suggestion(str(tag), names) if names else "Tag them in the mesh file."
            if number in names.values():
                choices = f"That group is empty. {_EMPTY_GROUP}"
            raise InputError(f"The mesh has no cells with the tag {tag!r}. {choices}")
        tagged = internals.labelled(grid.mesh, CELLS, number)
        found.append(np.flatnonzero(np.isin(internals.plex_cells(grid.mesh), tagged)))
    return np.concatenate(found)


def boundary_facets(grid: Simplices, tag: int | None = None) -> np.ndarray:
    """Return the vertices of this rank's boundary facets, or of those with a tag."""
    cells, opposite = grid.shared(_outer_sides)
    if tag is not None:
        tagged = np.isin(_sides(grid)[cells, opposite], _facets(grid.mesh, tag))
        cells, opposite = cells[tagged], opposite[tagged]
    on_facet = np.arange(grid.dim + 1) != opposite[:, None]
    return grid.cells[cells][on_facet].reshape(-1, grid.dim)


def tagged_sides(grid: Simplices) -> dict[int, np.ndarray]:
    """For each tag of facets, inner ones too, flag those opposite the corners of each cell."""
    facets = {tag: _facets(grid.mesh, tag) for tag in facet_tags(grid.mesh)}
    return {tag: np.isin(_sides(grid), members) for tag, members in facets.items() if len(members)}


def boundary_vertices(grid: Simplices, tags: tuple[int, ...]) -> np.ndarray:
    """Flag the vertices on the tagged parts of the boundary."""
    none = np.zeros((0, grid.dim), dtype=int)
    return grid.flagged(np.vstack([none, *(boundary_facets(grid, tag) for tag in tags)]))


def has_tag(mesh: fd.MeshGeometry, tag: int) -> bool:
    """Tell whether a facet that this rank knows has it, not just a corner of one."""
    return len(_facets(mesh, tag)) > 0


def _facets(mesh: fd.MeshGeometry, tag: int) -> np.ndarray:
    """The plex's points for the facets with a tag. The label has their corners too."""
    start, end = mesh.topology_dm.getHeightStratum(1)
    points = internals.labelled(mesh, FACETS, tag)
    return points[(start <= points) & (points < end)]


def _sides(grid: Simplices) -> np.ndarray:
    return internals.plex_sides(grid.mesh)[: len(grid.cells)]


def _outer_sides(grid: Simplices) -> tuple[np.ndarray, ...]:
    """The cell of each facet of the boundary, and its corner opposite that."""
    return np.nonzero(np.isin(_sides(grid), internals.plex_boundary(grid.mesh)))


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
