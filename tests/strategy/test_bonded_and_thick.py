"""Designs must beat the obvious one: a plain bimetal strip, or a straight bar."""

import firedrake as fd
import pytest

import lemopt
from lemopt import Constraint, Envelope, Multilevel, Volume

from helpers import inspection


@pytest.mark.parametrize("order", [1, -1])
def test_the_start_of_a_bimorph_is_bonded(order):
    mesh = fd.RectangleMesh(32, 16, 2, 1)
    y = fd.SpatialCoordinate(mesh)[1]
    tip = {"point": (2, 0.5), "radius": 0.1}
    part = lemopt.Structure(
        mesh,
        [1e-4, 1, 0.5][::order],
        0.3,
        [{"temperature": 1}],
        1,
        springs=[tip | {"stiffness": (0, 0.002)}],
        expansion=[0, 0.1, 1][::order],
    )
    rise = part.displacement(tip | {"direction": (0, 1)})
    strip = Envelope(mesh, [0.1, abs(y - 0.61), abs(y - 0.41)][::order])
    budgets = [Constraint(Volume(k), at_most=0.4) for k in (1, 1 + order)]
    optimizer = Multilevel(-rise, Envelope.from_shapes(mesh, [None, None]), constraints=budgets)
    next(optimizer)
    start = next(optimizer).phases
    assert rise.sharp_value(start) == pytest.approx(rise.value(start), rel=0.1)
    assert rise.sharp_value(start) > 1.2 * rise.sharp_value(strip)


def cantilever(length, cells, width, share):
    mesh = fd.RectangleMesh(length * cells, cells, length, 1)
    load = {"point": (length, 0.5), "radius": 0.15, "force": (0, -1)}
    compliance = lemopt.Structure(mesh, [1, 1e-4], 0.3, [load], 1, plane_stress=True).compliance()
    area, empty = Constraint(Volume(0), equals=share * length), Envelope.from_shapes(mesh, [None])
    bar = Envelope.from_shapes(mesh, [share / 2 - abs(fd.SpatialCoordinate(mesh)[1] - 0.5)])
    return Multilevel(compliance, empty, constraints=[area], min_thickness={0: width}), bar


def test_a_start_from_a_solid_bar_gets_holes():
    free, bar = cantilever(2, 20, 0.2, 0.5)
    compliance = free.problem
    phases = Multilevel(compliance, bar, constraints=free.constraints).run().phases
    # The best taper keeps 0.6. Two flanges at the edges of the domain would keep a seventh.
    assert compliance.sharp_value(phases) < 0.3 * compliance.sharp_value(bar)


@pytest.mark.parametrize(
    ("length", "cells", "width", "share", "most"),
    [
        (2, 12, 0.3, 0.5, 0.73),  # which a descent from the bar reaches
        pytest.param(2, 12, 0.26, 0.5, 0.73, marks=pytest.mark.slow),
        pytest.param(4, 16, 0.3, 0.5, 1, marks=pytest.mark.slow),
        pytest.param(2, 20, 0.4, 0.45, 1, marks=pytest.mark.slow),
    ],
)
def test_a_thick_cantilever_beats_the_straight_bar(length, cells, width, share, most):
    optimizer, bar = cantilever(length, cells, width, share)
    phases, compliance = optimizer.run().phases, optimizer.problem
    assert optimizer.stop_reason.startswith("converged")
    assert compliance.sharp_value(phases) < most * compliance.sharp_value(bar)
    assert inspection.too_thin(phases, 0, 0.9 * width) < 0.005


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lemopt.errors.Caveat")
def test_a_thickness_that_was_not_reached_is_not_called_impossible():
    optimizer, _ = cantilever(2, 12, 0.5, 0.3)
    optimizer.run()
    assert optimizer.stop_reason.startswith(("stuck", "the result does not work"))
