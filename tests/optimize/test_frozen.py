"""Frozen regions are exact shapes, which the phases may leave and come to rest on."""

import firedrake as fd
import numpy as np
import pytest

from lemopt import LBFGS, Constraint, Envelope, InputError, Multilevel, Perimeter, Volume
from lemopt.envelope import stack_of
from lemopt.optimize.restrictions import Restrictions

from helpers import ball, unit_mesh


def shares(phases, phase=1):
    return stack_of(phases).fractions[:, phase]


@pytest.mark.parametrize(("dim", "cells", "method"), [(2, 24, Multilevel), (3, 8, LBFGS)])
def test_a_phase_shrinks_onto_its_frozen_shape_and_no_further(dim, cells, method):
    mesh = unit_mesh(dim, cells)
    frozen = ball(mesh, (0.55, 0.5, 0.5)[:dim], 0.25)
    start, exact = (Envelope(mesh, [0, s]) for s in (ball(mesh, (0.45,) * dim, 0.35), frozen))
    for step in method(Volume(1), start, frozen={1: 100 * frozen}, iterations=60):
        assert np.all(shares(step.phases) > shares(exact) - 0.01)
    assert step.phases.volumes()[1] == pytest.approx(exact.volumes()[1], rel=0.02 * (dim - 1))


def test_a_phase_leaves_its_frozen_shape_only_where_that_gains():
    """The shortest outline around two discs is a stadium."""
    mesh = unit_mesh(2, 40)
    discs = [ball(mesh, (x, 0.5), 0.2) for x in (0.34, 0.66)]
    last = LBFGS(Perimeter(), Envelope.from_shapes(mesh, [None]), frozen={1: discs}).run()
    assert last.objective == pytest.approx(2 * np.pi * 0.2 + 2 * 0.32, rel=3e-3)


def test_a_budget_of_the_shapes_own_size_is_met():
    mesh = unit_mesh(2, 20)
    disc, budget = ball(mesh, (0.5, 0.5), 0.3), Constraint(Volume(1), at_most=np.pi * 0.09)
    start = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.5), 0.4)])
    optimizer = Multilevel(-Volume(1), start, constraints=[budget], frozen={1: disc})
    assert optimizer.run().phases.volumes()[1] == pytest.approx(np.pi * 0.09, rel=1e-3)
    assert optimizer.stop_reason.startswith("converged")


@pytest.mark.parametrize("height", [0.5, 0.43])  # along the facets, and through the cells
def test_regions_that_touch_hold_their_interface(height):
    mesh = unit_mesh(2, 16, regular=True)
    x, y = fd.SpatialCoordinate(mesh)
    inlet = {0: fd.max_value(x - 0.3, height - y), 1: fd.max_value(x - 0.3, y - height)}
    start = Envelope.from_shapes(mesh, [y - 0.2 - 0.5 * x])
    last = LBFGS(Perimeter() + 0.5 * Volume(1), start, frozen=inlet, iterations=30).run()
    points = last.phases.interface(0, 1).points.reshape(-1, 2)
    assert points[points[:, 0] < 0.2, 1] == pytest.approx(height, abs=1e-3)
    assert points[points[:, 0].argmax(), 1] < height - 0.05


@pytest.mark.parametrize("seed", range(4))
def test_any_phases_come_to_cover_the_regions_and_then_stay(seed):
    dim, random = 2 + seed % 2, np.random.default_rng(seed)
    mesh = unit_mesh(dim, 24 if dim == 2 else 8)
    phases = Envelope.from_seeds(mesh, random.uniform(size=(4, dim)))
    core = ball(mesh, random.uniform(0.4, 0.6, dim), 0.25)
    shapes = {3: core, 1: fd.max_value(-core, fd.SpatialCoordinate(mesh)[0] - 0.4)}
    restrictions = Restrictions(stack_of(phases).grid, shapes)
    once = restrictions.imposed(phases)
    for phase, shape in shapes.items():
        lost = np.maximum(shares(Envelope(mesh, [0, shape])) - shares(once, phase), 0)
        assert lost @ stack_of(once).grid.volumes < 2e-3
    assert restrictions.imposed(once).volumes() == pytest.approx(once.volumes(), abs=1e-3)


def test_the_scales_of_the_shapes_and_of_the_start_do_not_matter():
    mesh = unit_mesh(2, 20)
    x, _ = fd.SpatialCoordinate(mesh)
    disc, strip = ball(mesh, (0.6, 0.5), 0.2), x - 0.1
    exact = Envelope.from_shapes(mesh, [[disc, strip]]).volumes()
    for height in (1e-7, 1e3):
        frozen = {1: [300 * disc, 1e-3 * strip]}
        start = LBFGS(Perimeter(), Envelope(mesh, [0, height]), frozen=frozen).phases
        assert start.volumes() == pytest.approx(exact, rel=2e-3)


def test_a_method_can_read_and_extend_its_frozen_shapes():
    mesh = unit_mesh(2, 12)
    x, y = fd.SpatialCoordinate(mesh)

    def method(problem, phases, frozen, **options):
        return LBFGS(problem, phases, frozen={**frozen, 0: 0.8 - x}, **options)

    start = Envelope.from_shapes(mesh, [x - 0.5])
    last = Multilevel(-Volume(1), start, frozen={1: x - 0.2}, method=method, nucleation=False).run()
    assert last.phases.volumes()[1] == pytest.approx(0.8, abs=0.01)


def test_regions_that_overlap_or_hold_nothing_are_refused():
    mesh = unit_mesh(2, 12)
    x, y = fd.SpatialCoordinate(mesh)
    start = Envelope.from_shapes(mesh, [x - 0.5])
    for frozen, message in [
        ({0: 0.3 - x, 1: x - 0.6}, "phases 0 and 1 overlap near"),
        ({1: x + 1}, "holds no vertex"),
        ({1: fd.sqrt(x - 0.5) - 0.2}, "NaN"),
        ({2: y - 0.5}, "there are 2 phases"),
    ]:
        with pytest.raises(InputError, match=message):
            LBFGS(Perimeter(), start, frozen=frozen)
