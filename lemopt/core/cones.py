"""Which facets, edges and vertices make up the cells of a plex of simplices, as arrays.

PETSc's "cone" of a point lists the points that bound it. Walking cones one point at a time takes
longer than a solve on the mesh.
"""

import ctypes
from itertools import combinations

import numpy as np
from petsc4py import PETSc

from lemopt.core.grouping import equal_rows


class Cones:
    """Of an interpolated plex. Points have the plex's numbers."""

    def __init__(self, plex: PETSc.DMPlex) -> None:
        self.dim = plex.getDimension()
        self._strata = [plex.getDepthStratum(depth) for depth in range(self.dim + 1)]
        self._cones = _cones_by_depth(plex, self._strata)
        # The sum of a point's vertices tells which one a point of its cone lacks.
        self._sums = np.arange(plex.getChart()[1])
        for depth, cones in sorted(self._cones.items()):
            self._sums[self.points(depth)] = np.einsum("pc->p", self._sums[cones]) // depth

    def points(self, depth: int) -> np.ndarray:
        return np.arange(*self._strata[depth])

    def of(self, points: np.ndarray, depth: int) -> np.ndarray:
        """The cone of each of some points of this depth."""
        return self._cones[depth][points - self._strata[depth][0]]

    def vertices(self, points: np.ndarray, depth: int) -> np.ndarray:
        """For each point in these points' cones, the vertex that lies opposite."""
        return self._sums[points][..., None] - self._sums[self.of(points, depth)]

    def facets_with(self, vertices: np.ndarray) -> np.ndarray:
        """The facet that has each row of vertices, or −1."""
        facets = self.points(self.dim - 1)
        facets = facets[np.isin(self._sums[facets], vertices.sum(axis=1))]
        rows = np.vstack([self.vertices(facets, self.dim - 1), vertices])
        groups, firsts = equal_rows(np.sort(rows, axis=1))
        return np.append(facets, np.full(len(vertices), -1))[firsts[groups[len(facets) :]]]

    def closures(self, ranks: np.ndarray) -> np.ndarray:
        """Each cell's vertices, edges, facets and itself, in the order of FIAT's reference cell.

        Its vertices go by their `ranks`, and the others by the vertices that they lack.
        """
        cells = self.points(self.dim)
        vertices = self.vertices(cells, self.dim)
        order = np.argsort(ranks[vertices - self._strata[0][0]], axis=1)
        vertices = np.take_along_axis(vertices, order, axis=1)
        facets = np.take_along_axis(self.of(cells, self.dim), order, axis=1)
        edges = []
        for first, second in combinations(range(4 if self.dim == 3 else 0), 2):
            sides = self.of(facets[:, first], 2)
            wanted = self._sums[facets[:, first]] - vertices[:, second]
            edges.append(sides[self._sums[sides] == wanted[:, None]])
        return np.column_stack([vertices, *edges, facets, cells])


def _cones_by_depth(plex: PETSc.DMPlex, strata: list[tuple[int, int]]) -> dict[int, np.ndarray]:
    """PETSc keeps all cones in one array, by the order of their points, which petsc4py hides."""
    try:
        get_cones = ctypes.CDLL(PETSc.__file__).DMPlexGetCones
    except (OSError, AttributeError):
        return {depth: _one_by_one(plex, depth) for depth in range(1, len(strata))}
    address = ctypes.POINTER(np.ctypeslib.as_ctypes_type(PETSc.IntType))()
    if code := get_cones(ctypes.c_void_p(plex.handle), ctypes.byref(address)):
        raise PETSc.Error(code)
    cones, start = {}, 0
    for depth in sorted(range(1, len(strata)), key=strata.__getitem__):
        first, end = strata[depth]
        stop = start + (end - first) * (depth + 1)
        flat = np.ctypeslib.as_array(address, (stop,))[start:] if stop > start else np.zeros(0)
        cones[depth], start = np.array(flat, dtype=int).reshape(-1, depth + 1), stop
    return cones


def _one_by_one(plex: PETSc.DMPlex, depth: int) -> np.ndarray:
    cones = [plex.getCone(point) for point in range(*plex.getDepthStratum(depth))]
    return np.array(cones, dtype=int).reshape(-1, depth + 1)
