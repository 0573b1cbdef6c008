"""Recordings as real instruments spoil them, and what is said about the result."""

import json
import shutil

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Electrodes, InputError, Protocol
from lemopt.core.simplices import Simplices
from lemopt.eit.fit.misfit import assessment_of
from lemopt.eit.fit.roundness import compactness
from lemopt.eit.model.solver import ElectrodeModel
from lemopt.errors import Caveat

from commands import run_case
from helpers import FIXTURES, applied, ball, shared_data
from tank_cases import ADJACENT, discs_in, of_disc, reconstruct, tank

RANDOM = np.random.default_rng(0)
DRIVEN = Protocol.named("adjacent", 16, driven=True)
SINGLE = Protocol.named("adjacent", 16, measure="single-ended", driven=True)
TURNS = np.outer(np.arange(16) * np.pi / 8, np.arange(1, 9))
TRIGONOMETRIC = Protocol.from_patterns(np.hstack([np.cos(TURNS), np.sin(TURNS[:, :7])]), np.eye(16))
GAINS = RANDOM.lognormal(0, 0.3, (2, 16))


def true_phases(centre=(0.4, 0.3)):
    mesh = tank(32).mesh
    return lemopt.Envelope.from_shapes(mesh, [ball(mesh, centre, 0.25), None])


def with_gains(readings, protocol):
    return readings * GAINS[0, protocol.drives.argmax(1)] * GAINS[1, protocol.senses.argmax(1)]


