"""The re-entrant corners of a design space, where a part under a stress limit gets a fillet."""

import firedrake as fd
import numpy as np
import pytest

from lemopt import Envelope, Structure
from lemopt.core.simplices import Simplices


def voided_points(mesh):
    """Where the void is kept, in a part that is clamped and loaded far from x = 1."""
    part = Structure(mesh, [1, 1e-4], 0.3, [{2: np.ones(mesh.geometric_dimension)}], 1)
    kept = part.stress(0).guidance(Envelope.from_shapes(mesh, [None])).frozen
    grid = Simplices.of(mesh)
    if 1 not in kept:
        return grid.points[:0]
    return grid.points[~grid.widened(kept[1].dat.data_ro > 0)]  # all their cells are void


def dented(mesh, depth):
    """Press the side y = 1 in by `depth`, a function of the other coordinates."""
    points = mesh.coordinates.dat.data
    points[:, 1] *= 1 - depth(points)
    return mesh


@pytest.mark.parametrize(("layers", "degrees"), [(0, 210), (0, 225), (1, 210), (1, 225), (2, 270)])
def test_a_notch_is_voided_through_the_whole_thickness(layers, degrees):
    mesh = fd.BoxMesh(12, 2, layers, 2, 1, 0.2) if layers else fd.RectangleMesh(12, 2, 2, 1)
    slope = np.tan(np.radians(degrees - 180) / 2)
    found = voided_points(dented(mesh, lambda p: slope * np.maximum(0.5 - abs(p[:, 0] - 1), 0)))
    assert len(found) == (layers + 1 if degrees > 216 else 0)
    assert np.allclose(found[:, :2], [1, 1 - slope / 2])


def test_the_tip_of_a_shallow_pit_is_voided():
    def cone(points):
        return 0.25 * np.maximum(2 - np.hypot(points[:, 0] - 1, points[:, 2] - 1 / 3), 0)

    found = voided_points(dented(fd.BoxMesh(12, 2, 4, 2, 1, 2 / 3), cone))
    assert found == pytest.approx(np.array([[1, 0.5, 1 / 3]]))


def test_a_notch_that_the_part_keeps_is_warned_of():
    mesh = dented(fd.RectangleMesh(12, 2, 2, 1), lambda p: np.maximum(0.5 - abs(p[:, 0] - 1), 0))
    stress = Structure(mesh, [1, 1e-4], 0.3, [{2: [1, 1]}], 1).stress(0)
    (warning,) = stress.result_warnings(Envelope.from_shapes(mesh, [None]))
    assert "sharp inner corner" in warning
    fillet = fd.SpatialCoordinate(mesh) - fd.as_vector([1, 0.5])
    assert not stress.result_warnings(Envelope(mesh, [0, fd.dot(fillet, fillet) - 0.03]))


def corner_warnings(mesh, **supports):
    stress = Structure(mesh, [1, 1e-4], 0.3, [{2: [1, 1]}], **supports).stress(0)
    return stress.result_warnings(Envelope.from_shapes(mesh, [None]))


def test_a_notch_beside_a_clamp_is_warned_of():
    notch = dented(fd.RectangleMesh(12, 2, 2, 1), lambda p: 0.2 * np.isclose(p[:, 0], 0.5))
    (warning,) = corner_warnings(notch, clamped=1)
    assert "at (0.5, 0.8)" in warning


@pytest.mark.parametrize("degrees", [180, 210, 225])
def test_a_notch_that_a_plane_of_symmetry_halves_is_warned_of(degrees):
    slope = np.tan(np.radians(degrees - 180) / 2)
    half = dented(fd.RectangleMesh(12, 2, 2, 1), lambda p: slope * np.maximum(0.5 - p[:, 0], 0))
    rollers = [{"boundary": 1, "axes": "x"}, {"boundary": 3, "axes": "y"}]
    found = corner_warnings(half, supports=rollers)
    assert [f"at (0, {1 - slope / 2:.4g})" in text for text in found] == [True] * (degrees > 216)
