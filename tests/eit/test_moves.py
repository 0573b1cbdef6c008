"""Recasting the objects of a tank."""

import firedrake as fd
import numpy as np
import pytest

from lemopt import Envelope
from lemopt.core.simplices import Simplices
from lemopt.eit.fit import moves
from lemopt.eit.fit.objects import regions_of
from lemopt.relaxation.faint import halved

from helpers import ball, unit_mesh


@pytest.fixture
def mesh():
    return unit_mesh(2, 48, regular=True)


def centres(phases):
    return np.array(sorted(region.centre.tolist() for region in regions_of(phases)))


def test_a_dumbbell_is_proposed_as_its_two_ends_and_a_disc_as_nothing_else(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    bar = fd.max_value(abs(x - 0.5) - 0.25, abs(y - 0.5) - 0.015)
    ends = [ball(mesh, (place, 0.5), 0.15) for place in (0.25, 0.75)]
    (pair,) = moves.rounder_objects(Envelope.from_shapes(mesh, [[bar, *ends]]))
    assert centres(pair) == pytest.approx(np.array([[0.25, 0.5], [0.75, 0.5]]), abs=0.03)
    assert moves.rounder_objects(Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.25)])) == []


def test_two_large_objects_that_are_joined_are_cut_apart_and_a_disc_is_not_cut(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    bar = fd.max_value(abs(x - 0.5) - 0.25, abs(y - 0.5) - 0.05)
    ends = [ball(mesh, (place, 0.5), 0.18) for place in (0.25, 0.75)]
    (cut,) = halved(Envelope.from_shapes(mesh, [[bar, *ends]]))
    assert centres(cut) == pytest.approx(np.array([[0.25, 0.5], [0.75, 0.5]]), abs=0.03)
    assert halved(Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.25)])) == []


def test_an_oval_is_recast_as_two_discs_along_it_with_its_area(mesh):
    x, y = fd.SpatialCoordinate(mesh) - fd.Constant([0.5, 0.4])
    oval = Envelope(mesh, [0, 0.1 * (fd.sqrt((x / 0.25) ** 2 + (y / 0.1) ** 2) - 1)])
    (pair,) = moves.recast(oval)
    assert centres(pair) == pytest.approx(np.array([[0.37, 0.4], [0.63, 0.4]]), abs=0.01)
    assert pair.volumes()[1] == pytest.approx(oval.volumes()[1], rel=0.05)


def test_an_object_at_the_wall_is_also_recast_as_one_that_is_clear_of_it(mesh):
    *_, freed = moves.recast(Envelope(mesh, [0, ball(mesh, (0.5, 0.05), 0.15)]))
    (region,) = regions_of(freed)
    assert not (region.piece.vertices & Simplices.of(mesh).on_boundary).any()
    assert region.centre == pytest.approx([0.5, 0.1], abs=0.03)
