import numpy as np
import pytest

import lemopt
from lemopt import Constraint, Envelope, Perimeter, Volume
from lemopt.core.simplices import Simplices
from lemopt.optimize.constraints import Bounds
from lemopt.optimize.restrictions import Restrictions
from lemopt.physics.blending import Blend
from lemopt.relaxation.ladder import Ladder
from lemopt.relaxation.mirror import MirrorDescent
from lemopt.relaxation.mixing import Relaxed, mixed

from conduction_cases import curved_phases, small_problem
from helpers import ball, unit_mesh


def random_mixture(grid, count, seed=0):
    return np.random.default_rng(seed).dirichlet(np.ones(count), len(grid.cells))


@pytest.mark.parametrize("series", [False, True])
def test_a_ladder_gives_the_mixtures_that_have_a_coefficient(series):
    values, logs = [2, 30, 0.1, 5], np.random.default_rng(0).uniform(-2.9, 4, 50)
    fractions, slopes = Ladder(values, series).fractions(logs)
    blend = Blend(values)
    sigma = blend(fractions.T) if series else fractions @ values
    by_fractions = np.transpose(blend.by_fractions(fractions.T)) if series else values
    assert sigma == pytest.approx(np.exp(logs))
    assert (by_fractions * slopes).sum(axis=1) == pytest.approx(sigma)


@pytest.mark.parametrize("power", [1, 2.5])
def test_relaxed_derivatives_match_difference_quotients(power):
    mesh = unit_mesh(2, 8)
    grid = Simplices.of(mesh)
    beam = lemopt.Compliance(mesh, [1, 4, 0.01], 0.3, [{2: (0, -1)}], 1)
    beam.guidance = lambda phases: lemopt.Guidance(half_mix=0.6)
    here, there = random_mixture(grid, 3), random_mixture(grid, 3, seed=1)
    whole = beam + 3 * Perimeter({(0, 1): 1.5}) - Volume(1)
    problem = Relaxed(whole, mixed(grid, here)).at(power, worst=2)
    behind, ahead = (problem.value(mixed(grid, here + t * (there - here))) for t in (-1e-5, 1e-5))
    slope = np.vdot(problem.fraction_derivative(mixed(grid, here)), there - here)
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)


def test_the_diffuse_perimeter_is_the_perimeter_of_wide_phases():
    mesh = unit_mesh(2, 160, regular=True)  # on which the blur is two cells wide
    disc = Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.3)])
    grid = Simplices.of(mesh)
    relaxed = mixed(grid, disc._stack.fractions)
    assert relaxed.relaxed and not disc.relaxed
    assert Perimeter().value(relaxed) == pytest.approx(0.6 * np.pi, rel=0.05)


@pytest.mark.parametrize("half_mix, share", [(None, 1 / 4), (0.1, 0.1)])
def test_an_even_mixture_of_solid_and_void_acts_as_less_than_half(half_mix, share):
    class Beam(lemopt.Compliance):
        def guidance(self, phases):
            return lemopt.Guidance(half_mix=half_mix)

    mesh = unit_mesh(2, 8)
    grid, beam = Simplices.of(mesh), Beam(mesh, [1e-4, 1], 0.3, [{2: (0, -1)}], 1)
    even, solid = mixed(grid, np.full((len(grid.cells), 2), 0.5)), Envelope(mesh, [0, -1])
    relaxed = Relaxed(beam, even).at(2, worst=0)
    assert beam.value(solid) / relaxed.value(even) == pytest.approx(share, rel=0.04)


def test_mirror_descent_fills_the_cheapest_places_up_to_a_limit():
    class Height(lemopt.Problem):
        def value(self, phases):
            return float(phases.fractions[1].dat.data_ro @ heights)

        def fraction_derivative(self, phases):
            return np.outer(heights, [0, 1])

    grid = Simplices.of(unit_mesh(2, 32))
    heights = grid.cell_means(grid.points)[:, 1] * grid.volumes
    bounds = Bounds([Constraint(Volume(1), at_least=0.3), Constraint(Volume(0), at_most=0.9)])
    descent = MirrorDescent(
        grid, Restrictions(grid, None), np.zeros((len(grid.points), 2)), 0.6 * grid.spacing
    )
    assert descent.run(Height(), bounds, 40) == pytest.approx(0.3**2 / 2, rel=0.02)
    assert descent.point.phases.volumes()[1] == pytest.approx(0.3, rel=1e-3)


@pytest.mark.parametrize("anisotropic", [False, True])
def test_the_sketch_gives_the_curvature_of_an_exact_fit(anisotropic):
    problem, start = small_problem(2, 3, anisotropic, anisotropic, lemopt.VoltageFit)
    problem.value(start)
    problem._aim_at(problem._predicted())
    grid, here = Simplices.of(start.mesh), start._stack.fractions
    change = curved_phases(start.mesh, 3, seed=2)._stack.fractions - here
    effect = problem.fraction_jacobian(start)(np.arange(len(here)), change).sum(axis=0)
    behind, at, ahead = (problem.value(mixed(grid, here + t * change)) for t in (-1e-4, 0, 1e-4))
    assert effect @ effect == pytest.approx((behind - 2 * at + ahead) / 1e-8, rel=0.02)