def with_grounds(readings, protocol):
    return readings + np.repeat(RANDOM.normal(size=len(readings) // 16), 16)


@pytest.mark.parametrize(
    "protocol, spoil, tolerance",
    [
        (ADJACENT, with_gains, 0.25),
        (ADJACENT, lambda v, _: v + 0.004 * np.cos(3.0 * ADJACENT.senses.argmax(1)), 0.05),
        (ADJACENT, lambda v, _: np.abs(v), 0.01),
        (Protocol.named("opposite", 16), lambda v, _: np.abs(v), 0.01),
        (ADJACENT, lambda v, _: v * (1 - 0.05j), 0.01),
        (DRIVEN, lambda v, p: v * (np.abs(p.drives * p.senses).sum(axis=1) == 0), 0.01),
        (SINGLE, with_grounds, 0.01),
        (TRIGONOMETRIC, with_grounds, 0.02),
        (TRIGONOMETRIC, lambda v, _: v * np.repeat(GAINS[0, :15] ** 0.3, 16), 0.2),
    ],
    ids=[
        "gains",
        "offsets",
        "magnitudes",
        "opposite",
        "complex",
        "zeros",
        "grounds",
        "trig",
        "trig-gains",
    ],
)
def test_the_true_disc_explains_a_spoilt_recording(protocol, spoil, tolerance):
    data, reference = (spoil(of_disc(s, protocol, noise=0), protocol) for s in (0.01, 1))
    problem = lemopt.ElectrodeFit(tank(32), protocol, data, reference, contrasts=[0.01, 100])
    assert problem.explained(true_phases()) > 0.995
    assert problem.background == pytest.approx(1, rel=tolerance)


def test_magnitudes_whose_sign_is_open_are_left_out_or_refused():
    def fit(count):
        crossed, on = Protocol.named("opposite", count, measure="opposite"), tank(32, count)
        lemopt.ElectrodeFit(on, crossed, *(np.abs(of_disc(s, crossed, on=on)) for s in (0.01, 1)))

    with pytest.warns(Caveat, match="32 of them could have either sign"):
        fit(16)
    with pytest.raises(InputError, match="signs cannot be recovered"):
        fit(8)


def test_a_lagging_instrument_and_a_dead_channel_are_named():
    alive = ADJACENT.senses.argmax(axis=1) != 5
    data, reference = (of_disc(s) * np.exp(1.4j) * (alive + 1e-4) for s in (0.01, 1))
    with pytest.warns(Caveat) as caught:
        problem = lemopt.ElectrodeFit(tank(32), ADJACENT, data, reference)
    assert "phase of 80°" in str(caught[0].message) and "dead channel" in str(caught[1].message)
    assert problem.explained(true_phases()) > 0.98


@pytest.mark.parametrize("sigma", [0.5, 3])
def test_a_mild_object_is_one_disc_of_its_own_conductivity(sigma):
    recordings = (of_disc(s, radius=0.3, noise=1e-4) for s in (sigma, 1))
    ((phase, *place, found),) = discs_in(*reconstruct(*recordings))
    assert phase == 1 + (sigma > 1) and place == pytest.approx([0.4, 0.3, 0.3], abs=0.03)
    assert found == pytest.approx(sigma, rel=0.2)


@pytest.mark.parametrize("noise, count", [(1e-4, 1), (2e-2, 0)])
def test_the_noise_decides_whether_a_small_disc_counts(noise, count):
    recordings = (of_disc(s, centre=(0, 0), radius=0.08, noise=noise) for s in (0.01, 1))
    assert len(discs_in(*reconstruct(*recordings))) == count


def test_a_ball_in_a_deep_tank_is_one_object_in_its_place():
    """Point electrodes on a cylinder read about as on the surface of a half space."""
    places = np.column_stack([tank(32).centres(), np.zeros(16)])
    offsets = places - [0, 0.5, 0]
    fields = offsets / np.linalg.norm(offsets, axis=1, keepdims=True) ** 3
    empty = 1 / (np.linalg.norm(places[:, None] - places, axis=2) + 0.05 * np.eye(16))
    data, reference = (ADJACENT.readings(empty + c * fields @ fields.T) for c in (0.004, 0))
    ((phase, x, y, *_),) = discs_in(*reconstruct(data, reference))
    assert phase == 1 and np.hypot(x, y - 0.5) < 0.15


def test_the_short_jacobian_has_the_full_ones_hessian():
    problem = lemopt.ElectrodeFit(tank(32), DRIVEN, of_disc(0.4, DRIVEN), of_disc(1, DRIVEN))
    phases, cells = true_phases(), np.arange(0, 900, 30)
    changes = np.tile([-1.0, 1, 0], (len(cells), 1))
    short, full = (
        problem.fraction_jacobian(phases)(cells, changes),
        problem.jacobian(phases, cells, changes),
    )
    assert short.shape[1] < full.shape[1] / 2
    assert short @ short.T == pytest.approx(full @ full.T, abs=1e-8 * (full**2).sum())


def test_the_shape_prior_does_not_charge_a_disc_and_has_the_right_derivative():
    mesh, prior = tank(32).mesh, compactness(3)
    x, y = fd.SpatialCoordinate(mesh)
    for radius in (0.2, 0.5):
        disc = lemopt.Envelope.from_shapes(mesh, [ball(mesh, (0.1, 0), radius), None])
        assert 0 <= prior.value(disc) < 0.02 * lemopt.Perimeter().value(disc)
    bars = lemopt.Envelope.from_shapes(mesh, [x**2 + 9 * y**2 - 0.3, ball(mesh, (0, 0.6), 0.2)])
    assert prior.value(bars) > 0.3 * lemopt.Perimeter().value(bars)
    velocity = fd.as_vector([y * x, y + x * x])
    behind, ahead = (prior.value(bars.transported(velocity, t)) for t in (-1e-5, 1e-5))
    slope = applied(prior.cut_cell_derivative(bars), velocity)
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


def test_dropped_electrodes_leave_a_blind_side_and_a_warning():
    def seen(kept):
        data = np.where(kept, of_disc(0.01, noise=0.005), np.nan)
        problem = lemopt.ElectrodeFit(tank(32), ADJACENT, data, of_disc(1, noise=0.005))
        assessment = assessment_of(problem, true_phases())
        return assessment.visibility, assessment.doubts()

    on_the_left = (np.abs(ADJACENT.drives) + np.abs(ADJACENT.senses))[:, 1:8].any(axis=1)
    (whole, none), (half, (warning,)) = seen(True), seen(~on_the_left)
    assert not none and whole.share(0.2) == 0 and "would not be detected" in warning
    assert half.places[half.hidden > 0.2, 0].max() < 0.2


@pytest.mark.parametrize(
    "protocol, centre, absolute, message",
    [
        (Protocol.named("opposite", 16, measure="opposite"), (0.4, 0.3), False, "cannot tell"),
        (ADJACENT, (-0.4, 0.3), False, "fit is poor"),
        (ADJACENT, (0.4, 0.3), True, "cannot be trusted"),
    ],
)
def test_reasons_for_doubt_are_given(protocol, centre, absolute, message):
    reference = None if absolute else of_disc(1, protocol)
    problem = lemopt.ElectrodeFit(tank(32), protocol, of_disc(0.01, protocol), reference)
    assert message in " ".join(problem.result_warnings(true_phases(centre)))


def on_circle(degrees, radii=(1, 1)):
    return np.column_stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]) * radii


