import firedrake as fd
import numpy as np
import pytest
from pyop2 import compilation

import lemopt

from conduction_cases import curved_phases
from helpers import unit_mesh


@pytest.mark.parametrize("dim", [2, 3])
def test_a_bar_of_two_materials_has_the_exact_compliance(dim):
    mesh = unit_mesh(dim, 4, regular=True)
    halves = lemopt.Envelope(mesh, [0, 0.5 - fd.SpatialCoordinate(mesh)[0]])
    pulls = [{2: force * np.eye(dim)[0]} for force in (1, 3)]
    assert lemopt.Compliance(mesh, [2, 5], 0, pulls, 1).value(halves) == pytest.approx(
        10 * (0.5 / 2 + 0.5 / 5)
    )


@pytest.mark.parametrize("plane_stress, modulus", [(False, 0.7 / (1.3 * 0.4)), (True, 1 / 0.91)])
def test_poissons_ratio_enters_as_in_plane_strain_or_stress(plane_stress, modulus):
    """With tractions that prevent any contraction, the stretch is force / constrained modulus."""
    mesh = unit_mesh(2, 4, regular=True)
    side = 0.3 if plane_stress else 0.3 / 0.7
    load = {2: (1, 0), 4: (0, side), 3: (0, -side)}
    problem = lemopt.Compliance(mesh, [1, 1], 0.3, [load], 1, plane_stress=plane_stress)
    assert problem.value(lemopt.Envelope(mesh, [0, 1])) == pytest.approx(1 / modulus)


@pytest.mark.parametrize("dim", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_the_hand_derived_tensor_matches_the_tape(dim):
    mesh = unit_mesh(dim, 8 if dim == 2 else 4)
    loads = [{"right": -np.eye(dim)[1]}, {4: np.ones(dim)}]
    problem = lemopt.Compliance(mesh, [1, 4, 0.01], [0.3, 0.2, 0.4], loads, "left")
    lemopt.check_derivative(problem, curved_phases(mesh, 3), tolerance=1e-10).assert_correct()
    iterative = lemopt.Compliance(
        mesh, [1, 4, 0.01], [0.3, 0.2, 0.4], loads, "left", solver_options={"pc_type": "gamg"}
    )
    assert iterative.value(curved_phases(mesh, 3)) == pytest.approx(
        problem.value(curved_phases(mesh, 3))
    )


@pytest.mark.parametrize(
    "young, load, message",
    [
        ([1, 0], (0, 1), "must be positive"),
        ([1, 1], (0, 0), "is zero"),
        ([1, 1], (0, 1, 0), "2 components"),
    ],
)
def test_bad_input_is_named(young, load, message):
    with pytest.raises(lemopt.InputError, match=message):
        lemopt.Compliance(unit_mesh(2, 3), young, 0.3, [{2: load}], 1)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_bar_on_planes_of_symmetry_contracts_freely(dim):
    mesh = unit_mesh(dim, 4, regular=True)
    planes = [{"boundary": 2 * axis + 1, "axes": ["xyz"[axis]]} for axis in range(dim)]
    pull = [{2: 3 * np.eye(dim)[0]}]
    bar = lemopt.Compliance(mesh, [2, 2], 0.3, pull, supports=planes, plane_stress=True)
    assert bar.value(lemopt.Envelope(mesh, [0, 1])) == pytest.approx(9 / 2)


def test_supports_on_parts_of_a_side_match_the_tape_and_move_to_other_meshes():
    mesh = unit_mesh(2, 8)
    x = fd.SpatialCoordinate(mesh)[0]
    supports = [{"boundary": 3, "where": x}, {"boundary": 3, "where": 0.7 - x, "axes": "y"}]
    problem = lemopt.Compliance(mesh, [1, 4, 0.01], 0.3, [{4: (1, -1)}], supports=supports)
    phases = curved_phases(mesh, 3)
    lemopt.check_derivative(problem, phases, tolerance=1e-8).assert_correct()
    (displacement,) = problem.displacements(phases)
    (across, up), held = mesh.coordinates.dat.data_ro.T, displacement.dat.data_ro == 0
    assert np.array_equal(held[:, 0], (across == 0) & (up == 0))
    assert np.array_equal(held[:, 1], ((across == 0) | (across >= 0.7)) & (up == 0))
    assert problem.on(mesh).value(phases) == pytest.approx(problem.value(phases))


@pytest.mark.parametrize(
    "dim, supports, message",
    [
        (2, lambda x: {"boundary": 3, "axes": ["y"]}, "free to slide along x"),
        (2, lambda x: {"boundary": 3, "where": 1 - x[0]}, r"rotate about the point \(1, 0\)"),
        (3, lambda x: {"boundary": 1, "where": x[1]}, r"through \(0, 0, 0.5\) along \(0, 0, 1\)"),
        (2, lambda x: {"boundary": 3, "where": 2 - x[0]}, "holds no vertex"),
        (2, lambda x: {"boundary": 3, "axes": ["z"]}, "some of x, y"),
        (2, lambda x: {"boundary": 3, "axis": ["x"]}, "Did you mean 'axes'"),
    ],
)
def test_supports_that_cannot_hold_the_body_are_refused(dim, supports, message):
    mesh = unit_mesh(dim, 4, regular=True)
    with pytest.raises(lemopt.InputError, match=message):
        lemopt.Compliance(
            mesh, [1, 1], 0.3, [{4: np.ones(dim)}], supports=[supports(fd.SpatialCoordinate(mesh))]
        )


def test_material_stays_under_a_light_load():
    mesh = unit_mesh(2, 24, regular=True)
    x, y = fd.SpatialCoordinate(mesh)
    loads = [{2: fd.as_vector([fd.conditional(y > 0.75, 1, 0.002), 0])}]
    beam = lemopt.Compliance(mesh, [1e-4, 1], 0.3, loads, 1)
    limit = [lemopt.Constraint(lemopt.Volume(1), at_most=0.3)]
    void = lemopt.Envelope.from_shapes(mesh, [None])
    result = lemopt.Multilevel(beam, void, constraints=limit, iterations=3).run().phases
    assert fd.assemble(result.fractions[1] * fd.ds(2)) == pytest.approx(1)
    assert result.volumes()[1] < 0.3003


def test_a_load_with_other_numbers_compiles_nothing(monkeypatch):
    mesh = unit_mesh(2, 4, regular=True)
    y, solid = fd.SpatialCoordinate(mesh)[1], lemopt.Envelope(mesh, [0, 1])

    def force(size, middle):
        pull = fd.as_vector([size * (y - middle) ** 2, 0])
        problem = lemopt.Compliance(mesh, [1, 1], 0.3, [{2: pull}], 1)
        assert problem.value(solid) > 0
        return problem.body.forces[0, :, 0].sum()

    force(3, 0.25)
    monkeypatch.setattr(compilation, "make_so", lambda *_, **__: pytest.fail("compiled again"))
    size, middle = 0.71, 0.38
    assert force(size, middle) == pytest.approx(size * ((1 - middle) ** 3 + middle**3) / 3)
