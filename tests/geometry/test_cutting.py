"""Exact fractions and interface measures, against Qhull."""

from itertools import combinations, product

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from lemopt import Envelope

from helpers import ball, rate, unit_mesh


def voronoi(seeds):
    """Volumes and interface measures of Voronoi cells in the unit box."""
    count, dim = seeds.shape
    box = [[*row, -1] for row in np.eye(dim)] + [[*row, 0] for row in -np.eye(dim)]
    volumes, measures = np.zeros(count), np.zeros((count, count))
    for k, seed in enumerate(seeds):
        planes = np.column_stack([seeds - seed, (seed @ seed - (seeds**2).sum(axis=1)) / 2])
        halves = np.vstack([np.delete(planes, k, axis=0), box])
        norms = np.linalg.norm(halves[:, :-1], axis=1)
        centre = linprog(
            [0] * dim + [-1], np.column_stack([halves[:, :-1], norms]), -halves[:, -1]
        ).x
        hull = ConvexHull(HalfspaceIntersection(halves, centre[:-1]).intersections)
        volumes[k] = hull.volume
        for face in hull.points[hull.simplices]:
            edges = face[1:] - face[0]
            size = np.linalg.norm(edges[0]) if dim == 2 else np.linalg.norm(np.cross(*edges)) / 2
            on_plane = np.abs(face @ planes[:, :-1].T + planes[:, -1]).max(axis=0) < 1e-11
            measures[k, on_plane & (np.arange(count) != k)] += size
    return volumes, measures


def assert_voronoi(mesh, seeds):
    phases = Envelope.from_seeds(mesh, seeds)
    volumes, measures = voronoi(seeds)
    np.testing.assert_allclose(phases.volumes(), volumes, rtol=0, atol=1e-12)
    for pair in combinations(range(len(seeds)), 2):
        assert phases.interface_measure(*pair) == pytest.approx(measures[pair], abs=1e-12)


@pytest.mark.parametrize("count", [2, 5, 16, 24])
@pytest.mark.parametrize("dim, cells", [(2, 1), (2, 9), (3, 1), (3, 4)])
def test_affine_stacks_give_voronoi_cells(dim, cells, count):
    seeds = np.random.default_rng(count).uniform(size=(count, dim))
    assert_voronoi(unit_mesh(dim, cells, regular=cells == 1), seeds)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("dim, cells", [(2, 6), (2, 12), (3, 3), (3, 6)])
def test_lattice_seeds_tie_on_vertices_and_facets(dim, cells, seed):
    lattice = np.array(list(product(np.arange(1, 6, 1 + seed % 2) / 6, repeat=dim)))
    random = np.random.default_rng(seed)
    seeds = random.permutation(lattice)[: random.integers(2, 17)]
    assert_voronoi(unit_mesh(dim, cells, regular=True), seeds)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("dim", [2, 3])
def test_fractions_of_any_stack_are_a_partition(dim, seed):
    """Lemma 1: no vacuum and no overlap, even for noise full of ties and of wild scales."""
    random = np.random.default_rng(seed)
    mesh = unit_mesh(dim, 3)
    functions = [fd.Function(fd.FunctionSpace(mesh, "CG", 1)) for _ in range(2 + 2 * seed)]
    for phi in functions:
        size = len(phi.dat.data)
        wild = random.normal(size=size) * 10.0 ** random.integers(-14, 3, size)
        phi.dat.data[:] = random.integers(-1, 2, size) if seed % 2 else wild
    phases = Envelope(mesh, functions)
    shares = np.array([share.dat.data_ro for share in phases.fractions])
    assert shares.min() >= 0 and shares.max() <= 1
    # The fractions are normalized, so it is the parts behind them that must fill each cell.
    parts, filled = phases._stack.parts(), np.zeros(shares.shape)
    np.add.at(filled, (parts.phases, parts.owners), np.abs(np.linalg.det(parts.corners)))
    np.testing.assert_allclose(filled, shares, atol=1e-13)
    np.testing.assert_allclose(filled.sum(axis=0), 1, atol=1e-13)
    assert np.isfinite(phases.interface_measure(0, 1))


@pytest.mark.parametrize("cells", [4, 5])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_phase_that_only_ties_has_no_interface(dim, cells):
    mesh = unit_mesh(dim, cells, regular=True)
    x = fd.SpatialCoordinate(mesh)[0]
    phases = Envelope(mesh, [0, x - 0.5, 0.5 - x])
    assert phases.volumes() == pytest.approx([0, 0.5, 0.5])
    assert [phases.interface_measure(*p) for p in [(0, 1), (0, 2), (1, 2)]] == pytest.approx(
        [0, 0, 1]
    )
    assert phases.junctions() == []


def test_neither_the_outer_boundary_nor_a_touch_is_an_interface():
    mesh = unit_mesh(2, 4, regular=True)
    x = fd.SpatialCoordinate(mesh)[0]
    for phi in (x, -x, abs(x - 0.5), -abs(x - 0.5)):
        assert Envelope(mesh, [0, phi]).interface_measure(0, 1) == 0


@pytest.mark.parametrize("dim, sizes", [(2, [16, 32, 64]), (3, [6, 12, 24])])
def test_a_ball_converges_at_second_order(dim, sizes):
    radius = 0.35
    surface = 2 * np.pi * radius if dim == 2 else 4 * np.pi * radius**2
    meshes = [unit_mesh(dim, cells) for cells in sizes]
    found = [Envelope(mesh, [0, ball(mesh, [0.5] * dim, radius)]) for mesh in meshes]
    assert rate(sizes, [abs(p.volumes()[1] - surface * radius / dim) for p in found]) > 1.9
    assert rate(sizes, [abs(p.interface_measure(0, 1) - surface) for p in found]) > 1.8


@pytest.mark.parametrize("dim", [2, 3])
def test_normals_enclose_the_volume(dim):
    mesh = unit_mesh(dim, 8)
    phases = Envelope(mesh, [0, ball(mesh, [0.5] * dim, 0.3)])
    surface = phases.interface(1, 0)
    sizes = [type(surface)(piece[None]).measure for piece in surface.points]
    flux = np.einsum("px,px,p", surface.points.mean(axis=1), surface.normals, sizes)
    assert flux / dim == pytest.approx(phases.volumes()[1], abs=1e-13)