def test_a_round_outline_reads_like_the_disc():
    positions = on_circle(90 + 22.5 * np.arange(16))
    electrodes = Electrodes.on_outline(None, positions, np.pi / 16, cells=56)
    assert of_disc(0.1, noise=0, on=electrodes) == pytest.approx(of_disc(0.1, noise=0), rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_any_polygon_is_meshed_whole_with_its_electrodes_in_order(seed):
    random = np.random.default_rng(seed)
    angles = (np.arange(9) + random.uniform(0, 0.6, 9)) * 40 * (-1) ** seed
    corners = 7 + on_circle(angles) * random.uniform(0.6, 1.4, (9, 1))
    middles = random.permutation((corners + np.roll(corners, 1, axis=0)) / 2)
    electrodes = Electrodes.on_outline(corners, middles, 0.1, cells=24)
    (x, y), grid = corners.T, Simplices.of(electrodes.mesh)
    assert grid.volume == pytest.approx(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2, rel=1e-4)
    assert electrodes.centres() == pytest.approx(middles, abs=1e-9)
    assert ElectrodeModel(electrodes).areas == pytest.approx(0.1)


@pytest.mark.parametrize(
    "outline, positions, message",
    [
        ([[0, 0], [2, 1], [2, 0], [0, 2]], [[0, 1], [2, 0.5], [1, 1]], "crosses itself"),
        (on_circle(range(0, 360, 10)), on_circle([0, 120, 240], (100, 100)), "same unit"),
        (on_circle(range(0, 360, 10)), on_circle([0, 3, 240]), "1 and 2 overlap"),
    ],
)
def test_outlines_that_cannot_be_are_named(outline, positions, message):
    with pytest.raises(InputError, match=message):
        Electrodes.on_outline(outline, positions, 0.1)


def test_a_chest_with_uneven_electrodes_needs_no_mesher(tmp_path):
    outline, angles = on_circle(np.arange(0, 360, 3), (1.3, 0.9)), np.linspace(115, 425, 16)
    rays = on_circle(angles)
    positions = rays / np.linalg.norm(rays / [1.3, 0.9], axis=1, keepdims=True)
    chest = Electrodes.on_outline(outline, positions, 0.1, cells=48)
    for name, sigma in (("data", 100), ("empty", 1)):
        np.save(tmp_path / name, of_disc(sigma, on=chest))
    np.savetxt(tmp_path / "chest.csv", 100 * outline, delimiter=",", header="x (cm),y (cm)")
    (tmp_path / "case.toml").write_text(
        f'[mesh]\ncells = 28\n[problem]\nkind = "electrodes"\noutline = "chest.csv"\nwidth = 0.1\n'
        f'angles = {angles.tolist()}\nprotocol = "adjacent"\ndata = "data.npy"\n'
        'reference = "empty.npy"'
    )
    summary = run_case(tmp_path / "case.toml", tmp_path / "out")
    (row,) = np.loadtxt(tmp_path / "out" / "objects.csv", delimiter=",", skiprows=1, ndmin=2)
    assert row[:5] == pytest.approx([0, 2, 0.4, 0.3, np.pi / 16], abs=0.03)
    image, labels = (np.load(tmp_path / "out" / f"{name}.npy") for name in ("image", "labels"))
    assert labels.flat[np.nanargmax(image)] == 2 and not summary["warnings"]
    assert np.nanmedian(image) == pytest.approx(1, rel=0.05)


def test_electrodes_that_are_elsewhere_than_said_give_a_warning():
    belt = Electrodes.on_outline(None, on_circle(np.linspace(130, 410, 16)), np.pi / 16, cells=32)
    with pytest.warns(Caveat, match="electrodes' places"):
        lemopt.ElectrodeFit(tank(32), ADJACENT, of_disc(0.01, on=belt), of_disc(1, on=belt))


def test_a_tank_run_of_format_1_resumes(tmp_path):
    shutil.copy(FIXTURES / "checkpoint-1-tank.h5", tmp_path / "checkpoint.h5")
    summary = run_case(FIXTURES / "checkpoint-1-tank.toml", tmp_path, flags=["--resume"])
    assert summary["objects"] == [1, 0] and summary["explained_percent"] > 99
    assert summary["iterations"] > 1 and "earlier release" in summary["warnings"][0]


def test_golf_balls_in_ottawas_pail(tmp_path, capsys):
    path = json.dumps(str(shared_data("ottawa/phantom_16elec_1planeA.mat")))
    (tmp_path / "case.toml").write_text(
        '[problem]\nkind = "electrodes"\nradius = 15\ncount = 16\nwidth = 1\nfirst_angle = 0\n'
        f'protocol = "adjacent"\ndata = {{ file = {path}, variable = "vvAvg3" }}\n'
        f'reference = {{ file = {path}, variable = "vvRef" }}'
    )
    assert run_case(tmp_path / "case.toml", tmp_path)["objects"] == [2, 0]
    assert "much deeper than its electrodes" in capsys.readouterr().out
    places = np.loadtxt(tmp_path / "objects.csv", delimiter=",", skiprows=1)[:, 2:4]
    assert np.array(sorted(places.tolist())) == pytest.approx(np.array([[-7, 0], [0, 7]]), abs=3)
