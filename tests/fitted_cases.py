"""Stacks that are hard to fit a mesh to, and what every fitted mesh must satisfy."""

from itertools import combinations

import firedrake as fd
import numpy as np
import pytest

from lemopt import Envelope
from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_facets
from lemopt.envelope import envelope_of, stack_of
from lemopt.geometry.stack import Stack, measure

from helpers import unit_mesh


def stack_case(dim, kind, seed, shake=0.0):
    """Values depend on the places alone, so any number of ranks gets the same ones."""
    random, cells = np.random.default_rng([seed, dim]), {2: 6, 3: 3}[dim]
    mesh, count = unit_mesh(dim, cells, regular=kind != "random"), 2 + seed % 5
    grid, shape = Simplices.of(mesh), (cells + 1,) * dim + (count,)
    nodes = tuple(np.rint(grid.points * cells).astype(int).T)
    if kind == "seeds":
        sites = random.permutation(list(np.ndindex(*(4,) * dim)))[: 2 * count] / 3
        values, shape = stack_of(Envelope.from_seeds(mesh, sites)).values, (*shape[:-1], 2 * count)
    else:
        values = random.normal(size=shape) if kind == "random" else random.integers(3, size=shape)
        values = values[nodes].astype(float)
    return envelope_of(Stack(grid, values + shake * random.normal(size=shape)[nodes]))


def check_fitted(phases, tolerance=1e-12):
    mesh = phases.fitted_mesh()
    grid, count = Simplices.of(mesh), len(phases)  # which refuses empty cells
    labels = fd.Function(grid.cell_space)
    for phase in range(count):
        rows = mesh.cell_subset(phase + 1).indices
        labels.dat.data[rows[rows < len(grid.cells)]] = phase + 1
    assert labels.dat.data_ro.all()
    volumes = np.bincount(labels.dat.data_ro.astype(int) - 1, grid.volumes, count)
    assert total(grid.comm, volumes) == pytest.approx(phases.volumes(), abs=tolerance)
    assert grid.volume == pytest.approx(1, abs=1e-12)  # so no cell is inverted
    # A crack would add to the boundary.
    sizes = [
        measure(grid.points[boundary_facets(grid, t or None)]) for t in range(2 * grid.dim + 1)
    ]
    sizes = total(grid.comm, np.array([part.sum() for part in sizes]))
    assert sizes == pytest.approx([2 * grid.dim] + [1] * 2 * grid.dim, abs=1e-12)
    facets = mesh.interior_facets
    owned = facets.set.size
    sides = np.sort(labels.dat.data_ro_with_halos[facets.facet_cell[:owned]] - 1, axis=1)
    corners = grid.space.interior_facet_node_map().values[:, : grid.dim + 1]
    kept = np.arange(grid.dim + 1) != facets.local_facet_dat.data_ro[:, :1]
    areas = measure(grid.points[corners[kept].reshape(-1, grid.dim)])
    for pair in combinations(range(count), 2):
        tagged, between = facets.subset(phases.interface_tag(*pair)).indices, sides == pair
        assert tagged[tagged < owned].tolist() == np.flatnonzero(between.all(axis=1)).tolist()
        if tolerance < 1e-9:
            found = total(grid.comm, areas[between.all(axis=1)].sum())
            assert found == pytest.approx(phases.interface_measure(*pair), abs=100 * tolerance)
    return grid.cell_count


def rigidity(phases):
    """Of phase 1 in torsion."""
    space = fd.FunctionSpace(phases.mesh, "CG", 2)
    u, v = fd.Function(space, name="stress_function"), fd.TestFunction(space)
    wall = fd.DirichletBC(space, 0, [phases.interface_tag(0, 1), 1, 2, 3, 4])
    fd.solve(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - v * fd.dx(2) == 0, u, bcs=wall)
    return fd.assemble(u * fd.dx(2))


def in_one_phase(phases):
    """On a Submesh: data that vary on the wall, and a Robin condition on the interface."""
    mesh = fd.Submesh(phases.mesh, subdomain_id=1)
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v = fd.Function(space, name="u"), fd.TestFunction(space)
    loss = (u - x) * v * fd.ds(phases.interface_tag(0, 1), domain=mesh)
    wall = fd.DirichletBC(space, x + y**2, [1, 3])
    fd.solve(fd.inner(fd.grad(u), fd.grad(v)) * fd.dx + loss == 0, u, bcs=wall)
    slope = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(u.dx(0))
    return fd.assemble(u * (1 + slope) * fd.dx)
