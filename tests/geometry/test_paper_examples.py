"""The examples, lemmas and the angle formula of the paper's sections 2 and 5."""

from itertools import combinations, product

import firedrake as fd
import numpy as np
import pytest

from lemopt import Envelope

from helpers import unit_mesh

MESHES = pytest.mark.parametrize("cells, regular", [(4, True), (5, True), (6, False)])


def example(dim, cells, regular):
    mesh = unit_mesh(dim, cells, regular)
    x = fd.SpatialCoordinate(mesh)
    return Envelope(mesh, [0, x[1] - x[0], 1 - x[0] - x[1]] + [x[dim - 1] - 0.5] * (dim - 2))


@MESHES
def test_example_1_interfaces_and_their_ghosts(cells, regular):
    phases = example(2, cells, regular)
    assert phases.volumes() == pytest.approx([1 / 4, 3 / 8, 3 / 8], abs=1e-14)
    for pair, length in [((0, 1), 2**0.5), ((0, 2), 2**0.5), ((1, 2), 1)]:
        assert phases.coincidence_set(*pair).measure == pytest.approx(length)
        assert phases.interface(*pair).measure == pytest.approx(length / 2)
        assert phases.ghost_interface(*pair).measure == pytest.approx(length / 2)
    assert phases.interface(0, 1).points.max() == pytest.approx(0.5)
    assert phases.ghost_interface(0, 1).points.min() == pytest.approx(0.5)
    assert phases.regularity()


def test_the_lower_envelope_is_the_function_of_the_phase():
    phases = example(2, 8, True)
    lowest = fd.assemble(phases.lower_envelope() * fd.dx(degree=30))
    assert lowest == pytest.approx(-7 / 24, abs=1e-4)


@MESHES
def test_example_2_triple_point(cells, regular):
    phases = example(2, cells, regular)
    (junction,) = phases.junctions()
    assert junction.phases == (0, 1, 2)
    assert junction.point == pytest.approx([0.5, 0.5])
    assert np.degrees(junction.angles) == pytest.approx([90, 135, 135])
    assert phases.coincidence_set(0, 1, 2).points == pytest.approx(phases.interface(0, 1, 2).points)
    assert phases.ghost_interface(0, 1, 2).measure == 0


@MESHES
def test_example_3_triple_lines_and_quadruple_point(cells, regular):
    phases = example(3, cells, regular)
    (junction,) = phases.junctions()
    assert junction.phases == (0, 1, 2, 3) and junction.angles is None
    assert junction.point == pytest.approx([0.5, 0.5, 0.5])
    assert phases.coincidence_set(0, 1, 2).measure == pytest.approx(1)
    assert phases.ghost_interface(0, 1, 2).measure == pytest.approx(0.5)
    lines = [phases.interface(*triple).measure for triple in combinations(range(4), 3)]
    assert lines == pytest.approx([0.5, 0.5**0.5, 0.5**0.5, 0.5**0.5])
    assert phases.regularity()


@pytest.mark.parametrize("seed", range(6))
def test_angles_follow_the_formula_and_lie_between_0_and_pi(seed):
    random = np.random.default_rng(seed)
    gradients, point = random.normal(size=(3, 2)), random.uniform(0.2, 0.8, 2)
    point[0] *= seed > 0  # the first one is on the boundary
    if seed == 0:
        gradients = np.array([[0.0, 1], [-1, 0.1], [0, -1]])
    mesh = unit_mesh(2, 7)
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(point)
    (junction,) = Envelope(mesh, [fd.dot(fd.Constant(g), offset) for g in gradients]).junctions()
    ahead, behind = np.roll(gradients, -1, 0) - gradients, gradients - np.roll(gradients, -2, 0)
    cosines = (
        (ahead * behind).sum(1) / np.linalg.norm(ahead, axis=1) / np.linalg.norm(behind, axis=1)
    )
    assert junction.angles == pytest.approx(np.arccos(cosines))
    assert junction.angles.min() > 0 and junction.angles.max() < np.pi


@MESHES
@pytest.mark.parametrize("dim", [2, 3])
def test_a_junction_of_many_phases_is_reported_once(dim, cells, regular):
    seeds = list(product([0.25, 0.75], repeat=dim))
    phases = Envelope.from_seeds(unit_mesh(dim, cells, regular), seeds)
    (junction,) = phases.junctions()
    assert junction.phases == tuple(range(2**dim))
    if dim == 2:
        assert junction.angles == pytest.approx([np.pi / 2] * 4)
    else:
        assert phases.interface(0, 1, 2, 3).measure == 1
        assert phases.interface(0, 1, 2).measure == pytest.approx(0.5)


def test_a_junction_of_four_splits_when_disturbed():
    seeds = [[0.25, 0.25], [0.25, 0.75], [0.75, 0.25], [0.74, 0.74]]
    junctions = Envelope.from_seeds(unit_mesh(2, 6), seeds).junctions()
    assert sorted(junction.phases for junction in junctions) == [(0, 1, 2), (1, 2, 3)] or sorted(
        junction.phases for junction in junctions
    ) == [(0, 1, 3), (0, 2, 3)]


@pytest.mark.parametrize("dim", [2, 3])
def test_interfaces_make_up_the_boundary_of_a_phase(dim):
    """Lemma 3: the normals of a closed boundary sum to zero."""
    seeds = np.vstack([[0.5] * dim, 0.5 + 0.3 * np.eye(dim), 0.5 - 0.4 * np.eye(dim)])
    phases = Envelope.from_seeds(unit_mesh(dim, 5), seeds)
    faces = [phases.interface(0, k) for k in range(1, len(seeds))]
    assert [face.measure for face in faces] == pytest.approx([0.35 ** (dim - 1)] * 2 * dim)
    assert sum(face.measure * face.normals.mean(axis=0) for face in faces) == pytest.approx(
        0, abs=1e-13
    )


@pytest.mark.parametrize("dim", [2, 3])
def test_regularity_names_a_thick_interface(dim):
    mesh = unit_mesh(dim, 8, regular=True)
    x = fd.SpatialCoordinate(mesh)
    report = Envelope(mesh, [1, fd.max_value(x[0] - 0.5, 0), 0]).regularity()
    (defect,) = report.defects
    assert (defect.kind, defect.phases) == ("thick interface", (1, 2))
    assert defect.points[:, 0].min() == 0 and defect.points[:, 0].max() <= 0.5
    assert not report and "phases 1, 2" in str(report)


def test_regularity_finds_a_saddle_and_a_tangent_junction():
    mesh = unit_mesh(2, 16, regular=True)
    x, y = fd.SpatialCoordinate(mesh)
    (saddle,) = Envelope(mesh, [0, (x - 0.5) * (y - 0.5)]).regularity().defects
    assert np.abs(saddle.points - 0.5).max() < 0.1
    tangent = Envelope(mesh, [0, y - 0.5, 0.5 - y + (x - 0.5) ** 2]).regularity()
    assert [(d.kind, d.phases) for d in tangent.defects] == [("degenerate junction", (0, 1, 2))]


def test_regularity_of_ghosts_is_tested_on_request():
    mesh = unit_mesh(2, 8, regular=True)
    x, _ = fd.SpatialCoordinate(mesh)
    phases = Envelope(mesh, [0, 1, 1 + fd.max_value(x - 0.5, 0)])
    assert phases.regularity()
    assert phases.regularity(1, 2).defects[0].phases == (1, 2)
