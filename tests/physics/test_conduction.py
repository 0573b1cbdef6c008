import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Envelope, InputError
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.physics.medium import Medium

from conduction_cases import reference_problem, reference_start, reference_truth, small_problem
from helpers import ball, rate, shared_data, unit_mesh

THROUGH = [{"left": -1, "right": 1}]


@pytest.mark.parametrize("dim", [2, 3])
def test_layers_in_series_have_the_exact_voltage(dim):
    mesh = unit_mesh(dim, 4, regular=True)
    layers = Envelope(mesh, [0, 0.5 - fd.SpatialCoordinate(mesh)[0]])
    data = lemopt.simulate_measurements(layers, [1, 4], [{1: -1, 2: 1}], mesh)
    x = data.points[:, 0]
    assert np.ptp(data.voltages[:, 0] - np.minimum(x, 0.5 + (x - 0.5) / 4)) < 1e-12


def test_an_anisotropic_solution_with_a_source_converges():
    sizes, errors = [8, 16, 32], []
    for cells in sizes:
        mesh = unit_mesh(2, cells)
        x, y = fd.SpatialCoordinate(mesh)
        sigma, exact = fd.as_matrix([[2 + x, 0.5], [-0.3, 1 + y]]), fd.sin(2 * x + y)
        flux = sigma * fd.grad(exact)
        current = fd.dot(flux, fd.FacetNormal(mesh))
        data = lemopt.simulate_measurements(
            Envelope(mesh, [0, 1]), [sigma, 1], [current], mesh, sources=[-fd.div(flux), 0]
        )
        errors.append(np.std(data.voltages[:, 0] - np.sin(data.points @ [2, 1])))
    assert rate(sizes, errors) > 1.8


def test_synthetic_data_are_of_second_order_for_a_good_conductor():
    dipole, errors = 14 / 16 * 0.4**2, []
    for mesh in map(fd.UnitDiskMesh, (3, 4, 5)):
        truth = Envelope.from_shapes(mesh, [ball(mesh, (0, 0), 0.4)])
        data = lemopt.simulate_measurements(truth, [1, 15], [fd.FacetNormal(mesh)[0]], mesh)
        x = data.points[:, 0]
        errors.append(abs(x @ data.voltages[:, 0] / (x @ x) - (1 - dipole) / (1 + dipole)))
    assert rate([1, 2, 4], errors) > 1.7 and errors[-1] < 2e-4


def test_other_conductivities_need_no_other_kernels():
    grid, forms = Simplices.of(unit_mesh(2, 8)), set()
    for sigmas in ([1, 3, 15], [20, 0.5, 3], [3, 100, 1e-3]):
        medium = Medium(grid, sigmas, None, blend=True)
        forms.add((medium.sigma * medium.dx).signature())
    assert len(forms) == 1


def test_simulated_voltages_match_an_independent_solver():
    theirs, _ = lemopt.read_boundary_data(
        shared_data("three-phase/boundary.csv"), unit_mesh(2, 255, True)
    )
    fine = fd.UnitSquareMesh(255, 255)
    ours = lemopt.simulate_measurements(
        reference_truth(fine), [1, 3, 15], lemopt.paper_currents(fine), fine
    )
    assert ours.points == pytest.approx(theirs.points, abs=1e-7)
    assert np.all(
        np.linalg.norm(ours.voltages - theirs.voltages, axis=0)
        < 0.01 * np.linalg.norm(theirs.voltages, axis=0)
    )


def test_noise_has_the_requested_level_and_is_estimated_from_the_data_alone():
    mesh = unit_mesh(2, 96, True)
    arguments = reference_truth(mesh), [1, 3, 15], lemopt.paper_currents(mesh), mesh
    clean, noisy, again, other = (
        lemopt.simulate_measurements(*arguments, noise=level, seed=seed)
        for level, seed in [(0, 0), (0.02, 1), (0.02, 1), (0.02, 2)]
    )
    surface = Surface.of(Simplices.of(mesh))
    order = np.lexsort(surface.points.T).argsort()
    errors = noisy.voltages - clean.voltages
    assert surface.norms(errors[order]).sum() / surface.norms(
        clean.voltages[order]
    ).sum() == pytest.approx(0.02)
    assert np.array_equal(noisy.voltages, again.voltages) and not np.array_equal(
        noisy.voltages, other.voltages
    )
    assert noisy.noise == pytest.approx(errors.std(axis=0), rel=0.2)
    assert np.all(clean.noise < 0.02 * noisy.noise)


