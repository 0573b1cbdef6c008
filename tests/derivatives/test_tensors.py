"""Proposition 3: equilibrium inside the phases, and the boundary expression."""

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Envelope, Tensors

from conduction_cases import coefficients
from helpers import applied, ball, rate, unit_mesh

SIZES = [24, 48, 96, 192]


def bump(mesh, centre, radius):
    offset = fd.SpatialCoordinate(mesh) - fd.Constant(centre)
    return fd.max_value(1 - offset**2 / fd.Constant(radius**2), 0) ** 3 * fd.as_vector([1, 0.5])


@pytest.fixture(scope="module")
def derivatives():
    """On each mesh: the distributed, boundary and cut-cell forms of one anisotropic problem."""
    found, data = [], None
    for cells in reversed(SIZES):
        mesh = unit_mesh(2, cells, regular=True)
        sigmas, sources = coefficients(mesh, 2, True, True)
        currents = [{"1": 1, "2": -1}, {3: fd.SpatialCoordinate(mesh)[0] - 0.5}]
        data = data or lemopt.simulate_measurements(
            Envelope(mesh, [0, ball(mesh, (0.6, 0.6), 0.25)]),
            sigmas,
            currents,
            mesh,
            sources=sources,
        )
        problem = lemopt.KohnVogelius(mesh, sigmas, currents, data, sources=sources)
        phases = Envelope(mesh, [0, ball(mesh, (0.4, 0.45), 0.22)])
        tensors = problem.tensors(phases)
        without_s0 = Tensors(S1=tensors.S1, degree=4).distributed(phases)
        forms = (
            tensors.distributed(phases),
            tensors.boundary(phases),
            problem.cut_cell_derivative(phases),
        )
        found.insert(0, (mesh, *forms, without_s0))
    return found


def gaps_to_distributed(derivatives, form):
    values = np.array(
        [
            [applied(row[k], bump(row[0], (0.5, 0.5), 0.48)) for k in (1, form)]
            for row in derivatives
        ]
    )
    return np.abs(values[:, 1] / values[:, 0] - 1)


def test_the_boundary_form_converges_to_the_distributed_one(derivatives):
    errors = gaps_to_distributed(derivatives, 2)
    assert rate(SIZES, errors) > 0.6 and errors[-1] < 0.03


def test_the_cut_cell_form_differs_only_by_the_ripple_of_the_mesh(derivatives):
    assert gaps_to_distributed(derivatives, 3)[1:].max() < 0.06


@pytest.mark.parametrize("centre", [(0.4, 0.45), (0.8, 0.8)], ids=["phase-1", "phase-0"])
def test_div_s1_is_s0_inside_a_phase(derivatives, centre):
    """Weakly: the derivative vanishes for a velocity within one phase, but only with S0."""
    residuals = [abs(applied(row[1], bump(row[0], centre, 0.15))) for row in derivatives]
    mesh, *_, without_s0 = derivatives[-1]
    assert rate(SIZES, residuals) > 1.6
    assert residuals[-1] < 0.01 * abs(applied(without_s0, bump(mesh, centre, 0.15)))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_boundary_form_of_a_volume_is_its_flux(dim):
    mesh = unit_mesh(dim, 10)
    x = fd.SpatialCoordinate(mesh)
    phases = Envelope(mesh, [0, x[0] + x[1] / 3 - 0.6])
    tensors = Tensors(S1=phases.mix([0, 1]) * fd.Identity(dim))
    assert applied(tensors.distributed(phases), x) == pytest.approx(dim * phases.volumes()[1])
    assert applied(tensors.boundary(phases), x) == pytest.approx(
        dim * phases.volumes()[1], rel=0.04
    )


def test_tensors_of_the_wrong_shape_are_refused():
    mesh = unit_mesh(2, 3)
    with pytest.raises(lemopt.InputError, match=r"S1 must have shape \(2, 2\)"):
        Tensors(S1=fd.SpatialCoordinate(mesh)).distributed(Envelope(mesh, [0, 1]))
