"""A least thickness: its measure, its penalty, and runs that keep it."""

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Constraint, Envelope, InputError, Multilevel, Volume
from lemopt.problems.thickness import Thickness

from helpers import applied, ball, inspection, unit_mesh

too_thin = inspection.too_thin


def least(mesh, shape, width=0.3):
    return Thickness({1: width}).least(Envelope.from_shapes(mesh, [shape]))[1]


@pytest.mark.parametrize("dim, cells", [(2, 32), (3, 14)])
def test_slabs_and_balls_have_their_thickness(dim, cells):
    mesh = unit_mesh(dim, cells)
    y, centre = fd.SpatialCoordinate(mesh)[1], [0.5] * dim
    assert least(mesh, abs(y - 0.5) - 0.11) == pytest.approx(0.22, rel=0.02)
    assert least(mesh, y - 0.17) == pytest.approx(0.17, rel=0.02)  # along a wall
    assert least(mesh, abs(y - 0.5) - 0.17) == 0.3  # it may end squarely at the walls
    assert least(mesh, ball(mesh, centre, 0.12)) == pytest.approx(0.24, rel=0.2)
    assert least(mesh, ball(mesh, centre, 0.2)) > 0.29


def test_a_neck_and_a_sharp_corner_are_thin():
    """An opening would pass the neck, since each of the two balls fits."""
    mesh = unit_mesh(2, 48)
    x, y = fd.SpatialCoordinate(mesh)
    for radius in (0.2005, 0.205, 0.22):
        assert least(mesh, [ball(mesh, (centre, 0.5), radius) for centre in (0.3, 0.7)]) < 0.24
    assert least(mesh, [ball(mesh, (centre, 0.5), 0.26) for centre in (0.3, 0.7)]) > 0.29
    assert least(mesh, abs(x - 0.5) + abs(y - 0.5) - 0.4) < 0.2


@pytest.mark.parametrize("dim, cells", [(2, 24), (3, 10)])
def test_the_derivative_between_parallel_faces_and_walls(dim, cells):
    mesh = unit_mesh(dim, cells)
    x, y = fd.SpatialCoordinate(mesh)[0], fd.SpatialCoordinate(mesh)[1]
    phases = Envelope.from_shapes(mesh, [[abs(y - 0.61) - 0.125, y - 0.13]])
    velocity = fd.as_vector([0, fd.cos(5 * y) * (1 + x), 0][:dim])
    penalty = Thickness({1: 0.32, 0: 0.4})
    above, below = (penalty.value(phases.transported(velocity, t)) for t in (1e-6, -1e-6))
    slope = applied(penalty.cut_cell_derivative(phases), velocity)
    assert slope == pytest.approx((above - below) / 2e-6, rel=0.01)


def test_the_thinnest_disc_that_is_allowed_replaces_a_line():
    """With no limit, the phase would spread along the line y = 1/2."""

    def spread(phases):
        x, y = fd.SpatialCoordinate(phases.mesh)
        return fd.assemble(phases.fractions[1] * ((y - 0.5) ** 2 + 0.01 * (x - 0.5) ** 2) * fd.dx)

    mesh, area = unit_mesh(2, 24, regular=True), 0.09
    optimizer = Multilevel(
        lemopt.TapedProblem(spread),
        Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.5), 0.17)]),
        constraints=[Constraint(Volume(1), equals=area)],
        min_thickness={1: 0.2},
    )
    phases = optimizer.run().phases
    heights = phases.interface(0, 1).points[:, :, 1]
    assert optimizer.stop_reason.startswith("converged") and too_thin(phases, 1, 0.18) < 0.003
    assert np.ptp(heights) == pytest.approx(0.2, rel=0.08)


def test_a_thickness_that_the_volume_forbids_is_named():
    mesh = unit_mesh(2, 16, regular=True)
    optimizer = Multilevel(
        lemopt.Perimeter(),
        Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.5), 0.15)]),
        constraints=[Constraint(Volume(1), equals=0.07)],
        min_thickness={1: 0.5},
        nucleation=False,
    )
    assert optimizer.run().phases.volumes()[1] == pytest.approx(0.07, rel=0.01)
    assert "cannot be met: the thickness of phase 1" in optimizer.stop_reason


@pytest.mark.slow
@pytest.mark.parametrize("widths", [{0: 0.15}, {0: 0.12, 1: 0.18}])
def test_a_cantilever_from_a_start_of_many_thin_members(widths):
    mesh = fd.RectangleMesh(64, 32, 2, 1)
    x, y = fd.SpatialCoordinate(mesh)
    pull = fd.as_vector([0, fd.conditional(abs(y - 0.5) < 0.0625, -1.6, 0)])
    beam = lemopt.Compliance(mesh, [1, 1e-4], 0.3, [{2: pull}], 1)
    lattice = Envelope.from_shapes(mesh, [0.1 + fd.cos(8 * np.pi * x) * fd.cos(8 * np.pi * y)])
    half = [Constraint(Volume(0), equals=1)]
    phases = Multilevel(beam, lattice, constraints=half, min_thickness=widths).run().phases
    assert beam.sharp_value(phases) < 1.1 * 2.16  # which SIMP reaches with no limit
    assert all(too_thin(phases, k, 0.9 * width) < 0.003 for k, width in widths.items())


@pytest.mark.parametrize(
    "widths, complaint",
    [
        ({1: 0.1}, "1.6 of its cells.* about 30 × 30 cells"),
        ({2: 0.3}, "numbered 0 to 1"),
        ({1: -1}, "positive number"),
        ({1: 2}, "fits in the domain"),
        (0.3, "maps phases to widths"),
    ],
)
def test_bad_widths_are_refused(widths, complaint):
    start = Envelope.from_shapes(unit_mesh(2, 16, regular=True), [None])
    with pytest.raises(InputError, match=complaint):
        Multilevel(lemopt.Perimeter(), start, min_thickness=widths)
