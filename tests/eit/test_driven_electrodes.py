"""Readings at driven electrodes are fitted if they are sound, and otherwise left out."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import lemopt
from lemopt import InputError, Protocol
from lemopt.case.reader import read_case
from lemopt.case.study import build_study
from lemopt.eit.fit.misfit import assessment_of
from lemopt.eit.model.protocol import at_driven_electrodes
from lemopt.eit.model.solver import ElectrodeModel
from lemopt.errors import Caveat
from lemopt.kinds import kinds

from commands import run_case
from helpers import ball, shared_data
from tank_cases import CASE, tank

pytestmark = pytest.mark.filterwarnings("error::lemopt.errors.Caveat")

ADJACENT = Protocol.named("adjacent", 16, driven=True)
OPPOSITE = Protocol.named("opposite", 16, driven=True)
SINGLE = Protocol.named("skip-2", 16, measure="single-ended", driven=True)
UNEVEN_CONTACTS = np.random.default_rng(0).lognormal(np.log(0.1), 0.5, 16)
GAINS = np.random.default_rng(1).lognormal(0, 0.2, (2, 16))


@cache
def resistance(sigma):
    mesh = tank(32).mesh
    disc = lemopt.Envelope.from_shapes(mesh, [ball(mesh, (0.4, 0.3), 0.25)])
    by_cell = 1 / (disc._stack.fractions @ [1, 1 / sigma])
    return ElectrodeModel(tank(32)).solve(by_cell, UNEVEN_CONTACTS)


def recording(protocol, sigma):
    noise = np.random.default_rng(round(100 * sigma)).normal(0, 3e-4, len(protocol))
    return protocol.readings(resistance(sigma)) * (1 + noise)


def empty_phases(problem):
    return lemopt.Envelope.from_shapes(problem.electrodes.mesh, [None, None])


def fitted(problem):
    """The readings that the problem fits."""
    return assessment_of(problem, empty_phases(problem)).readings[0]


def at_driven(protocol, readings, values):
    spoilt, driven = readings.copy(), at_driven_electrodes(protocol)
    spoilt[driven] = np.resize(values, driven.sum())
    return spoilt


def clipped(level):
    return lambda protocol, readings: np.clip(readings, -level, level)


def placeholders(protocol, readings):
    return at_driven(protocol, 43000 * readings, [26163, 161, -165])


def random_numbers(protocol, readings):
    return at_driven(protocol, readings, np.random.default_rng(0).normal(0, 5, 99))


FAULTS = {
    "placeholders": (ADJACENT, placeholders),
    "placeholders-in-magnitudes": (ADJACENT, lambda p, v: placeholders(p, np.abs(v))),
    "full-scale": (ADJACENT, lambda p, v: at_driven(p, v, [32.767])),
    "random": (OPPOSITE, random_numbers),
    "random-single-ended": (SINGLE, random_numbers),
    "clipped-low": (ADJACENT, clipped(0.15)),
    "clipped-high": (ADJACENT, clipped(1.3)),
    "clipped-single-ended": (SINGLE, clipped(1.1)),
    "clipped-complex": (SINGLE, lambda p, v: np.clip(v, -1.1, 1.1) * (1 - 0.05j)),
}


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("name", FAULTS)
def test_faulty_readings_give_the_fit_of_the_others_alone(name, absolute):
    protocol, spoil = FAULTS[name]
    recordings = [spoil(protocol, recording(protocol, s)) for s in (0.01, 1)[: 2 - absolute]]
    with pytest.warns(Caveat, match="driven electrodes are left out, because"):
        found = lemopt.ElectrodeFit(tank(32), protocol, *recordings)
    asked = lemopt.ElectrodeFit(tank(32), protocol, *recordings, driven=False)
    kept = ~at_driven_electrodes(protocol)
    alone = lemopt.ElectrodeFit(tank(32), protocol[kept], *(r[kept] for r in recordings))
    assert fitted(found) == pytest.approx(fitted(alone))
    assert fitted(asked) == pytest.approx(fitted(alone))
    phases = empty_phases(alone)
    assert found.value(phases) == pytest.approx(alone.value(phases), rel=0.02)


@pytest.mark.parametrize("protocol", [ADJACENT, OPPOSITE, SINGLE], ids=["adj", "opp", "single"])
@pytest.mark.parametrize("sigma", [0.01, 1.01, 100])
def test_sound_readings_are_kept(protocol, sigma):
    gains = GAINS[0, protocol.drives.argmax(axis=1)]
    if protocol is not SINGLE:
        gains = gains * GAINS[1, protocol.senses.argmax(axis=1)]
    data, reference = recording(protocol, sigma), recording(protocol, 1)
    for recordings in ([data], [data, reference], [gains * data, gains * reference]):
        assert len(fitted(lemopt.ElectrodeFit(tank(32), protocol, *recordings))) == 256


def test_a_later_frame_may_be_the_first_to_be_faulty():
    data, reference = recording(ADJACENT, 0.01), recording(ADJACENT, 1)
    problem = lemopt.ElectrodeFit(tank(32), ADJACENT, data, reference)
    with pytest.warns(Caveat, match="driven electrodes are left out"):
        later = problem.for_frame(random_numbers(ADJACENT, data))
    assert fitted(later) == pytest.approx(data[~at_driven_electrodes(ADJACENT)])
    assert fitted(later.for_frame(data)) == pytest.approx(data)


def test_a_wrong_ordering_is_named_despite_faulty_readings():
    rotating = Protocol.named("adjacent", 16, ordering="rotating", driven=True)
    with pytest.raises(InputError, match="ordering = 'rotating'"):
        lemopt.ElectrodeFit(tank(32), ADJACENT, placeholders(rotating, recording(rotating, 1)))


def test_patterns_that_drive_most_electrodes_keep_their_readings():
    protocol = Protocol.from_patterns(np.eye(16) - 1 / 16, np.eye(16))
    with pytest.warns(Caveat, match="cannot be left out"):
        problem = lemopt.ElectrodeFit(tank(32), protocol, recording(protocol, 1), driven=False)
    assert len(fitted(problem)) == 256


@pytest.fixture
def case(tmp_path):
    for name, sigmas in (("frames", (0.01, 100)), ("empty", (1,))):
        frames = [placeholders(ADJACENT, recording(ADJACENT, sigma)) for sigma in sigmas]
        np.savetxt(tmp_path / f"{name}.txt", frames)
    keys = 'protocol = "adjacent"\ndata = "frames.txt"\nreference = "empty.txt"'
    (tmp_path / "case.toml").write_text(CASE.replace("32", "24") + keys)
    return tmp_path / "case.toml"


def test_a_series_with_placeholders_shows_its_objects(case, tmp_path):
    (warning,) = run_case(case, tmp_path / "out")["warnings"]
    objects = np.loadtxt(tmp_path / "out" / "objects.csv", delimiter=",", skiprows=1)
    assert objects[:, :4] == pytest.approx(np.array([[0, 1, 0.4, 0.3], [1, 2, 0.4, 0.3]]), abs=0.04)
    assert "driven electrodes are left out" in warning


def test_the_case_key_leaves_them_out_and_an_earlier_run_keeps_them(case, tmp_path):
    np.savetxt(tmp_path / "frames.txt", recording(ADJACENT, 0.01))
    np.savetxt(tmp_path / "empty.txt", recording(ADJACENT, 1))
    asked = read_case(case, kinds(), ["problem.driven=false"])
    assert len(fitted(build_study(asked).problem)) == 208
    assert len(fitted(build_study(read_case(case, kinds())).problem)) == 256
    assert len(fitted(build_study(replace(asked, resumed=asked.identity())).problem)) == 256


def test_the_command_has_a_flag(tmp_path):
    (command,) = kinds()["electrodes"].commands
    command.add_arguments(parser := ArgumentParser())
    (tmp_path / "a.csv").touch()
    for flags, expected in (([], None), (["--no-driven"], False)):
        given = [str(tmp_path / "a.csv"), "--tank", "kit4", *flags]
        (case,) = command.cases(parser.parse_args(given, Namespace(out=tmp_path))).values()
        assert case["problem"]["driven"] is expected


def test_the_readings_of_a_real_tank_are_kept():
    on = lemopt.Electrodes.on_disc(0.14, 16, 0.025, clockwise=True, cells=32)
    (protocol, data), (_, reference) = (
        lemopt.read_readings(shared_data(f"kit4/datamat_{name}.mat"), 16) for name in ("4_4", "1_0")
    )
    assert len(fitted(lemopt.ElectrodeFit(on, protocol, data, reference))) == 16 * 79
