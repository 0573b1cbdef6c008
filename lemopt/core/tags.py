"""Boundary tags, cell tags and node sets, by number or by name."""

from collections.abc import Collection, Sequence

import firedrake as fd
import numpy as np

from lemopt.core import internals
from lemopt.core.aliases import Tag, Tags
from lemopt.core.neighbours import Neighbours
from lemopt.core.node_sets import NodeSet
from lemopt.core.parallel import anywhere, joined
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError, suggestion

FACETS, CELLS = "Face Sets", "Cell Sets"  # PETSc's labels for tags
_EMPTY_GROUP = "Check it in the mesher, and in Gmsh do not use Mesh.SaveAll with format 2.2."


def name_tags(
    mesh: fd.MeshGeometry,
    boundaries: dict[str, int],
    cells: dict[str, int],
    nodes: dict[str, NodeSet] | None = None,
) -> None:
    internals.attach(mesh, "names", {"boundary": boundaries, "cell": cells})
    internals.attach(mesh, "node_sets", nodes)


def node_sets(mesh: fd.MeshGeometry) -> dict[str, NodeSet]:
    return internals.attached(mesh, "node_sets") or {}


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
    return np.isin(_facets(mesh, tag), internals.plex_boundary(mesh), kind="table")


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
        if _node_set(mesh, tag):
            raise InputError(
                f"The group {tag!r} has points or edges that are on none of its boundary facets, "
                "so it has no area. It can be held, or carry a force. Here, name a surface."
            )
        number = _number(tag, names)
        if number not in known:
            if isinstance(tag, str) and number in names.values() and not tag.isdecimal():
                raise InputError(
                    f"The mesh has no boundary tag {tag!r}: its group of that name lies inside the "
                    f"domain, or is empty. {_EMPTY_GROUP}"
                )
            others = [*names, *node_sets(mesh), *map(str, known)] if known else [*node_sets(mesh)]
            choices = suggestion(str(tag), others) if others else "It has none."
            raise InputError(f"The mesh has no boundary tag {tag!r}. {choices}")
        numbers.append(number)
    return tuple(dict.fromkeys(numbers))


def tags_and_node_sets(
    mesh: fd.MeshGeometry, tags: Tags | None
) -> tuple[tuple[int, ...], tuple[NodeSet, ...]]:
    """Sort names and numbers into the two. A NodeSet, as from another mesh, stands for itself."""
    found = [(tag, _node_set(mesh, tag)) for tag in _as_list(tags)]
    numbers = boundary_tags(mesh, [tag for tag, nodes in found if not nodes])
    return numbers, tuple(dict.fromkeys(nodes for _, nodes in found if nodes))


def cell_level(grid: Simplices, tags: Tags) -> np.ndarray:
    """A vertex array that is negative in the tagged cells: about the distance to their outline.

    The outline itself is just below zero, or a cell with all its corners there would be lost.
    """
    tagged = np.bincount(cell_numbers(grid, tags), minlength=len(grid.cells)) > 0
    inside, outside = grid.vertices_of(tagged), grid.vertices_of(~tagged)
    outline = joined(grid.comm, grid.points[inside & outside])
    tree = Neighbours(outline, grid.period)
    distances = tree.nearest(grid.points)[0] if len(outline) else grid.length
    # Across a crack, a vertex may lie on the outline and yet be outside.
    return np.where(inside, -1, 1) * np.maximum(distances, 1e-6 * grid.vertex_sizes)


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


def boundary_sides(grid: Simplices, tags: Tags | None) -> np.ndarray:
    """Flag the corners of each cell that lie opposite the boundary, or its tagged parts."""
    facets = internals.plex_boundary(grid.mesh)
    if tags is not None:
        tagged = [_facets(grid.mesh, tag) for tag in boundary_tags(grid.mesh, tags)]
        facets = np.intersect1d(facets, np.concatenate([facets[:0], *tagged]))
    return np.isin(_sides(grid), facets)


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
    return np.nonzero(boundary_sides(grid, None))


def _as_list(tags: Tags | None) -> list:
    if tags is None:
        return []
    if isinstance(tags, Sequence | np.ndarray) and not isinstance(tags, str):
        return list(tags)
    return [tags]


def _node_set(mesh: fd.MeshGeometry, tag: Tag | NodeSet) -> NodeSet | None:
    """A boundary of the same name or number comes first."""
    if isinstance(tag, NodeSet):
        return tag
    sets, names = node_sets(mesh), tag_names(mesh, "boundary")
    name = _spelled(str(tag), [*names, *sets]) if sets else None
    if name not in sets or name in names:
        return None
    if name.isdecimal() and int(name) in facet_tags(mesh):
        return None
    if not len(sets[name].points):
        raise InputError(
            f"The group {tag!r} has no corner of any cell. If it is a reference point, name the "
            "surface that it is coupled to. In Gmsh, embed a point in its surface or volume."
        )
    return sets[name]


def _number(tag: Tag, names: dict[str, int]) -> int | None:
    """Text counts first as a name, and then as a number."""
    if isinstance(tag, str):
        name = _spelled(tag, names)
        return names[name] if name else int(tag) if tag.isdecimal() else None
    return int(tag) if isinstance(tag, int | np.integer) else None


def _spelled(given: str, names: Collection[str]) -> str | None:
    """A name counts as it is spelled, then in any case, and then without its Abaqus instance."""
    folded = {name.casefold(): name for name in names}
    if given in names or given.casefold() in folded:
        return given if given in names else folded[given.casefold()]
    if given.isdecimal():
        return None
    longer = [name for key, name in folded.items() if key.endswith(f".{given.casefold()}")]
    if len(longer) > 1:
        raise InputError(f"Several groups are named {given!r}. Choose from: {', '.join(longer)}.")
    return longer[0] if longer else None
