"""Films, point contacts and cracks are mended, and all that the mesh resolves is left alone."""

import firedrake as fd
import numpy as np
import pytest

from lemopt import Envelope
from lemopt.envelope import envelope_of, stack_of
from lemopt.motion.resolving import resolved, without_cracks

from helpers import ball, unit_mesh


def layers(mesh, gap, height):
    """Phases 1 and 2, with a gap of phase 0 between them."""
    x = fd.SpatialCoordinate(mesh)
    above = x[1] - height + 0.2 * (x[0] - 0.5)
    return Envelope(mesh, [0, above + gap / 2, gap / 2 - above])


@pytest.mark.parametrize(("dim", "cells"), [(2, 20), (3, 8)])
@pytest.mark.parametrize("height", [0.5, 0.53])
def test_a_film_closes_in_its_middle_and_a_gap_stays(dim, cells, height):
    mesh = unit_mesh(dim, cells)
    film, gap = (stack_of(layers(mesh, width / cells, height)) for width in (0.15, 1.5))
    closed = resolved(film)
    assert closed.volumes == pytest.approx([0, height, 1 - height], abs=1e-9)
    assert closed.interface_measures[1, 2] == pytest.approx(np.hypot(1, 0.2))
    assert resolved(gap).volumes == pytest.approx(gap.volumes, rel=1e-3)


@pytest.mark.parametrize(("dim", "cells"), [(2, 16), (3, 8)])
def test_a_point_contact_gets_a_width(dim, cells):
    mesh = unit_mesh(dim, cells, regular=True)
    x = fd.SpatialCoordinate(mesh) - fd.as_vector([0.5] * dim)
    across = fd.sqrt(sum(x[axis] ** 2 for axis in range(1, dim)))
    hourglass = Envelope(mesh, [0, across - 0.8 * abs(x[0]) - 1e-4])

    def waist(phases):
        points = phases.interface(0, 1).points.reshape(-1, dim)
        return 2 * np.linalg.norm(points - 0.5, axis=1).min() * cells

    assert waist(hourglass) < 0.01
    assert 0.3 < waist(envelope_of(resolved(stack_of(hourglass)))) < 1


def test_round_shapes_and_their_junctions_keep_their_volumes():
    mesh = unit_mesh(2, 32)
    disc = stack_of(Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.5), 0.2)]))
    assert resolved(disc) is disc
    cells = stack_of(Envelope.from_seeds(mesh, [[0.2, 0.3], [0.8, 0.4], [0.5, 0.9]]))
    assert resolved(cells).volumes == pytest.approx(cells.volumes, abs=1e-4)


@pytest.mark.parametrize(("dim", "cells"), [(2, 20), (3, 10)])
def test_a_crack_closes_and_a_hole_stays(dim, cells):
    mesh = unit_mesh(dim, cells, regular=True)
    x, rest = fd.SpatialCoordinate(mesh), [0.5] * (dim - 1)
    hole = ball(mesh, (0.72, *rest), 1.5 / cells)
    crack = fd.max_value(abs(x[1] - 0.5) - 0.1 / cells, ball(mesh, (0.2, *rest), 0.15))
    cracked, sound = (stack_of(Envelope.from_shapes(mesh, [s])) for s in ([hole, crack], hole))
    assert cracked.volumes[1] > 1.02 * sound.volumes[1]
    assert without_cracks(cracked).volumes == pytest.approx(sound.volumes, rel=1e-9)
    assert without_cracks(sound) is sound
