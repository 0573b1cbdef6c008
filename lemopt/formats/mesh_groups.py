"""From a file's groups and node sets to tags of facets, and to sets of points."""

from collections import defaultdict
from itertools import combinations, count
from pathlib import Path

import numpy as np

from lemopt.core.grouping import equal_rows
from lemopt.core.meshes import MeshArrays, outer_facets
from lemopt.core.node_sets import NodeSet
from lemopt.errors import InputError, warn
from lemopt.formats.listing import SIDES, Block, Listing
from lemopt.formats.simplicial import distinct, split_sides


def numbered(
    groups: dict[int | str, list[np.ndarray]], listing: Listing, dim: int
) -> tuple[dict[int, np.ndarray], dict[str, int]]:
    """Return the members by tag, and the tags by name. A mere name gets the next free number."""
    names = {name: tag for (of, tag), name in listing.names.items() if of == dim}
    tags = {group: group for group in groups if isinstance(group, int)}
    free = count(max(tags, default=0) + 1)
    names |= {group: next(free) for group in groups if isinstance(group, str)}
    members = {names[g] if isinstance(g, str) else g: np.concatenate(groups[g]) for g in groups}
    return dict(sorted(members.items())), names


def add_sides(mesh: MeshArrays, blocks: list[Block], listing: Listing, path: Path) -> None:
    """Take the elements of lower dimensions as marks on the cells' facets, edges and corners."""
    for dim in reversed(range(mesh.points.shape[1])):
        alike = [block for block in blocks if block.dim == dim]
        pieces = [_simplices(block.nodes) for block in alike]
        groups = defaultdict(list)
        for block, simplices in zip(alike, pieces):
            if block.group is not None:
                groups[block.group].append(simplices)
        are_facets = dim == mesh.points.shape[1] - 1
        # Gmsh's points and curves may be mere aids to construction.
        checked = pieces and (are_facets or (dim and not listing.from_gmsh))
        if checked and (any(b.stiff for b in alike) or not _on_cells(np.vstack(pieces), mesh)):
            raise _not_marks(dim, listing, path)
        if are_facets:
            mesh.facets, mesh.boundary_names = numbered(groups, listing, dim)
            continue
        for group, parts in groups.items():
            rows = np.vstack(parts)
            rows = rows[(rows >= 0).all(axis=1)]
            found = _node_set(mesh, np.unique(rows), rows if dim else np.zeros((0, 2), dtype=int))
            mesh.node_sets.setdefault(str(group), found)
            if isinstance(group, int) and (dim, group) in listing.names:
                mesh.node_sets.setdefault(listing.names[dim, group], found)


def add_node_sets(
    mesh: MeshArrays, sets: dict[str, np.ndarray], elements: list[np.ndarray], path: Path
) -> None:
    """A set becomes a boundary if the outer sides that it spans hold all of its nodes."""
    if not sets:
        return
    dim, outer = mesh.points.shape[1], outer_facets(mesh.cells)[0]
    surfaces = {name.casefold(): tag for name, tag in mesh.boundary_names.items()}
    for name, listed in sets.items():
        nodes = np.unique(listed[listed >= 0])
        if name.casefold() in surfaces:
            if not np.array_equal(nodes, np.unique(mesh.facets[surfaces[name.casefold()]])):
                warn(
                    f"{path}: {name!r} names a surface and a node set that differ. The surface is "
                    "used."
                )
            continue
        inside = np.bincount(nodes, minlength=len(mesh.points)) > 0
        near = [cells[inside[cells].any(axis=1)] for cells in elements]
        sides = [cells[:, side] for cells in near for side in SIDES[dim, cells.shape[1]]]
        spanned = np.vstack([_simplices(rows[inside[rows].all(axis=1)]) for rows in sides])
        facets = outer[inside[outer].all(axis=1)]
        facets = facets[_among(facets, spanned)]
        if len(nodes) and len(np.unique(facets)) == len(nodes):
            tag = mesh.boundary_names[name] = max(mesh.facets, default=0) + 1
            mesh.facets[tag] = facets
        else:
            edges = np.vstack([_edges(rows) for rows in [*sides, spanned]])
            edges = edges[inside[edges].all(axis=1) & distinct(edges)]
            mesh.node_sets[name] = _node_set(mesh, nodes, edges)


def _node_set(mesh: MeshArrays, nodes: np.ndarray, edges: np.ndarray) -> NodeSet:
    edges = np.sort(edges, axis=1)
    return NodeSet(mesh.points[nodes], np.searchsorted(nodes, edges[equal_rows(edges)[1]]))


def _simplices(sides: np.ndarray) -> np.ndarray:
    pieces = split_sides(sides)
    return pieces[distinct(pieces) | (pieces < 0).any(axis=2)]


def _edges(sides: np.ndarray) -> np.ndarray:
    return np.column_stack([sides.ravel(), np.roll(sides, 1, axis=1).ravel()])


def _on_cells(simplices: np.ndarray, mesh: MeshArrays) -> bool:
    """Tell whether each is a facet or an edge of some cell."""
    corners = simplices.shape[1]
    near = mesh.cells[np.isin(mesh.cells, simplices).sum(axis=1) >= corners]
    sides = near[:, list(combinations(range(near.shape[1]), corners))]
    return bool(_among(simplices, sides.reshape(-1, corners)).all())


def _among(rows: np.ndarray, table: np.ndarray) -> np.ndarray:
    numbers = equal_rows(np.sort(np.vstack([rows, table]), axis=1))[0]
    return np.isin(numbers[: len(rows)], numbers[len(rows) :])


def _not_marks(dim: int, listing: Listing, path: Path) -> InputError:
    if listing.from_gmsh:
        return InputError(
            f"{path} has boundary elements that touch no cell, or are no cell's side. Remove their "
            "group, or put what they bound in a physical group too."
        )
    return InputError(
        f"{path} has {'shells' if dim == 2 else 'beams, rods or springs'} beside its cells, and "
        "lemopt has no such elements. Delete them, or mesh those parts like the rest."
    )
