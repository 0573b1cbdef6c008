"""Meshes from arrays, and the built-in shapes."""

from dataclasses import dataclass, field
from itertools import combinations

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.spatial import Delaunay

from lemopt.core.grouping import equal_rows
from lemopt.core.node_sets import NodeSet
from lemopt.core.parallel import joined, on_every_rank
from lemopt.core.periodic import Period, make_periodic
from lemopt.core.pieced import mark
from lemopt.core.simplices import Simplices
from lemopt.core.tags import all_boundary_tags, boundary_facets, name_tags, node_sets, tag_names
from lemopt.sides import SIDES

RING_GROWTH = 1.3  # of cells from ring to ring; more saves vertices, but makes obtuse triangles


@dataclass
class MeshArrays:
    """A whole mesh. `facets` and `regions` map a tag to its facets' vertices and to its cells."""

    points: np.ndarray
    cells: np.ndarray
    facets: dict[int, np.ndarray] = field(default_factory=dict)
    regions: dict[int, np.ndarray] = field(default_factory=dict)
    boundary_names: dict[str, int] = field(default_factory=dict)
    region_names: dict[str, int] = field(default_factory=dict)
    node_sets: dict[str, NodeSet] = field(default_factory=dict)
    period: Period | None = None  # with one, the points on the seam lie on its lower side

    @staticmethod
    def of(grid: Simplices) -> "MeshArrays":
        """Gather a mesh and its boundary tags on every rank."""
        facets = {
            tag: joined(grid.comm, grid.numbers[boundary_facets(grid, tag)])
            for tag in all_boundary_tags(grid.mesh)
        }
        points = joined(grid.comm, grid.points[: grid.owned])
        cells = joined(grid.comm, grid.numbers[grid.cells])
        names = tag_names(grid.mesh, "boundary")
        return MeshArrays(points, cells, facets, {}, names, {}, node_sets(grid.mesh), grid.period)

    def build(self, comm: MPI.Comm = fd.COMM_WORLD) -> fd.MeshGeometry:
        """Make the distributed Firedrake mesh from rank 0's arrays."""
        dim = comm.bcast(self.points.shape[1])
        cells, points = self.cells, self.points
        if comm.rank:
            cells, points = np.zeros((0, dim + 1)), np.zeros((0, dim))
        plex = PETSc.DMPlex().createFromCellList(
            dim, np.asarray(cells, PETSc.IntType), np.asarray(points, float), comm=comm
        )
        facets, regions = ({}, {}) if comm.rank else (self.facets, self.regions)
        on_every_rank(comm, lambda: mark(plex, facets, regions))
        make_periodic(plex, comm.bcast(self.period))
        mesh = fd.Mesh(plex, comm=comm)
        name_tags(mesh, self.boundary_names, self.region_names, self.node_sets)
        return mesh


def outer_facets(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the facets that only one cell has, and that cell."""
    sides = list(combinations(range(cells.shape[1]), cells.shape[1] - 1))
    facets = np.sort(cells[:, sides], axis=2).reshape(-1, cells.shape[1] - 1)
    numbers, firsts = equal_rows(facets)
    single = firsts[np.bincount(numbers) == 1]
    return facets[single], single // len(sides)


def disc_arrays(radius: float, rim: np.ndarray, spacing: float) -> tuple[MeshArrays, np.ndarray]:
    """Mesh a disc whose boundary vertices lie at the ascending angles `rim`.

    Cells grow from the rim's size to `spacing`. Also return the boundary's edges, in order.
    """
    rings = [np.exp(1j * rim)]
    size, depth = 2 * np.pi / len(rim), 0.0
    while True:
        size = min(RING_GROWTH * size, spacing / radius)
        depth += size * np.sqrt(3) / 2
        if depth > 1 - size / 2:
            break
        count = max(5, round(2 * np.pi * (1 - depth) / size))
        # The golden ratio's turn keeps rings from lining up, which would make Delaunay ties.
        turns = (np.arange(count) + 0.618034 * len(rings)) / count
        rings.append((1 - depth) * np.exp(1j * (rim[0] + 2 * np.pi * turns)))
    unit = np.concatenate([*rings, [0]])
    points = np.column_stack([unit.real, unit.imag])
    edges = np.column_stack([np.arange(len(rim)), np.roll(np.arange(len(rim)), -1)])
    return MeshArrays(radius * points, Delaunay(points).simplices), edges


def disc_mesh(cells: int, radius: float = 1.0) -> fd.MeshGeometry:
    """A disc about the origin, `cells` across, with its quarters named like a square's sides."""
    quarter = max(2, round(np.pi * cells / 4))
    rim = np.pi / 2 * (np.arange(4 * quarter) / quarter - 0.5)
    arrays, edges = disc_arrays(radius, rim, 2 * radius / cells)
    sides = (SIDES[2][name] for name in ("right", "top", "left", "bottom"))
    arrays.facets, arrays.boundary_names = dict(zip(sides, np.split(edges, 4))), SIDES[2]
    return arrays.build()


def refined(mesh: fd.MeshGeometry, times: int = 1) -> fd.MeshGeometry:
    """Halve every edge some number of times, keeping the tags and their names."""
    if times == 0:
        return mesh
    fine = fd.MeshHierarchy(mesh, times)[-1]
    name_tags(fine, tag_names(mesh, "boundary"), tag_names(mesh, "cell"), node_sets(mesh))
    return fine
