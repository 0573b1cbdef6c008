import firedrake as fd
import numpy as np
import pytest
from PIL import Image

import lemopt
from lemopt import Envelope

import segmentation
from helpers import ball, unit_mesh


@pytest.mark.parametrize("dim, cells", [(2, 4), (2, 24), (3, 4)])
def test_a_label_image_comes_back_as_the_fractions(dim, cells):
    mesh = unit_mesh(dim, cells)
    phases = Envelope.from_shapes(mesh, [ball(mesh, [0.3, 0.6, 0.8][:dim], 0.4)])
    field = lemopt.picture_field(mesh, lemopt.label_image(phases))
    assert fd.assemble(abs(field - phases.fractions[1]) * fd.dx) < 0.006


def test_files_go_from_black_to_white(tmp_path):
    mesh, ramp = fd.UnitSquareMesh(2, 2), np.array([[0, 0.2], [0.6, 1]])
    red = np.dstack([255 * ramp, 0 * ramp, 0 * ramp]).astype(np.uint8)
    clear = np.dstack([0 * red, 255 - red[..., 0]])
    pictures = {"8": red[..., 0], "16": (65535 * ramp).astype(np.uint16), "clear": clear}
    grey = lemopt.picture_field(mesh, ramp).dat.data_ro
    for name, pixels in (pictures | {"red": red}).items():
        Image.fromarray(pixels).save(tmp_path / f"{name}.png")
        found = lemopt.picture_field(mesh, tmp_path / f"{name}.png").dat.data_ro
        assert found == pytest.approx(np.outer(grey, [1, 0, 0]) if name == "red" else grey)


@pytest.mark.parametrize(
    "picture, message",
    [
        ([1, 2], "with 2 axes"),
        ([[np.nan]], "NaN"),
        ("none.png", "none.png"),
        (__file__, "not a pic"),
    ],
)
def test_bad_pictures_are_named(picture, message):
    with pytest.raises(lemopt.InputError, match=message):
        lemopt.picture_field(unit_mesh(2, 4), picture)


def test_outlines_are_closed_and_turn_around_their_phase():
    mesh = unit_mesh(2, 24)
    phases = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.5), 0.3), None])
    curves = lemopt.outlines(phases, 0)
    assert all(np.array_equal(curve[0], curve[-1]) for curve in curves)
    areas = sorted(np.trapezoid(*curve.T) for curve in curves)
    assert areas == pytest.approx([-phases.volumes()[1], 1], rel=1e-4)
    assert lemopt.outlines(phases, 2) == []


def test_the_demo_finds_four_grey_levels_in_few_evaluations():
    optimizer = segmentation.by_demo(segmentation.picture("grey", 7))
    assert optimizer.evaluations < 245
    assert segmentation.wrong_percent(lemopt.label_image(optimizer.phases, 512)) < 2