@pytest.mark.parametrize("sources", [False, True])
def test_both_misfits_vanish_at_the_truth(sources):
    from conduction_cases import curved_phases

    for kind in (lemopt.KohnVogelius, lemopt.VoltageFit):
        problem, phases = small_problem(2, 2, True, sources, kind)
        assert problem.value(curved_phases(phases.mesh, 2, seed=1)) < 1e-3 * problem.value(phases)


def test_the_papers_normalization_makes_the_first_term_one():
    mesh = unit_mesh(2, 16, True)
    start, currents = reference_start(mesh), lemopt.paper_currents(mesh)
    problem = reference_problem(16, normalize_at=start)[0]
    u, v, _, _ = problem.fields(start)
    raw = [fd.assemble((u[i] - v[i]) ** 2 / 2 * fd.dx) for i in range(len(currents))]
    assert problem.value(start) == pytest.approx(sum(raw) / raw[0])
    assert problem.evaluations == 1


def test_the_error_of_the_reference_start_is_the_known_one():
    mesh = unit_mesh(2, 128, True)
    assert lemopt.error_percent(
        reference_start(mesh), reference_truth(mesh), [1, 3, 15]
    ) == pytest.approx(54.6, abs=0.15)


def test_the_error_is_exact_within_a_cell():
    mesh = unit_mesh(2, 1, True)
    x, y = fd.SpatialCoordinate(mesh)
    error = lemopt.error_percent(Envelope(mesh, [0, x - 0.3]), Envelope(mesh, [0, y - 0.3]), [1, 3])
    assert error == pytest.approx(100 * 2 * (2 * 0.3 * 0.7) / 1.6)


@pytest.mark.parametrize("dim", [2, 3])
def test_sparse_uneven_points_are_interpolated_like_a_spline(dim):
    surface = Surface.of(Simplices.of(unit_mesh(dim, 64 if dim == 2 else 12)))
    random = np.random.default_rng(0)
    points = random.uniform(size=(60 if dim == 2 else 400, dim))
    points[np.arange(len(points)), np.arange(len(points)) % dim] = np.arange(len(points)) // dim % 2

    def voltage(p):
        return np.sin(3 * p[:, :1]) * np.exp(p[:, -1:])

    fitted = surface.fit(surface.locate(points)[0], voltage(points))
    assert np.std(fitted - voltage(surface.points)) < (0.015 if dim == 2 else 0.04) * np.std(
        voltage(surface.points)
    )


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"conductivities": [1, -2]}, "phase 1 is not positive"),
        ({"conductivities": [1, [[1, 3], [0, 1]]]}, "phase 1 is not positive definite"),
        ({"conductivities": lambda x: [x[0] - 0.1, 1]}, "phase 0 is not positive"),
        ({"conductivities": [1, np.eye(3)]}, "2 × 2"),
        ({"currents": [{"left": 1}]}, "does not sum to zero"),
        ({"currents": [{"lfet": 1}]}, "Did you mean 'left'"),
        ({"currents": THROUGH * 2}, "2 currents but voltages for 1"),
        ({"boundary_a": [1, 2, 3, 4]}, "a part of the boundary of its own"),
        ({"boundary_b": 3}, "must cover the boundary"),
        (
            {"measurements": lemopt.Measurements(np.full((4, 2), 0.5), np.eye(4, 1))},
            "off the boundary",
        ),
    ],
)
def test_bad_input_is_named(changes, message):
    mesh = unit_mesh(2, 8)
    data = lemopt.simulate_measurements(
        Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.2)]), [1, 2], THROUGH, mesh
    )
    arguments = {"conductivities": [1, 2], "currents": THROUGH, "measurements": data} | changes
    arguments = {
        key: value(fd.SpatialCoordinate(mesh)) if callable(value) else value
        for key, value in arguments.items()
    }
    with pytest.raises(InputError, match=message):
        lemopt.KohnVogelius(mesh, **arguments)
