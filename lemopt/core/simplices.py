"""A Firedrake mesh of triangles or tetrahedra, seen as numpy arrays."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from math import factorial
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from ufl.core.expr import Expr

from lemopt.core import internals
from lemopt.core.aliases import Field
from lemopt.core.parallel import anywhere, end_together, joined, largest, smallest, total
from lemopt.core.periodic import Vertices
from lemopt.core.pointwise import evaluated
from lemopt.core.sparse import Rows
from lemopt.errors import InputError

T = TypeVar("T")


class Simplices:
    """This rank's cells and their vertices.

    A *vertex array* has a row for each owned vertex and then for each halo vertex, in the order
    of a CG1 function's data, and ranks agree on the rows that they share. A *cell array* has a
    row for each owned cell. On a periodic mesh, a vertex on the seam has its point on the lower
    side, and `corners` has it beside the cell's other ones.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        if self.comm.size == MPI.COMM_WORLD.size > 1:
            end_together()
        self._shared: dict[Callable, Any] = {}
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.coordinates = np.array(mesh.coordinates.dat.data_ro_with_halos)
        self.vertices = vertices = Vertices(mesh)
        self.numbers, self.owned, self.halo = vertices.numbers, vertices.owned, vertices.halo
        self.points, self.period = vertices.placed(self.coordinates)
        self.dim: int = self.points.shape[1]
        self.cells = np.array(self.space.cell_node_map().values, dtype=np.int64, order="C")
        self._copies = mesh.coordinates.cell_node_map().values if self.period else self.cells
        determinants, self.gradients = barycentric_gradients(self.corners())
        self.volumes = np.abs(determinants) / factorial(self.dim)
        if anywhere(self.comm, ~(self.volumes > 0)):
            raise InputError("The mesh has cells of zero volume. Mesh the domain again.")
        self.volume: float = total(self.comm, self.volumes.sum())
        if vertices.are_copied:
            _require_short_cells(self)
        self.cell_count: int = total(self.comm, len(self.cells))
        self.vertex_count: int = total(self.comm, self.owned)
        self.length = self.volume ** (1 / self.dim)
        self.spacing = self.length * (factorial(self.dim) / self.cell_count) ** (1 / self.dim)

    @staticmethod
    def of(mesh: fd.MeshGeometry) -> Simplices:
        """Return the arrays of `mesh`, which are computed once unless it moves."""
        known = internals.attached(mesh, "simplices")
        if known is None:
            _require_simplices(mesh)
        elif not anywhere(mesh.comm, known.coordinates != mesh.coordinates.dat.data_ro_with_halos):
            return known
        grid = Simplices(mesh)
        internals.attach(mesh, "simplices", grid)
        return grid

    def shared(self, kind: Callable[[Simplices], T]) -> T:
        """Return kind(self), which is built once for this mesh."""
        if kind not in self._shared:
            self._shared[kind] = kind(self)
        return self._shared[kind]

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The points of some cells, as (cells, d + 1, d)."""
        return (self.coordinates if self.period else self.points).take(self._copies[cells], axis=0)

    def placed(self, simplices: np.ndarray) -> np.ndarray:
        """The points of facets or cells that are given by their vertices."""
        return self.period.joined(self.points[simplices])

    def distances(self, point: np.ndarray) -> np.ndarray:
        """From each vertex to a point, or to its nearest image."""
        return np.linalg.norm(self.period.shortest(self.points - point), axis=1)

    @cached_property
    def opened(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mesh cut open along its seams: points, cells, and each point's vertex."""
        return self.period.opened(self.points, self.cells)

    @cached_property
    def vector_space(self) -> fd.FunctionSpace:
        return fd.VectorFunctionSpace(self.mesh, "CG", 1)

    @cached_property
    def cell_space(self) -> fd.FunctionSpace:
        return fd.FunctionSpace(self.mesh, "DG", 0)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and the upper corner of the bounding box."""
        lower = [smallest(self.comm, axis) for axis in self.coordinates.T]
        upper = [largest(self.comm, axis, -np.inf) for axis in self.coordinates.T]
        return np.array([lower, upper])

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Vertices × cells, with ones where a cell has a vertex."""
        starts = np.arange(0, self.cells.size + 1, self.dim + 1)
        shape = (len(self.points), len(self.cells))
        return sparse.csc_array(
            (np.ones(self.cells.size), self.cells.ravel(), starts), shape
        ).tocsr()

    @cached_property
    def adjacency(self) -> sparse.csr_array:
        """Vertices × vertices: how many of this rank's cells have both."""
        return (self.incidence @ self.incidence.T).tocsr()

    @cached_property
    def neighbourhood(self) -> Rows:
        """The same, for quick products."""
        return Rows(self.adjacency)

    @cached_property
    def averaging(self) -> Rows:
        """This rank's share of the means over each vertex and its neighbours."""
        weights = self.neighbour_sums(np.ones(len(self.points)))
        return Rows(sparse.diags_array(1 / weights) @ self.adjacency)

    @cached_property
    def vertex_volumes(self) -> np.ndarray:
        """The integral of each hat function."""
        return self.vertex_sums(self.volumes) / (self.dim + 1)

    @cached_property
    def vertex_sizes(self) -> np.ndarray:
        """The typical edge length around each vertex."""
        return self.vertex_means((factorial(self.dim) * self.volumes) ** (1 / self.dim))

    @cached_property
    def vertex_heights(self) -> np.ndarray:
        """The smallest height of a cell at each vertex, which limits the time step."""
        heights = 1 / np.sqrt(np.einsum("cvx,cvx->cv", self.gradients, self.gradients).max(axis=1))
        return self.patch_minimum(heights)

    @cached_property
    def longest_edges(self) -> np.ndarray:
        """The longest edge of a cell at each vertex."""
        corners, longest = self.corners(), np.zeros(len(self.cells))
        for first, second in combinations(range(self.dim + 1), 2):
            edges = corners[:, first] - corners[:, second]
            longest = np.maximum(longest, np.einsum("cx,cx->c", edges, edges))
        return np.sqrt(-self.patch_minimum(-longest))

    @cached_property
    def across(self) -> np.ndarray:
        """For the facet opposite each vertex of a cell, the neighbour's far vertex, or −1."""
        cells = self.space.cell_node_map().values_with_halo
        sides, own = internals.plex_sides(self.mesh), slice(len(self.cells))
        counts, sums = np.bincount(sides.ravel()), np.bincount(sides.ravel(), cells.ravel())
        far = sums[sides[own]].astype(np.intp) - self.cells
        return np.where(counts[sides[own]] == 2, far, -1)

    @cached_property
    def boundary_normals(self) -> np.ndarray:
        """At each vertex, the integral over the boundary of its hat function times the normal."""
        cells, opposite = np.nonzero(self.across < 0)
        shares = -self.gradients[cells, opposite] * self.volumes[cells, None]
        normals = np.zeros_like(self.points)
        for corner in range(self.dim + 1):
            on_facet = opposite != corner
            np.add.at(normals, self.cells[cells[on_facet], corner], shares[on_facet])
        return self.halo.combine(normals)

    @cached_property
    def on_boundary(self) -> np.ndarray:
        return np.any(self.boundary_normals != 0, axis=1)

    def vertex_sums(self, cell_values: np.ndarray) -> np.ndarray:
        """Sum a cell array over the cells around each vertex."""
        return self.halo.combine(self.incidence @ np.asarray(cell_values, dtype=float))

    def vertex_means(self, cell_values: np.ndarray) -> np.ndarray:
        """Average a cell array over the cells around each vertex, by volume."""
        sums = self.vertex_sums((cell_values.T * self.volumes).T)
        return (sums.T / ((self.dim + 1) * self.vertex_volumes)).T

    def cell_means(self, vertex_values: np.ndarray) -> np.ndarray:
        return (self.incidence.T @ vertex_values) / (self.dim + 1)

    def patch_minimum(
        self, cell_values: np.ndarray, cells: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """The least value among those of the `cells` that lie around each vertex; or infinity."""
        least = np.full(len(self.points), np.inf)
        for corner in self.cells[cells].T:
            np.minimum.at(least, corner, cell_values)
        return self.halo.combine(least, MPI.MIN)

    def vertices_of(self, cells: np.ndarray) -> np.ndarray:
        """Flag the vertices of some cells, given by number or by flag."""
        return self.flagged(self.cells[cells])

    def flagged(self, vertices: np.ndarray) -> np.ndarray:
        """Flag the vertices that any rank lists."""
        flags = np.zeros(len(self.points))
        flags[vertices] = 1
        return self.halo.combine(flags) > 0

    def widened(self, flags: np.ndarray, layers: int = 1) -> np.ndarray:
        """Flag the vertices within some edges of the flagged ones."""
        for _ in range(layers):
            flags = self.neighbour_sums(flags) > 0
        return flags

    def neighbour_sums(self, vertex_values: np.ndarray) -> np.ndarray:
        """Sum a vertex array over each vertex and its neighbours, weighted by shared cells."""
        return self.halo.combine(self.neighbourhood @ vertex_values)

    def piece_names(self, graph: sparse.csr_array) -> np.ndarray:
        """Name each vertex after its connected piece, given this rank's links between vertices."""
        count, local = connected_components(graph, connection="weak")
        labels = self.numbers.astype(float)
        while True:  # the lowest vertex number spreads over each piece, from rank to rank
            least = np.full(count, np.inf)
            np.minimum.at(least, local, labels)
            before, labels = labels, self.halo.combine(least[local], MPI.MIN)
            if not anywhere(self.comm, labels != before):
                return labels

    def blurred(self, vertex_values: np.ndarray, width: float) -> np.ndarray:
        """Average the columns of a vertex array over about `width`."""
        for _ in range(round(2 * (width / self.spacing) ** 2)):
            vertex_values = self.halo.combine(self.averaging @ vertex_values)
        return vertex_values

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        """The inner product of two vertex arrays, counting each vertex once."""
        return float(total(self.comm, np.vdot(first[: self.owned], second[: self.owned])))

    def peak(self, scores: np.ndarray, *others: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The largest score, its point, and other vertex arrays there. Position breaks ties."""
        best = largest(self.comm, scores, -np.inf)
        tied = scores >= best - 1e-9 * abs(best)
        rows = joined(self.comm, np.column_stack([self.points, *others])[tied])
        point, there = np.split(rows[np.lexsort(rows.T[::-1])[0]], [self.dim])
        return best, point, there

    def ball_radius(self, volume: float) -> float:
        return (volume / (np.pi if self.dim == 2 else 4 * np.pi / 3)) ** (1 / self.dim)

    def nodal(self, value: Field, space: fd.FunctionSpace | None = None) -> np.ndarray:
        """Return a number, a UFL expression or a Function as a vertex array."""
        space = self.space if space is None else space
        if isinstance(value, list | tuple | np.ndarray):
            value = fd.as_vector(list(value))
        if isinstance(value, int | float | np.number):
            value = float(value)
        try:
            shape = fd.as_ufl(value).ufl_shape
        except (ValueError, TypeError):
            raise InputError(
                f"Expected a number, a UFL expression or a Function, but got {value!r}."
            ) from None
        if shape != space.value_shape:
            raise InputError(f"Expected a field of shape {space.value_shape}, but got {shape}.")
        if isinstance(value, float):
            return np.full(len(self.points), value)
        if (values := evaluated(fd.as_ufl(value), self.mesh, self.points)) is not None:
            return values
        if not (isinstance(value, fd.Function) and value.function_space() == space):
            value = self.interpolated(value, space)
        return np.array(value.dat.data_ro_with_halos, dtype=float)

    @staticmethod
    def interpolated(value: Expr, space: fd.FunctionSpace) -> fd.Function:
        with stop_annotating():
            return fd.Function(space).interpolate(value)

    def function(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        """Return a scalar or vector vertex array as a CG1 Function."""
        function = fd.Function(self.space if values.ndim == 1 else self.vector_space, name=name)
        function.dat.data_wo[:] = values[: self.owned]
        return function

    def cell_function(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        """Return a cell array as a DG0 Function."""
        function = fd.Function(self.cell_space, name=name)
        function.dat.data_wo[:] = values
        return function

    def cofunction(self, values: np.ndarray) -> fd.Cofunction:
        """Return a vertex array of vectors as a linear functional on CG1 velocities."""
        cofunction = fd.Cofunction(self.vector_space.dual())
        cofunction.dat.data_wo[:] = values[: self.owned]
        return cofunction

    def with_halo(self, owned_rows: np.ndarray) -> np.ndarray:
        """Complete the owned rows to a vertex array."""
        rows = np.empty((len(self.points), *owned_rows.shape[1:]))
        rows[: self.owned] = owned_rows
        return self.halo.update(rows)


def reach(grid: Simplices, velocity: np.ndarray) -> float:
    """How far a velocity moves the point that it moves most."""
    return float(np.sqrt(largest(grid.comm, np.einsum("vx,vx->v", velocity, velocity))))


def barycentric_gradients(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Jacobian determinants and ∇λ of simplices given as (cells, d + 1, d)."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        cofactors = edges[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    else:
        cofactors = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    determinants = np.einsum("cx,cx->c", edges[:, 0], cofactors[:, 0])
    gradients = np.empty(corners.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        gradients[:, 1:] = cofactors / determinants[:, None, None]
        gradients[:, 0] = -np.einsum("cvx->cx", gradients[:, 1:])
    return determinants, gradients


def _require_simplices(mesh: fd.MeshGeometry) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"Expected a Firedrake mesh, but got {type(mesh).__name__}.")
    cell = mesh.ufl_cell().cellname
    if cell not in ("triangle", "tetrahedron"):
        raise InputError(
            f"The mesh has {cell} cells, which cannot be cut exactly. "
            "Use a mesh of triangles or tetrahedra."
        )
    element = mesh.coordinates.ufl_element()
    flat = mesh.geometric_dimension == mesh.topological_dimension
    if not flat or element.degree() != 1:
        raise InputError(
            "Curved and surface meshes are not supported. "
            "Use straight-sided triangles in 2D or tetrahedra in 3D."
        )


def _require_short_cells(grid: Simplices) -> None:
    """Otherwise two edges could join the same vertices, and Firedrake folds the cells over."""
    lengths = np.where(grid.period.lengths > 0, grid.period.lengths, np.inf)
    is_folded = grid.volume > 1.001 * np.diff(grid.bounds, axis=0).prod()
    if is_folded or anywhere(grid.comm, np.ptp(grid.corners(), axis=1) > 0.499 * lengths):
        raise InputError("A periodic mesh needs at least three cells along each period.")
