"""Cylinders and prisms that lemopt meshes itself."""

import warnings

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Electrodes, Envelope, InputError, Protocol
from lemopt.case.reader import read_case
from lemopt.core.meshes import outer_facets
from lemopt.eit.model.outlines import Outline, circle
from lemopt.eit.model.patches import Patches
from lemopt.eit.model.prisms import prism_arrays
from lemopt.eit.tanks import case_electrodes
from lemopt.errors import Caveat
from lemopt.geometry.stack import measure
from lemopt.kinds import kinds

from helpers import ball
from tank_cases import reconstruct

ANGLE = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]


@pytest.mark.parametrize("seed", range(6))
def test_a_prism_is_filled_and_its_electrodes_have_their_places_and_areas(seed):
    random = np.random.default_rng(seed)
    outline, height = Outline(ANGLE if seed % 2 else circle(1)), random.uniform(1, 2)
    width, tallness = random.uniform(0.05, 0.3), [None, 0.25, height][seed // 2]
    places = outline.length * (np.arange(4) + 0.5 + random.uniform(-0.05, 0.05, 4)) / 8
    flat, room = outline.at(places), (height - (tallness or width)) / 2
    positions = np.column_stack([flat.real, flat.imag, height / 2 + random.uniform(-room, room, 4)])
    if tallness != height:
        positions = np.vstack([positions, [0.4, 0.5, 0], [0.5, 0.4, height]])
    mesh = prism_arrays(Patches(outline, height, positions, width, tallness), cells=8)

    volumes = np.linalg.det(mesh.points[mesh.cells[:, 1:]] - mesh.points[mesh.cells[:, :1]]) / 6
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(np.pi * outline.radius**2 * height, rel=0.015)
    # A side that two cells divide differently would count as boundary.
    surface = 2 * np.pi * outline.radius**2 + outline.length * height
    assert measure(mesh.points[outer_facets(mesh.cells)[0]]).sum() == pytest.approx(surface, 0.01)
    for tag, position in enumerate(positions, start=1):
        corners = mesh.points[mesh.facets[tag]]
        areas = measure(corners)
        assert areas.sum() == pytest.approx(width * (tallness or np.pi * width / 4), rel=0.15)
        assert areas @ corners.mean(axis=1) / areas.sum() == pytest.approx(position, abs=width / 10)


def test_electrodes_of_full_height_read_as_in_a_plane_tank():
    plane = Electrodes.on_disc(1, 6, 0.5, first_angle=0, cells=48)
    angles = np.pi * np.arange(6) / 3
    positions = np.column_stack([np.cos(angles), np.sin(angles), np.full(6, 0.15)])
    deep = [
        Electrodes.on_prism(1, 0.3, positions, 0.5, electrode_height=0.3, cells=n) for n in (14, 28)
    ]
    protocol = Protocol.named("opposite", 6, driven=True)
    flat, *found = (
        lemopt.simulate_readings(Envelope(e.mesh, [0, 1]), [1, 1], e, protocol, 0.2, fitted=False)
        for e in (plane, *deep)
    )
    coarse, fine = np.linalg.norm(0.3 * np.array(found) - flat, axis=1) / np.linalg.norm(flat)
    assert fine < coarse / 2 < 0.02


def electrodes_of(folder, keys):
    (folder / "v.txt").touch()
    (folder / "case.toml").write_text(
        f'mesh.cells = 5\n[problem]\nkind = "electrodes"\ndata = "v.txt"\nwidth = 0.4\n{keys}'
    )
    with warnings.catch_warnings(action="error", category=Caveat):
        return case_electrodes(read_case(folder / "case.toml", kinds()))


CYLINDER = "radius = 1\nheight = 2\n"
RINGS = CYLINDER + "count = 4\nrings = [0.5, 1.5]\nfirst_angle = 0\n"
LOW, HIGH = 0.5, 1.5


@pytest.mark.parametrize(
    "keys, angles, heights",
    [
        ("", [0, 180, 0, 180], [LOW, LOW, HIGH, HIGH]),
        ('numbering = "by-column"', [0, 0, 180, 180], [LOW, HIGH, LOW, HIGH]),
        ('numbering = "square"', [0, 0, 180, 180], [LOW, HIGH, HIGH, LOW]),
        ('numbering = "zigzag"\ndirection = "clockwise"', [0, -90, 180, 90], [LOW, HIGH] * 2),
    ],
)
def test_rings_are_numbered_as_the_case_says(keys, angles, heights, tmp_path, monkeypatch):
    monkeypatch.setattr("lemopt.eit.tanks.FLAT", 0)  # these four may share a plane
    turns = np.radians(angles)
    expected = np.column_stack([np.cos(turns), np.sin(turns), heights])
    assert electrodes_of(tmp_path, RINGS + keys).centres() == pytest.approx(expected, abs=0.06)


def test_positions_come_from_a_table_and_the_outline_from_a_list(tmp_path):
    (tmp_path / "p.csv").write_text("z (cm),x,y\n50,1,0\n150,2,0.5\n100,0,1\n0,0.5,0.5")
    found = electrodes_of(tmp_path, f'height = 2\noutline = {ANGLE}\npositions = "p.csv"')
    expected = [[1, 0, 0.5], [2, 0.5, 1.5], [0, 1, 1], [0.5, 0.5, 0]]
    assert found.centres() == pytest.approx(np.array(expected), abs=0.06)


def test_one_ring_leaves_heights_unknown_but_an_array_on_the_bottom_does_not(tmp_path):
    with pytest.raises(Caveat, match="one ring, so the objects' heights are unknown"):
        electrodes_of(tmp_path, CYLINDER + "count = 4\nrings = 0.7")
    electrodes_of(tmp_path, CYLINDER + "positions = [[0.5, 0, 0], [0, 0.5, 0], [-0.5, 0, 0]]")


@pytest.mark.parametrize(
    "keys, message",
    [
        (CYLINDER + "count = 4", "rings: This key is missing"),
        ("radius = 1\ncount = 4\nrings = [1]", "height: This key is missing"),
        ("radius = 1\npositions = [[1, 0, 1], [0, 1, 1], [-1, 0, 1]]", "height: This key is"),
        (CYLINDER + "positions = [[1, 0], [0, 1], [-1, 0]]", "needs 3 entries"),
        (CYLINDER + "count = 5\nrings = [0.5, 1.5]", "do not fill 2 rings"),
        (CYLINDER + "count = 4\nrings = [-0.5, 0.5]", "stands from z = 0 to 2"),
        (CYLINDER + "count = 8\nrings = [0.9, 1.2]", "Electrodes 1 and 5 overlap"),
        (CYLINDER + "positions = [[1, 0, 1], [0, 10, 1], [-1, 0, 1]]", "2 is 9 from the tank's"),
    ],
)
def test_mistakes_are_named(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        electrodes_of(tmp_path, keys)


@pytest.mark.slow
def test_a_ball_is_placed_between_two_rings():
    angles = np.pi * np.arange(16) / 8
    positions = np.column_stack([np.cos(angles), np.sin(angles), [0.4, 1] * 8])
    fine, coarse = (Electrodes.on_prism(1, 1.4, positions, 0.15, cells=n) for n in (17, 12))
    truth = Envelope(fine.mesh, [0, ball(fine.mesh, (0.4, 0.2, 0.9), 0.25)])
    protocol = Protocol.named("adjacent", 16)
    data, reference = (
        lemopt.simulate_readings(truth, [1, sigma], fine, protocol, 0.02, noise=1e-3, seed=seed)
        for seed, sigma in enumerate((0.01, 1))
    )
    phases = reconstruct(data, reference, protocol, coarse)[1]
    size, x = phases.volumes()[1], fd.SpatialCoordinate(coarse.mesh)
    centre = [fd.assemble(phases.fractions[1] * x[axis] * fd.dx) / size for axis in range(3)]
    assert phases.volumes()[2] == 0 and size == pytest.approx(4 * np.pi / 3 * 0.25**3, rel=0.3)
    assert np.linalg.norm(np.subtract(centre, (0.4, 0.2, 0.9))) < 0.1
