"""The whole boundary of a mesh on every rank, and fits of scattered values on it."""

from math import factorial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_facets
from lemopt.errors import InputError

SMOOTHING = 1e-3  # enough to bridge gaps between samples, too little to bias them
# Where the boundary bends more, a fit may kink. With less, it would kink on smooth curves too.
CREASE = np.radians(12)
CREASE_STIFFNESS = {2: 1e-3, 3: 0.2}  # a free edge would let any harmonic function in


class Surface:
    """Boundary vertices, sorted by position so that their order is the same on any ranks."""

    def __init__(self, grid: Simplices) -> None:
        if grid.period:
            raise InputError("Data on the boundary cannot be fitted on a periodic mesh.")
        self._grid = grid
        self.length = grid.length
        self._own = np.flatnonzero(grid.on_boundary[: grid.owned])
        points = joined(grid.comm, grid.points[self._own])
        order = np.lexsort(np.round(points / grid.spacing, 6).T)
        self.points = points[order]
        numbers = joined(grid.comm, grid.numbers[self._own])[order]
        by_number = np.argsort(numbers)

        def index(global_numbers: np.ndarray) -> np.ndarray:
            return by_number[np.searchsorted(numbers, global_numbers, sorter=by_number)]

        self._own_rows = index(grid.numbers[self._own])
        facets = np.sort(index(joined(grid.comm, grid.numbers[boundary_facets(grid)])), axis=1)
        self.facets = facets[np.lexsort(facets.T)]
        self._edges = self.points[self.facets[:, 1:]] - self.points[self.facets[:, :1]]
        gram = self._edges @ self._edges.transpose(0, 2, 1)
        self.sizes = np.sqrt(np.linalg.det(gram)) / factorial(grid.dim - 1)
        dual = np.linalg.solve(gram, self._edges)
        self._gradients = np.concatenate([-dual.sum(axis=1, keepdims=True), dual], axis=1)
        self.weights = np.bincount(self.facets.ravel(), np.repeat(self.sizes, grid.dim)) / grid.dim
        normals = joined(grid.comm, grid.boundary_normals[self._own])[order]
        self._creases = np.linalg.norm(normals, axis=1) < np.cos(CREASE) * self.weights

    @staticmethod
    def of(grid: Simplices) -> "Surface":
        return grid.shared(Surface)

    def norms(self, values: np.ndarray) -> np.ndarray:
        """The L² norm of each column of vertex values."""
        at_corners = values[self.facets]
        squares = (at_corners**2).sum(axis=1) + at_corners.sum(axis=1) ** 2
        return np.sqrt(self.sizes @ squares / (self._grid.dim * (self._grid.dim + 1)))

    def gather(self, owned_rows: np.ndarray) -> np.ndarray:
        """Return the boundary's part of an array of owned rows."""
        values = np.empty((len(self.points), *owned_rows.shape[1:]))
        values[joined(self._grid.comm, self._own_rows)] = joined(
            self._grid.comm, owned_rows[self._own]
        )
        return values

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """Return boundary values as owned rows, with zeros inside."""
        rows = np.zeros((self._grid.owned, values.shape[1]))
        self.add(rows, values)
        return rows

    def add(self, owned_rows: np.ndarray, values: np.ndarray) -> None:
        owned_rows[self._own] += values[self._own_rows]

    def locate(self, points: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the matrix that evaluates vertex values nearest the points, and the distances."""
        tree = Neighbours(self.points[self.facets].mean(axis=1))
        # More candidates cost time, and fewer may miss a long facet among short ones.
        near = tree.nearest(points, min(12, len(self.facets)))[1]
        corners = self.points[self.facets[near]]
        weights = np.einsum(
            "pfvx,pfx->pfv", self._gradients[near], points[:, None] - corners[:, :, 0]
        )
        weights[:, :, 0] += 1
        weights = np.maximum(weights, 0)
        weights /= weights.sum(axis=2, keepdims=True)
        gaps = np.linalg.norm(
            np.einsum("pfv,pfvx->pfx", weights, corners) - points[:, None], axis=2
        )
        best = (np.arange(len(points)), gaps.argmin(axis=1))
        rows = np.repeat(best[0], self._grid.dim)
        entries = (weights[best].ravel(), (rows, self.facets[near[best]].ravel()))
        return sparse.csr_array(entries, (len(points), len(self.points))), gaps[best]

    def fit(self, evaluation: sparse.csr_array, samples: np.ndarray) -> np.ndarray:
        """Return the least-squares vertex values.

        Dense samples are averaged. Between sparse ones a slight bending penalty makes a spline,
        which may kink at corners and creases as a potential does.
        """
        local = self.sizes[:, None, None] * self._gradients @ self._gradients.transpose(0, 2, 1)
        rows, columns = np.broadcast_arrays(self.facets[:, :, None], self.facets[:, None, :])
        laplacian = sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())))
        stiffness = (
            np.where(self._creases, CREASE_STIFFNESS[self._grid.dim], 1) / laplacian.diagonal()
        )
        bending = sparse.diags_array(stiffness) @ laplacian
        # Spread the penalty's hold over the gap, or a spline would follow every sample's noise.
        sparseness = max(1.0, (len(self.points) / len(samples)) ** (1 / (self._grid.dim - 1)))
        weight = SMOOTHING * sparseness ** (5 - self._grid.dim)
        normal = evaluation.T @ evaluation + weight * bending.T @ bending
        # It is positive definite, and without pivoting its factors are several times smaller.
        factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        return factors.solve(evaluation.T @ samples)


def depths(grid: Simplices) -> np.ndarray:
    """The distance of each vertex from the nearest one on the boundary, or infinity."""
    on_boundary = joined(grid.comm, grid.points[grid.on_boundary])
    return Neighbours(on_boundary, grid.period).nearest(grid.points)[0]
