"""The Firedrake mesh that is fitted to a stack's phases, and its ties to the fixed mesh."""

from __future__ import annotations

import gc
from itertools import combinations

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from pyadjoint import stop_annotating

from lemopt.core.grouping import members
from lemopt.core.internals import attach, attached
from lemopt.core.pieced import pieced_mesh
from lemopt.core.simplices import Simplices
from lemopt.core.tags import allow_tags, facet_tags, name_tags, node_sets, tag_names, tagged_sides
from lemopt.geometry.splitting import SOLVING_SNAP, Split
from lemopt.geometry.stack import Stack
from lemopt.limits import MAX_COLUMNS

PAIR_BASE = 1000
LITTER = 60_000  # cells of discarded meshes, about 150 MB, after which they are collected
MULTIGRID_SNAP = 1e-2  # in cells: thinner slivers would stall an iterative solver


def interface_tag(stack: Stack, first: int, second: int) -> int:
    """As in 1_002_005 for the phases 2 and 5. The millions are above the mesh's own tags."""
    millions = max(facet_tags(stack.grid.mesh), default=0) // PAIR_BASE**2 + 1
    pair = min(first, second) * max(PAIR_BASE, stack.count) + max(first, second)
    return int(millions * PAIR_BASE**2 + pair)


def tagged_facets(split: Split) -> dict[int, np.ndarray]:
    """The vertices of this rank's facets, by tag: the mesh's own tags, then the interfaces'."""
    grid, facets = split.stack.grid, {}
    for tag, (flags, parents) in grid.shared(_tagged_cells).items():
        cells = np.flatnonzero(parents[split.parents])
        within = split.within[cells]
        rows, opposite = np.nonzero(flags[split.parents[cells, None], within] & (within >= 0))
        facets[tag] = split.facets(cells[rows], opposite)
    for rows in members(split.pairs @ [split.stack.count, 1]).values():
        facets[interface_tag(split.stack, *split.pairs[rows[0]])] = split.interfaces[rows]
    return facets


class Fitting:
    """`mesh` has the tag k + 1 on the cells of phase k. Its arrays hold owned rows."""

    def __init__(self, stack: Stack, snap: float = 0.0) -> None:
        split = self.split = Split(stack, snap)
        grid = stack.grid
        cells = split.cells if grid.dim == 2 else split.cells[:, [1, 0, 2, 3]]  # as PETSc has them
        regions = members(split.phases + 1)
        shared = split.carried(grid.shared(_unshared))[:, 0] == 0
        facets = tagged_facets(split)
        with stop_annotating():
            self.mesh, self.vertices, rows = pieced_mesh(
                grid.comm,
                split.points,
                cells,
                np.where(shared, split.numbers, -1),
                facets,
                regions,
                grid.period,
            )
        self.coordinates = np.array(self.mesh.coordinates.dat.data_ro)
        self.phases = split.phases[rows]
        name_tags(self.mesh, tag_names(grid.mesh, "boundary"), {}, node_sets(grid.mesh))
        # Forms may name a phase or an interface that happens to be absent.
        present = split.present
        pairs = combinations(range(stack.count if stack.count <= MAX_COLUMNS else 0), 2)
        tags = [interface_tag(stack, *pair) for pair in pairs]
        absent = set(tags).difference(*grid.comm.allgather(list(facets)))
        allow_tags(self.mesh, sorted(absent), (np.flatnonzero(~present) + 1).tolist())
        attach(self.mesh, "fitted", (split, self.vertices))

    def carried(self, values: np.ndarray) -> np.ndarray:
        """Interpolate the columns of a vertex array of the fixed mesh."""
        return self.split.carried(values)[self.vertices]

    def sharp_stack(self) -> Stack:
        """The phases on this mesh. Each cell has one of them."""
        grid, stack = Simplices.of(self.mesh), self.split.stack
        values = grid.with_halo(self.carried(stack.values))
        return Stack(grid, values).with_fractions(np.eye(stack.count)[self.phases])


def solving_snap(grid: Simplices) -> float:
    """The one that suits lemopt's own solvers."""
    return SOLVING_SNAP if grid.dim == 2 else MULTIGRID_SNAP


def for_solving(stack: Stack) -> Stack:
    """The phases on a new fitted mesh that suits lemopt's own solvers."""
    return Fitting(stack, solving_snap(stack.grid)).sharp_stack()


def pulled_back(mesh: fd.MeshGeometry, by_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From ∂J/∂points of a fitted mesh, return those of the fixed mesh and ∂J/∂φ."""
    split, vertices = attached(mesh, "fitted")
    loads = np.zeros_like(split.points)
    loads[vertices] = by_points
    return split.pulled_back(loads)


def carried_onto(mesh: fd.MeshGeometry, grid: Simplices, rows: np.ndarray) -> np.ndarray | None:
    """Interpolate a grid's owned rows to a mesh's, or return None unless it is fitted to that."""
    if (stack := fitted_stack(mesh)) is None or stack.grid is not grid:
        return None
    split, vertices = attached(mesh, "fitted")
    return split.carried(grid.with_halo(rows))[vertices]


def split_vertices(mesh: fd.MeshGeometry) -> np.ndarray:
    """Which vertex of the Split each owned vertex of a fitted mesh is."""
    return attached(mesh, "fitted")[1]


def fitted_stack(mesh: fd.MeshGeometry) -> Stack | None:
    """The stack that a mesh was fitted to, if any."""
    fitted = attached(mesh, "fitted")
    return None if fitted is None else fitted[0].stack


def collect_litter(grid: Simplices, weight: float) -> None:
    """Meshes and tapes hold cycles, and Python would not notice how large they are.

    `weight` is the memory that the discarded mesh holds, relative to one with a factorization.
    """
    litter = grid.shared(_litter)
    litter[0] += weight * grid.cell_count
    if litter[0] > LITTER:
        litter[0] = 0
        gc.collect()
        PETSc.garbage_cleanup(grid.comm)


def _litter(grid: Simplices) -> list[float]:
    return [0.0]


def _tagged_cells(grid: Simplices) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    return {tag: (flags, flags.sum(axis=1) > 0) for tag, flags in tagged_sides(grid).items()}


def _unshared(grid: Simplices) -> np.ndarray:
    """One column, which is zero at the vertices that cells of several ranks have."""
    used = np.bincount(grid.cells.ravel(), minlength=len(grid.points)) > 0
    return (grid.halo.combine(used.astype(float)) < 2).astype(float)[:, None]
