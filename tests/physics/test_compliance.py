import firedrake as fd
import numpy as np
import pytest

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


@pytest.mark.parametrize("dim", [2, 3])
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
