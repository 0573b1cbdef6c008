"""Meshes, their numbering and their tags.

A "point" is PETSc's name for a cell, facet, edge or vertex of a plex.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from lemopt.core.internals.support import has, internal, lacking, lookup

FACET_SETS = "firedrake.mesh:_Facets"


def attach(mesh: fd.MeshGeometry, name: str, value: Any) -> None:
    """Keep a value for as long as the mesh lives, even if the value refers to the mesh."""
    setattr(mesh, f"_lemopt_{name}", value)


def attached(mesh: fd.MeshGeometry, name: str) -> Any:
    """The value that `attach` has kept, or None."""
    return getattr(mesh, f"_lemopt_{name}", None)


def vertex_space(mesh: fd.MeshGeometry) -> fd.FunctionSpace:
    """Vectors at the vertices. Unless the mesh is periodic, that is the coordinates' space."""
    own = mesh.coordinates.function_space()
    return (
        own if own.ufl_element().family() == "Lagrange" else fd.VectorFunctionSpace(mesh, "CG", 1)
    )


@internal()
def plex_vertices(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for each vertex, halo included."""
    nodes = vertex_space(mesh).cell_node_map().values_with_halo
    points = np.empty(nodes.max(initial=-1) + 1, dtype=int)
    points[nodes] = mesh.cell_closure[:, : nodes.shape[1]]
    return points


@internal()
def plex_cells(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for each owned cell."""
    return mesh.cell_closure[: len(mesh.coordinates.cell_node_map().values), -1]


@internal()
def plex_sides(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for the facet opposite each corner of each cell, halo included."""
    return mesh.cell_closure[:, -2 - mesh.topological_dimension : -1]


def plex_boundary(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's points on the boundary, halo included: facets, and their edges and vertices."""
    if not mesh.topology_dm.hasLabel("exterior_facets"):
        raise lacking("the plex's label exterior_facets is missing")
    return labelled(mesh, "exterior_facets", 1)


def labelled(mesh: fd.MeshGeometry, label: str, value: int) -> np.ndarray:
    """The plex's points that have this value in a label."""
    plex = mesh.topology_dm
    if not plex.getStratumSize(label, value):
        return np.zeros(0, dtype=int)
    return plex.getStratumIS(label, value).indices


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
    vertices = plex_vertices(parent)
    rows[vertices] = np.arange(len(vertices))
    own = plex_vertices(submesh)[: len(fd.Function(vertex_space(submesh)).dat.data_ro)]
    return rows[submesh.topology_dm.getSubpointIS().indices[own]]


@internal()
def allow_facet_tags(mesh: fd.MeshGeometry, tags: Sequence[int]) -> None:
    """Add to the tags that Firedrake read from the plex as it made the mesh, if it lists them."""
    if has(FACET_SETS):
        for facets in (mesh.exterior_facets, mesh.interior_facets):
            facets.unique_markers = np.union1d(facets.unique_markers, tags).astype(PETSc.IntType)


@contextmanager
def explaining_invalid_tags() -> Iterator[None]:
    """If `allow_facet_tags` could do nothing, give that as the cause of an invalid tag."""
    try:
        yield
    except LookupError as error:
        if "valid marker" in str(error):
            lookup(FACET_SETS)
        raise
