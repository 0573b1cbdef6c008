"""Meshes, their numbering and their tags.

A "point" is PETSc's name for a cell, facet, edge or vertex of a plex.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from lemopt.core.internals.support import internal


def attach(mesh: fd.MeshGeometry, name: str, value: Any) -> None:
    """Keep a value for as long as the mesh lives, even if the value refers to the mesh."""
    setattr(mesh, f"_lemopt_{name}", value)


def attached(mesh: fd.MeshGeometry, name: str) -> Any:
    """The value that `attach` has kept, or None."""
    return getattr(mesh, f"_lemopt_{name}", None)


@internal()
def plex_on_first_rank(points: np.ndarray, cells: np.ndarray, comm: MPI.Comm) -> PETSc.DMPlex:
    """A plex in which rank 0 has all the cells."""
    from firedrake.mesh import plex_from_cell_list

    return plex_from_cell_list(points.shape[1], cells, points, comm)


def mark_as_owned(plex: PETSc.DMPlex) -> None:
    """Give a serial plex PyOP2's labels of ownership, which Firedrake would set point by point."""
    for name in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
        plex.createLabel(name)
    everything = PETSc.IS().createStride(plex.getChart()[1], 0, 1, PETSc.COMM_SELF)
    plex.getLabel("pyop2_core").setStratumIS(1, everything)


@internal()
def plex_vertices(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for each row of the coordinates, halo included."""
    nodes = mesh.coordinates.cell_node_map().values_with_halo
    points = np.empty(mesh.coordinates.node_set.total_size, dtype=int)
    points[nodes] = mesh.cell_closure[:, : nodes.shape[1]]
    return points


@internal()
def plex_cells(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for each owned cell."""
    return mesh.cell_closure[: mesh.cell_set.size, -1]


@internal()
def plex_sides(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for the facet opposite each corner of each owned cell."""
    return mesh.cell_closure[: mesh.cell_set.size, -2 - mesh.topological_dimension : -1]


@internal()
def plex_boundary(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for each owned facet of the boundary."""
    return mesh.exterior_facets.facets[: mesh.exterior_facets.set.size]


@internal()
def points_before_halo(mesh: fd.MeshGeometry) -> np.ndarray:
    """For each point of a distributed mesh's plex, its number before Firedrake added the halo."""
    _, leaves, roots = mesh.sfBC.getGraph()
    before = np.empty(len(roots), dtype=int)
    before[slice(None) if leaves is None else leaves] = roots[:, 1]
    return before


@internal()
def parent_of(mesh: fd.MeshGeometry) -> Any:
    """The mesh that a Submesh is a part of. None for any other mesh."""
    return mesh.submesh_parent


@internal()
def parent_vertices(submesh: fd.MeshGeometry) -> np.ndarray:
    """For each owned vertex of a submesh, its row among the parent's, halo included."""
    parent = submesh.submesh_parent
    rows = np.zeros(parent.topology_dm.getChart()[1], dtype=int)
    rows[plex_vertices(parent)] = np.arange(len(parent.coordinates.dat.data_ro_with_halos))
    own = plex_vertices(submesh)[: len(submesh.coordinates.dat.data_ro)]
    return rows[submesh.topology_dm.getSubpointIS().indices[own]]


@internal()
def node_numbers(space: fd.FunctionSpace) -> tuple[np.ndarray, int]:
    """The global number of each node of a space, halo included, and how many are owned."""
    return np.array(space.dof_dset.lgmap.block_indices), space.node_set.size


@internal()
def facet_neighbours(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The two cells of each inner facet, or −1 beyond the halo, and their corners opposite it."""
    facets = mesh.interior_facets
    opposite = facets.local_facet_dat.data_ro_with_halos
    return facets.facet_cell.reshape(-1, 2), opposite.reshape(-1, 2).astype(np.intp)


class BoundaryFacets(NamedTuple):
    """Facets of the boundary, halo included, and the cell that each belongs to."""

    nodes: np.ndarray  # the cell's nodes in some space
    opposite: np.ndarray  # the cell's corner that is opposite the facet
    owned: np.ndarray  # whether this rank owns the facet


@internal()
def boundary_of(space: fd.FunctionSpace, tag: int | None) -> BoundaryFacets:
    """The facets of the boundary that have a tag, or all of them."""
    facets = space.mesh().exterior_facets
    rows = np.arange(facets.set.total_size) if tag is None else facets.subset(tag).indices
    return BoundaryFacets(
        space.exterior_facet_node_map().values_with_halo[rows],
        facets.local_facet_dat.data_ro_with_halos.reshape(-1)[rows],
        rows < facets.set.size,
    )


# Tags


@internal()
def facet_tags(mesh: fd.MeshGeometry) -> list[int]:
    """The tags of facets, inner ones too, that Firedrake accepts on this mesh."""
    return [int(tag) for tag in mesh.exterior_facets.unique_markers]


@internal()
def tagged_cells(mesh: fd.MeshGeometry, tag: int) -> np.ndarray:
    """The owned cells that have a tag."""
    cells = mesh.cell_subset(tag).indices
    return cells[cells < mesh.cell_set.size]


@internal()
def allow_facet_tags(mesh: fd.MeshGeometry, tags: Sequence[int]) -> None:
    """Have Firedrake take these tags for empty sets if no facet has them."""
    for facets in (mesh.exterior_facets, mesh.interior_facets):
        facets.unique_markers = np.union1d(facets.unique_markers, tags).astype(PETSc.IntType)


@internal()
def allow_cell_tags(mesh: fd.MeshGeometry, absent: Sequence[int]) -> None:
    """Have Firedrake take these tags, which no cell has, for empty sets."""
    cell_subset, cell_set = mesh.topology.cell_subset, mesh.cell_set
    no_cells = fd.op2.Subset(cell_set, np.zeros(0, dtype=PETSc.IntType))

    def lenient(tag: Any, named: tuple[int, ...] | None = None) -> Any:
        """The tag "otherwise" stands for the cells outside those that a form has `named`."""
        if tag in absent:
            return no_cells
        present = tuple(other for other in named or () if other not in absent)
        if tag == "otherwise" and named and not present:
            return fd.op2.Subset(cell_set, np.arange(cell_set.total_size, dtype=PETSc.IntType))
        return cell_subset(tag, present or None)

    mesh.topology.cell_subset = lenient
