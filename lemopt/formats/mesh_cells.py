"""From a file's listing to a checked mesh of triangles or tetrahedra."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from lemopt.core.contacts import signed_sizes
from lemopt.core.grouping import equal_rows
from lemopt.core.meshes import MeshArrays
from lemopt.errors import InputError, warn
from lemopt.formats.listing import Block, Listing
from lemopt.formats.mesh_groups import add_node_sets, add_sides, numbered
from lemopt.formats.mesh_parts import require_joined
from lemopt.formats.simplicial import split_cells


def mesh_arrays(listing: Listing, path: Path) -> MeshArrays:
    dim = listing.dim
    if dim < 2:
        found = "only beams or lines" if dim else "no elements"
        raise InputError(f"{path} has {found}. Mesh the area or the volume, and export its cells.")
    points, blocks, node_sets = _renumbered(listing, path)
    mesh = MeshArrays(_in_own_space(points, dim, path), np.zeros((0, dim + 1), dtype=int))
    elements, entities, regions = _add_cells(mesh, [b for b in blocks if b.dim == dim], path)
    mesh.regions, mesh.region_names = numbered(regions, listing, dim)
    add_sides(mesh, [block for block in blocks if block.dim < dim], listing, path)
    add_node_sets(mesh, node_sets, elements, path)
    require_joined(mesh, entities, path, listing.from_gmsh)
    _warn_of_losses(listing, path)
    return mesh


def _renumbered(
    listing: Listing, path: Path
) -> tuple[np.ndarray, list[Block], dict[str, np.ndarray]]:
    """Keep the corners of cells, and count them from 0 in the file's order. Others become −1."""
    dim, numbers = listing.dim, listing.numbers
    corners = np.concatenate([b.corners.ravel() for b in listing.blocks if b.dim == dim])
    used = np.flatnonzero(np.isin(numbers, corners))
    known, order = np.unique(numbers[used], return_index=True)
    if len(known) < len(used) or not np.isin(corners, known).all():
        raise InputError(
            f"{path} is damaged: a cell has a node that is missing or is listed twice. Save it "
            "again from the program that made it."
        )

    def rows(nodes: np.ndarray) -> np.ndarray:
        places = np.searchsorted(known, nodes).clip(max=len(known) - 1)
        return np.where(known[places] == nodes, order[places], -1)

    blocks = [replace(block, nodes=rows(block.corners)) for block in listing.blocks]
    return listing.points[used], blocks, {k: rows(v) for k, v in listing.node_sets.items()}


def _in_own_space(points: np.ndarray, dim: int, path: Path) -> np.ndarray:
    if not np.all(np.abs(points) < 1e100):
        raise InputError(f"{path} has coordinates that are not finite. Mesh the domain again.")
    if dim == 3:
        return points
    extents = np.ptp(points, axis=0)
    flat = np.flatnonzero(extents <= 1e-9 * np.ptp(points))
    if not len(flat):
        raise InputError(
            f"{path} has only shells or surfaces, which lie in no coordinate plane. For 3D, mesh "
            "the volume with solid elements, and in Gmsh put it in a physical group. For 2D, "
            "turn the part into the x-y plane."
        )
    if flat[-1] != 2:
        first = "y" if flat[-1] == 0 else "x"
        warn(f"{path} is flat, so it is a 2D mesh. Its axes {first} and z are called x and y here.")
    return np.delete(points, flat[-1], axis=1)


def _add_cells(
    mesh: MeshArrays, blocks: list[Block], path: Path
) -> tuple[list[np.ndarray], np.ndarray, dict[int | str, list[np.ndarray]]]:
    """Return the elements of each shape, the entity of each cell, and the cells of each group."""
    elements, entities, regions = [], [], defaultdict(list)
    for corners in sorted({block.nodes.shape[1] for block in blocks}):
        alike = [block for block in blocks if block.nodes.shape[1] == corners]
        listed = np.vstack([block.nodes for block in alike])
        counts = [len(block.nodes) for block in alike]
        which, firsts = equal_rows(np.sort(listed, axis=1)[:, ::-1])
        elements.append(listed[firsts])
        mesh.points, cells, parents = split_cells(mesh.points, elements[-1])
        cells = np.sort(cells, axis=1)
        entities.append(np.repeat([block.entity for block in alike], counts)[firsts][parents])
        if len(np.unique(parents)) < len(firsts) or not signed_sizes(mesh.points, cells).all():
            raise InputError(f"{path} has cells of zero volume. Mesh the domain again.")
        children = sparse.csr_array((np.ones(len(cells)), (parents, np.arange(len(cells)))))
        members = defaultdict(list)
        for block, rows in zip(alike, np.split(which, np.cumsum(counts))):
            members[block.group].append(rows)
        for group, parts in members.items():
            if group is not None:
                within = children[np.unique(np.concatenate(parts))].indices
                regions[group].append(len(mesh.cells) + within)
        mesh.cells = np.vstack([mesh.cells, cells])
    return elements, np.concatenate(entities), regions


def _warn_of_losses(listing: Listing, path: Path) -> None:
    if any(block.nodes.shape != block.corners.shape for block in listing.blocks):
        warn(
            f"{path} has second-order elements, of which only the corners are used. The cells are "
            "then straight-sided and stiffer. Refine the mesh where that matters."
        )
    if listing.left_out:
        warn(
            f"{path} has links or masses that are left out: {', '.join(sorted(listing.left_out))}. "
            "Only the mesh and its groups are read, so give supports, springs and masses anew."
        )
    if listing.from_gmsh:  # its sections state their lengths
        return
    named = [*(block.nodes.ravel() for block in listing.blocks), *listing.node_sets.values()]
    if loose := np.isin(listing.numbers, np.concatenate(named), invert=True).sum():
        warn(
            f"{path} has nodes that are in no element and no set ({loose:,} of "
            f"{len(listing.numbers):,}). If the file was cut short, cells are missing."
        )
