"""Phases that share columns, held to Voronoi's cells and to stacks with a column for each."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from scipy.spatial import ConvexHull, Voronoi

import lemopt
from lemopt import Envelope
from lemopt.core.simplices import Simplices
from lemopt.geometry.starts import powers

from helpers import applied, ball, unit_mesh


def seeds_of(count, dim, seed=0):
    return np.random.default_rng(seed).uniform(size=(count, dim))


def voronoi_volumes(seeds):
    """Within the unit box, whose walls are made by mirroring the seeds."""
    axes = np.eye(seeds.shape[1])
    images = [seeds + 2 * axis * (wall - seeds) for axis in axes for wall in (0, 1)]
    diagram = Voronoi(np.concatenate([seeds, *images]))
    regions = (diagram.regions[region] for region in diagram.point_region[: len(seeds)])
    return np.array([ConvexHull(diagram.vertices[region]).volume for region in regions])


def swirl(mesh):
    x = fd.SpatialCoordinate(mesh)
    bump = np.prod([fd.sin(np.pi * each) for each in x])
    return bump * fd.as_vector([1, *(x[0] - 0.3 for _ in range(len(x) - 1))])


@pytest.fixture(scope="module", params=[(2, 48, 60), (3, 12, 30)], ids=["2D", "3D"])
def twins(request):
    """The same phases, with shared columns and with one for each."""
    dim, cells, count = request.param
    mesh, seeds = unit_mesh(dim, cells), seeds_of(count, dim)
    grid = Simplices.of(mesh)
    shared = Envelope.from_seeds(mesh, seeds)
    whole = Envelope(mesh, [grid.function(phi) for phi in powers(grid, seeds).T])
    assert shared._stack.is_shared and not whole._stack.is_shared
    return shared, whole


@pytest.fixture(scope="module")
def thousand():
    seeds = seeds_of(1000, 2)
    return Envelope.from_seeds(unit_mesh(2, 160, regular=True), seeds), seeds


@pytest.mark.parametrize("dim, cells, count", [(2, 160, 1000), (3, 20, 300)])
def test_the_volumes_are_those_of_voronois_cells(dim, cells, count):
    seeds = seeds_of(count, dim)
    phases = Envelope.from_seeds(unit_mesh(dim, cells, regular=True), seeds)
    assert phases.volumes() == pytest.approx(voronoi_volumes(seeds), abs=1e-12)
    assert phases._stack.width < count / 3 ** (4 - dim) * 2


def test_each_junction_is_as_far_from_each_of_its_seeds(thousand):
    phases, seeds = thousand
    junctions, corners = phases.junctions(), Voronoi(seeds).vertices
    assert len(junctions) == np.all((corners > 0) & (corners < 1), axis=1).sum()
    for junction in junctions:
        distances = np.linalg.norm(seeds[list(junction.phases)] - junction.point, axis=1)
        assert np.ptp(distances) < 1e-10


def test_sharing_changes_no_value_or_derivative(twins):
    shared, whole = twins
    numbers, field = np.arange(1.0, len(whole) + 1), swirl(whole.mesh)
    tensions = {(k, k + 1): 1.5 for k in range(len(whole) - 1)}

    def figures(phases):
        yield fd.assemble(phases.mix(numbers) ** 2 * fd.dx)
        yield len(phases.junctions())
        yield from lemopt.label_image(phases, 16).ravel()
        for problem in (lemopt.Perimeter(tensions), lemopt.Volume(7)):
            yield problem.value(phases)
            yield applied(problem.distributed_derivative(phases), field)

    assert list(figures(shared)) == pytest.approx(list(figures(whole)), rel=1e-6, abs=1e-9)


def test_the_cut_cell_derivative_is_that_of_the_transport(twins):
    phases, field = twins[0], swirl(twins[0].mesh)
    ends = [phases.transported(field, time) for time in (-1e-7, 1e-7)]
    for problem in (lemopt.Perimeter(), lemopt.Volume(7)):
        slope = np.diff([*map(problem.value, ends)])[0] / 2e-7
        assert applied(problem.cut_cell_derivative(phases), field) == pytest.approx(slope, rel=1e-4)


def test_sharing_hardly_changes_a_long_transport(twins):
    moved = [phases.transported(swirl(phases.mesh), 0.15) for phases in twins]
    change = np.abs(moved[1].volumes() - twins[1].volumes()).sum()
    assert np.abs(moved[0].volumes() - moved[1].volumes()).sum() < 0.05 * change


def test_redistancing_leaves_the_interfaces_in_place(twins):
    phases = twins[0]
    fresh = phases.redistanced()
    swept = np.abs(fresh.volumes() - phases.volumes()).sum()
    assert swept < 0.02 * lemopt.Perimeter().value(phases) * phases._stack.grid.spacing


def test_the_fitted_mesh_and_a_finer_one_keep_every_volume(thousand):
    phases, _ = thousand
    fitted = Envelope.from_cell_tags(phases.fitted_mesh(), range(2, len(phases) + 1))
    assert fitted.volumes() == pytest.approx(phases.volumes(), abs=1e-6)
    finer = phases.transferred(unit_mesh(2, 200, regular=True))
    assert np.abs(finer.volumes() - phases.volumes()).sum() < 1e-3


def test_pictures_and_shapes_give_hundreds_of_phases():
    mesh, labels = unit_mesh(2, 160, regular=True), np.arange(400).reshape(20, 20)
    phases = Envelope.from_image(mesh, np.kron(labels, np.ones((8, 8), dtype=int)))
    assert np.array_equal(lemopt.label_image(phases, 20), labels)
    assert phases.volumes() == pytest.approx(1 / 400, rel=0.02)
    x, y = fd.SpatialCoordinate(mesh)
    centres = (np.indices((17, 17)).reshape(2, -1).T + 0.5) / 17
    discs = [fd.sqrt((x - a) ** 2 + (y - b) ** 2) - 0.025 for a, b in centres]
    assert Envelope.from_shapes(mesh, discs).volumes()[1:] == pytest.approx(np.pi / 1600, rel=0.02)


def test_a_thousand_phases_are_stored_and_exported_whole(thousand, tmp_path):
    phases, _ = thousand
    lemopt.run(lemopt.LBFGS(lemopt.Perimeter(), phases, iterations=0), tmp_path)
    assert lemopt.load(tmp_path).volumes() == pytest.approx(phases.volumes(), abs=1e-14)
    for name in ("foam.vtu", "foam.msh", "foam.svg"):
        lemopt.export(phases, tmp_path / name)
    read = meshio.read(tmp_path / "foam.vtu")
    edges = np.diff(read.points[read.cells[0].data], axis=1)
    areas = np.bincount(read.cell_data["phase"][0], np.cross(edges[:, 0], edges[:, 1])[:, 2] / 2)
    assert areas == pytest.approx(phases.volumes(), abs=1e-6)
    assert (tmp_path / "foam.svg").read_text().count("<path") == len(phases)


def test_a_picture_in_3d_shows_a_cluster_of_many_phases(tmp_path):
    phases = Envelope.from_seeds(unit_mesh(3, 12), seeds_of(200, 3))
    axes = lemopt.plot(phases)
    axes.figure.savefig(tmp_path / "cluster.png", dpi=20)
    assert 0.1 < len(axes.collections[0].get_paths()) / len(phases._stack.pieces.cells) < 0.6


def test_too_many_phases_are_refused_with_advice(thousand):
    phases, mesh = thousand[0], unit_mesh(2, 8)
    with pytest.raises(lemopt.InputError, match="2 to 32,000 phases"):
        Envelope.from_seeds(mesh, seeds_of(40_000, 2))
    with pytest.raises(lemopt.InputError, match="too coarse for 5000 phases"):
        Envelope.from_seeds(mesh, seeds_of(5000, 2))
    with pytest.raises(lemopt.InputError, match="at most 256 phases"):
        phases.inserted(1, ball(phases.mesh, (0.5, 0.5), 0.1))
    with pytest.raises(lemopt.InputError, match="at most 256 phases"):
        lemopt.TapedProblem(lambda p: fd.assemble(p.fractions[1] * fd.dx)).value(phases)
