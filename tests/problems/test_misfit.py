"""Misfit, on pictures of discs. They need no solve, and their best fits are known."""

import firedrake as fd
import numpy as np
import pytest

import lemopt

CELLS = 20
READINGS = 2 * CELLS**2
LARGE, SMALL = (0.35, 0.35, 0.25), (0.78, 0.78, 0.1)


@pytest.fixture(scope="module")
def mesh():
    return fd.UnitSquareMesh(CELLS, CELLS)


def discs(mesh, *circles):
    x, y = fd.SpatialCoordinate(mesh)
    c = fd.Constant
    shapes = [fd.sqrt((x - c(a)) ** 2 + (y - c(b)) ** 2) - c(r) for a, b, r in circles]
    return lemopt.Envelope.from_shapes(mesh, [shapes or None])


def picture(truth, noise=0.0, values=(1, 2), factor=1.0):
    """The mean square of the gap to a picture that has a reading in each cell."""
    data = fd.Function(truth.fractions[0].function_space()).interpolate(truth.mix(values))
    data.dat.data[:] += noise * np.random.default_rng(0).normal(size=READINGS)
    return lambda phases: factor * fd.assemble((phases.mix(values) - data) ** 2 * fd.dx)


@pytest.mark.filterwarnings("ignore:The fit ends far below")  # these data are exact
def test_a_disc_is_kept_if_it_gains_more_chi_squared_than_its_outline_costs(mesh):
    """It gains n π r² / σ² and costs 100 × 2 π r, so the least radius is 200 σ² / n."""
    truth = discs(mesh, LARGE, SMALL)

    def kept(least_radius):
        noise = np.sqrt(least_radius * READINGS / 200)
        problem = lemopt.Misfit(picture(truth), noise=noise, readings=READINGS)
        labels = lemopt.label_image(
            lemopt.Multilevel(problem, truth, iterations=10).run().phases, 100
        )
        return [labels[100 - round(100 * y), round(100 * x)] for x, y, _ in (LARGE, SMALL)]

    assert kept(0.05) == [1, 1]
    assert kept(0.15) == [1, 0]


@pytest.mark.filterwarnings("error::lemopt.errors.Caveat")
@pytest.mark.parametrize("noise, materials, most", [(0.0, None, 0.5), (0.25, [1, 2], 3.0)])
def test_a_disc_is_found_with_no_start_and_the_run_stops(mesh, noise, materials, most):
    truth = discs(mesh, LARGE)
    problem = lemopt.Misfit(
        picture(truth, noise), noise=noise, readings=READINGS, materials=materials
    )
    optimizer = lemopt.Multilevel(problem, discs(mesh), iterations=100)
    phases = optimizer.run().phases
    assert optimizer.stop_reason.startswith("converged")
    assert lemopt.error_percent(phases, truth, [1, 2]) < most
    assert phases.interface_measure(0, 1) == pytest.approx(2 * np.pi * LARGE[2], rel=0.05)


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_the_weight_ignores_the_unit_of_the_data_and_the_order_of_the_phases(mesh, noise):
    truth = discs(mesh, LARGE)
    swapped = lemopt.Envelope(mesh, truth.functions[::-1])

    def weight(phases, values, unit):
        function = picture(phases, unit * noise, [unit * value for value in values])
        problem = lemopt.Misfit(function, noise=unit * noise, readings=READINGS)
        return problem.perimeter_weight(phases) / unit**2

    assert weight(truth, [1, 2], 1) > 0
    assert weight(swapped, [2, 1], 1e-6) == pytest.approx(weight(truth, [1, 2], 1))


def test_only_a_fit_at_the_stated_noise_has_no_warning(mesh):
    truth = discs(mesh, LARGE, SMALL)

    def said(phases, stated=0.05, factor=1.0):
        problem = lemopt.Misfit(picture(truth, 0.05, factor=factor), noise=stated, readings=800)
        return " ".join(problem.result_warnings(phases))

    assert said(truth) == ""
    assert "well above" in said(discs(mesh, LARGE))
    assert "not a sum" in said(truth, factor=READINGS)
    assert "no mean square" in said(truth, factor=0.01)
    assert "overstated" in said(truth, stated=0.2)


def test_it_moves_only_if_its_data_do_and_has_no_sharp_value_unless_fitted(mesh):
    def formula(phases):
        x = fd.SpatialCoordinate(phases.mesh)[0]
        return fd.assemble((phases.fractions[1] - x) ** 2 * fd.dx)

    truth, coarse = discs(mesh, LARGE), [fd.UnitSquareMesh(10, 10)]
    for function, count in [(picture(truth, 0.1), 1), (formula, 2)]:
        problem = lemopt.Misfit(function, noise=0.1, readings=READINGS)
        assert len(lemopt.Multilevel(problem, truth, coarse_meshes=coarse).meshes) == count
        assert problem.sharp_value(truth) is None
    right = lemopt.Envelope(mesh, [0, 0.33 - fd.SpatialCoordinate(mesh)[0]])
    fitted = lemopt.Misfit(formula, noise=0.1, readings=READINGS, fitted=True)
    exact = (0.33**3 + 0.67**3) / 3
    assert fitted.sharp_value(right) == pytest.approx(exact)
    cost = 100 * 0.1**2 / READINGS + 0.03 * (exact - 0.1**2)
    assert fitted.perimeter_weight(right) == pytest.approx(cost)


@pytest.mark.parametrize(
    "wrong, mend",
    [
        ({"function": 0.5}, "function of the phases"),
        ({"noise": -0.1}, "standard deviation"),
        ({"noise": np.nan}, "standard deviation"),
        ({"noise": np.array([0.1, 0.2])}, "divide each residual"),
        ({"readings": 0}, "count"),
        ({"readings": 2.5}, "count"),
        ({"readings": np.ones(5)}, "count"),
        ({"materials": [1, 0]}, "positive"),
        ({"materials": 5}, "for each phase"),
        ({"materials": [1, 2, 3]}, "3 phases, not 2"),
        ({"function": lambda phases: -phases.volumes()[1]}, "not negative"),
    ],
)
def test_bad_arguments_are_refused(mesh, wrong, mend):
    truth = discs(mesh, LARGE)
    arguments = {"function": picture(truth), "noise": 0.1, "readings": READINGS} | wrong
    with pytest.raises(lemopt.InputError, match=mend):
        lemopt.Multilevel(lemopt.Misfit(**arguments), truth)
