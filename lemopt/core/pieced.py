"""A distributed Firedrake mesh from each rank's own cells, which stay where they are."""

from collections.abc import Mapping

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from lemopt.core.cones import Cones
from lemopt.core.internals import plex_cells, plex_vertices, points_before_halo
from lemopt.core.internals.patches import numbering_by_arrays
from lemopt.core.parallel import joined
from lemopt.core.periodic import Period, Vertices, make_periodic
from lemopt.core.tags import CELLS, FACETS
from lemopt.errors import InputError


def pieced_mesh(
    comm: MPI.Comm,
    points: np.ndarray,
    cells: np.ndarray,
    shared: np.ndarray,
    facets: Mapping[int, np.ndarray],
    regions: Mapping[int, np.ndarray],
    period: Period,
) -> tuple[fd.MeshGeometry, np.ndarray, np.ndarray]:
    """Return the mesh, and the given vertex and cell for each that this rank owns.

    `shared` has a number, common to the ranks, for each vertex that another may have too, or −1.
    Tags are as in MeshArrays.
    """
    used = np.flatnonzero(np.bincount(cells.ravel(), minlength=len(points)))
    place = np.full(len(points), -1, dtype=PETSc.IntType)
    place[used] = np.arange(len(used))
    if comm.size == 1:
        plex = PETSc.DMPlex().createFromCellList(
            points.shape[1], place[cells], points[used], comm=comm
        )
    else:
        plex = _bare_plex(comm, points[used], place[cells])
        _join(plex, comm, shared[used], len(cells))
        plex.interpolate()
        if not plex.isDistributed():  # one rank has all cells, and PETSc has dropped the graph
            nothing = np.zeros(0, PETSc.IntType)
            plex.getPointSF().setGraph(plex.getChart()[1], nothing, nothing)
    mark(plex, {tag: place[rows] for tag, rows in facets.items()}, regions)
    make_periodic(plex, period)
    with numbering_by_arrays():
        mesh = fd.Mesh(plex, comm=comm, reorder=False, distribution_parameters={"partition": False})
    own_vertices = plex_vertices(mesh)[: Vertices(mesh).owned]
    own_cells = plex_cells(mesh)
    if comm.size > 1:
        before = points_before_halo(mesh)
        own_vertices, own_cells = before[own_vertices], before[own_cells]
    # A plex numbers its vertices after its cells.
    return mesh, used[own_vertices - len(cells)], own_cells


def mark(
    plex: PETSc.DMPlex, facets: Mapping[int, np.ndarray], regions: Mapping[int, np.ndarray]
) -> None:
    """Tag facets, given by their vertices, and cells."""
    first_vertex, cones = plex.getDepthStratum(0)[0], Cones(plex)
    lists = [np.reshape(rows, (-1, cones.dim)) + first_vertex for rows in facets.values()]
    found = cones.facets_with(np.concatenate(lists)) if lists else np.zeros(0)
    sides = dict(zip(facets, np.split(found, np.cumsum([len(rows) for rows in lists], dtype=int))))
    for tag in facets:
        if np.any(sides[tag] < 0):
            raise InputError(f"Boundary tag {tag} is on an element that is no cell's side.")
    for name, tagged in ((FACETS, sides), (CELLS, regions)):
        plex.createLabel(name)
        for tag, members in tagged.items():
            if len(members):
                indices = np.unique(members).astype(PETSc.IntType)
                plex.getLabel(name).setStratumIS(
                    tag, PETSc.IS().createGeneral(indices, PETSc.COMM_SELF)
                )


def _bare_plex(comm: MPI.Comm, points: np.ndarray, cells: np.ndarray) -> PETSc.DMPlex:
    """Cells and vertices alone. createFromCellList would take those of the first rank only."""
    plex, (count, corners), dim = PETSc.DMPlex().create(comm), cells.shape, points.shape[1]
    plex.setDimension(dim)
    plex.setChart(0, count + len(points))
    for cell in range(count):
        plex.setConeSize(cell, corners)
    plex.setUp()
    for cell, cone in enumerate(cells + count):
        plex.setCone(cell, cone)
    plex.symmetrize()
    plex.stratify()
    plex.setCoordinateDim(dim)
    section = plex.getCoordinateSection()
    section.setNumFields(1)
    section.setFieldComponents(0, dim)
    section.setChart(count, count + len(points))
    for vertex in range(count, count + len(points)):
        section.setDof(vertex, dim)
        section.setFieldDof(vertex, 0, dim)
    section.setUp()
    coordinates = PETSc.Vec().createSeq(points.size, dim, PETSc.COMM_SELF)
    coordinates.array[:] = points.ravel()
    plex.setCoordinatesLocal(coordinates)
    return plex


def _join(plex: PETSc.DMPlex, comm: MPI.Comm, shared: np.ndarray, first_vertex: int) -> None:
    """The highest rank that has a vertex owns it. Firedrake's Submesh relies on that."""
    own = np.flatnonzero(shared >= 0)
    table = np.column_stack([shared[own], np.full(len(own), comm.rank), first_vertex + own])
    everyones = joined(comm, table)[::-1]
    names, firsts = np.unique(everyones[:, 0], return_index=True)
    owners = everyones[firsts[np.searchsorted(names, shared[own])], 1:].astype(PETSc.IntType)
    copies = owners[:, 0] != comm.rank
    forest = PETSc.SF().create(comm)
    leaves = table[copies, 2].astype(PETSc.IntType)
    forest.setGraph(first_vertex + len(shared), leaves, owners[copies].ravel())
    plex.setPointSF(forest)
    plex.getCoordinateDM().setPointSF(forest)
