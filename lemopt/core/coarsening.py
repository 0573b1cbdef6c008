"""A coarser mesh of the same domain, for meshes that come with no hierarchy."""

from collections import defaultdict
from itertools import combinations

import firedrake as fd
import numpy as np
from scipy.spatial import Delaunay

from lemopt.core.boxes import box_mesh
from lemopt.core.meshes import MeshArrays, outer_facets
from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import anywhere, on_rank
from lemopt.core.sampling import INSIDE, located
from lemopt.core.simplices import Simplices, barycentric_gradients
from lemopt.core.tags import all_boundary_tags, boundary_facets

SHARP_ANGLE = np.radians(25)  # a bend of the boundary that must stay
VOLUME_TOLERANCE = 0.02  # more lets coarser meshes through, whose optimum is further off
# In fine cells: kept vertices are at least this far apart, which about doubles the edges.
SPACING = 1.56


def coarsened(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    """Return a mesh with edges about twice as long, and the same boundary tags.

    It thins out the vertices, corners last, and triangulates those left. The result is None if
    that loses the domain's shape or a tag, as it does when the domain has thin parts.
    """
    grid = Simplices.of(mesh)
    if grid.period:
        return _coarse_box(grid)
    fine = MeshArrays.of(grid)
    coarse = on_rank(mesh.comm, lambda: _coarse_arrays(fine))
    return None if coarse is None else coarse.build(mesh.comm)


def _coarse_box(grid: Simplices) -> fd.MeshGeometry | None:
    """For a periodic mesh that fills its box, and whose walls are tagged as Firedrake's are."""
    sizes, tags = np.ptp(grid.bounds, axis=0), all_boundary_tags(grid.mesh)
    counts = np.round(sizes / grid.spacing / 2).astype(int)
    is_box = np.isclose(grid.volume, sizes.prod(), rtol=1e-9, atol=0)
    if not is_box or counts.min() < 3 or grid.comm.size != fd.COMM_WORLD.size:
        return None
    for tag in tags:
        axis, side = divmod(tag - 1, 2)
        if not 0 <= axis < grid.dim:
            return None
        heights = grid.points[boundary_facets(grid, tag), axis] - grid.bounds[side, axis]
        if anywhere(grid.comm, np.abs(heights) > 1e-6 * grid.spacing):
            return None
    periodic = np.flatnonzero(grid.period.lengths).tolist()
    return box_mesh(counts.tolist(), sizes.tolist(), (), periodic, grid.bounds[0])


def _coarse_arrays(fine: MeshArrays) -> MeshArrays | None:
    dim = fine.points.shape[1]
    determinants, gradients = barycentric_gradients(fine.points[fine.cells])
    determinants = np.abs(determinants)
    counts = np.bincount(fine.cells.ravel())
    sizes = np.bincount(fine.cells.ravel(), np.repeat(determinants ** (1 / dim), dim + 1)) / counts
    facets, owners = outer_facets(fine.cells)
    tags = _facet_tags(fine, facets)
    ranks = _feature_ranks(fine, facets, owners, tags)
    kept = _thinned(fine.points, ranks, SPACING * sizes)
    if len(kept) < 4 * (dim + 1):
        return None
    points, inner = fine.points[kept], ranks[kept] == 0
    # Points of a regular mesh lie on common spheres, where Delaunay makes flat cells.
    shifts = np.random.default_rng(0).uniform(-0.1, 0.1, points.shape)
    points[inner] += (shifts * sizes[kept, None])[inner]
    cells = Delaunay(points).simplices
    coarse_determinants = np.abs(barycentric_gradients(points[cells])[0])
    inside = located(fine.points, fine.cells, gradients, points[cells].mean(axis=1))[2] >= INSIDE
    flat = coarse_determinants < 1e-6 * (2 * sizes[kept][cells].mean(axis=1)) ** dim
    cells, coarse_determinants = cells[inside & ~flat], coarse_determinants[inside & ~flat]
    outer = outer_facets(cells)[0]
    nearest = Neighbours(fine.points[facets].mean(axis=1)).nearest(points[outer].mean(axis=1))[1]
    tagged = {tag: outer[flags[nearest]] for tag, flags in tags.items()}
    faithful = abs(coarse_determinants.sum() / determinants.sum() - 1) < VOLUME_TOLERANCE
    whole = len(np.unique(cells)) == len(points) and not inner[outer].any()
    if not (faithful and whole and all(map(len, tagged.values()))):
        return None
    return MeshArrays(points, cells, tagged, {}, fine.boundary_names, {}, fine.node_sets)


def _facet_tags(fine: MeshArrays, facets: np.ndarray) -> dict[int, np.ndarray]:
    rows = list(map(tuple, facets.tolist()))
    members = {tag: set(map(tuple, np.sort(part).tolist())) for tag, part in fine.facets.items()}
    return {tag: np.array([row in member for row in rows]) for tag, member in members.items()}


def _feature_ranks(
    fine: MeshArrays, facets: np.ndarray, owners: np.ndarray, tags: dict[int, np.ndarray]
) -> np.ndarray:
    """Rank vertices: 0 inside, 1 on the boundary, 2 on a crease in 3D, 3 at a corner."""
    dim = fine.points.shape[1]
    cells = fine.cells[owners]
    opposite = (cells[:, :, None] != facets[:, None, :]).all(axis=2)
    normals = barycentric_gradients(fine.points[cells])[1][opposite]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    sharing = defaultdict(list)
    for index, facet in enumerate(facets.tolist()):
        for ridge in combinations(facet, dim - 1):
            sharing[ridge].append(index)
    ridges = np.array(list(sharing))
    first, second = np.array([(pair[0], pair[-1]) for pair in sharing.values()]).T
    sharp = np.einsum("fx,fx->f", normals[first], normals[second]) < np.cos(SHARP_ANGLE)
    for flags in tags.values():
        sharp |= flags[first] != flags[second]
    creases = np.bincount(ridges[sharp].ravel(), minlength=len(fine.points))
    ranks = np.zeros(len(fine.points), dtype=int)
    ranks[facets] = 1
    ranks[creases > 0] = 3
    if dim == 3:
        ranks[creases == 2] = 2
    return ranks


def _thinned(points: np.ndarray, ranks: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Pick vertices by rank and then by position, each ruling out those within its radius."""
    tree = Neighbours(points)
    free = np.ones(len(points), dtype=bool)
    kept = []
    for vertex in np.lexsort((*points.T, -ranks)).tolist():
        if free[vertex] or ranks[vertex] == 3:
            kept.append(vertex)
            free[tree.around(points[vertex], radii[vertex])] = False
    return np.array(kept)
