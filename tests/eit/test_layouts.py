"""Protocols with readings left out, and the advice that a wrong protocol gets."""

import re
from ast import literal_eval

import numpy as np
import pytest

import lemopt
from lemopt import Electrodes, InputError, Protocol
from lemopt.case.reader import read_case
from lemopt.core.meshes import MeshArrays
from lemopt.core.simplices import Simplices
from lemopt.eit.instrument.calibration import unit_body
from lemopt.eit.model.solver import ElectrodeModel
from lemopt.eit.study import recordings
from lemopt.kinds import kinds

from helpers import unit_mesh
from tank_cases import tank


def rows(count, drive, sense, rotating=False, neighbours=0, once=False):
    """The a, b, m and n of each reading, as an instrument's loops would list them."""
    found, seen = [], set()
    for a in range(count):
        b = (a + drive) % count
        near = {(e + k) % count for e in (a, b) for k in range(-neighbours, neighbours + 1)}
        for m in np.roll(range(count), -a * rotating):
            n = (m + sense) % count
            pairs = frozenset([frozenset([a, b]), frozenset([m, n])])
            if not near & {m, n} and not (once and pairs in seen):
                found.append([a, b, m, n])
                seen.add(pairs)
    return Protocol.from_pairs(count, found)


def point_electrodes(count):
    steps = np.abs(np.arange(count) - np.arange(count)[:, None])
    return -np.log(np.sin(np.pi * np.maximum(steps, 0.1) / count))


@pytest.mark.parametrize(
    "name, ordering, stored, length",
    [
        ("adjacent", "standard", rows(16, 1, 1, once=True), 104),
        ("adjacent", "rotating", rows(16, 1, 1, rotating=True, neighbours=1), 176),
        ("opposite", "standard", rows(16, 8, 1, once=True), 96),
        ("skip-4", "standard", rows(32, 5, 5, neighbours=1), 736),
        ("skip-4", "rotating", rows(32, 5, 5, rotating=True, neighbours=2), 544),
        ("skip-4", "standard", rows(32, 5, 5, neighbours=1, once=True), 368),
    ],
)
def test_the_count_shows_which_readings_are_left_out(name, ordering, stored, length, tmp_path):
    count = stored.drives.shape[1]
    np.savetxt(tmp_path / "v.txt", np.outer([1, 2], stored.readings(point_electrodes(count))))
    named = Protocol.named(name, count, ordering=ordering)
    protocol, frames = lemopt.read_readings(tmp_path / "v.txt", count, protocol=named)
    assert frames.shape == (2, length)
    assert np.array_equal([protocol.drives, protocol.senses], [stored.drives, stored.senses])


@pytest.mark.parametrize("length", [104, 176, 207])
def test_a_file_that_is_cut_short_is_no_shorter_layout(length, tmp_path):
    named = Protocol.named("adjacent", 16)
    np.savetxt(tmp_path / "v.txt", named.readings(point_electrodes(16))[:length])
    with pytest.raises(InputError, match=f"{length} readings, but the protocol has 208"):
        lemopt.read_readings(tmp_path / "v.txt", 16, protocol=named)


def negated(protocol):
    return Protocol(protocol.drives, -protocol.senses)


SINGLE = Protocol.named("skip-2", 16, ordering="rotating", measure="single-ended", driven=True)


@pytest.mark.parametrize(
    "stored, keys",
    [
        (negated(rows(16, 5, 5)), {"protocol": "skip-4"}),
        (rows(16, 5, 1), {"protocol": "skip-4", "ordering": "pyeit"}),
        (negated(rows(16, 3, 3, rotating=True)), {"protocol": "adjacent"}),
        (rows(16, 3, 3, rotating=True), {"protocol": "adjacent", "sign": -1}),
        (rows(16, 4, 4, rotating=True, neighbours=1), {"protocol": "skip-3"}),
        (rows(16, 3, 3, once=True), {"protocol": "adjacent"}),
        (SINGLE, {"protocol": "skip-2"}),
    ],
)
def test_advice_works_when_it_is_followed(stored, keys, tmp_path):
    body = unit_body(ElectrodeModel(tank(32)))
    np.savetxt(tmp_path / "v.txt", stored.readings(body))

    def calibrated(keys):
        (tmp_path / "case.toml").write_text(
            '[problem]\nkind = "electrodes"\nradius = 1\ncount = 16\nwidth = 0.1\n'
            'data = "v.txt"\nreference = "v.txt"\n'
            + "\n".join(f"{key} = {value!r}" for key, value in keys.items())
        )
        settings = read_case(tmp_path / "case.toml", kinds())["problem"]
        protocol, frames, reference = recordings(settings, 16)
        return lemopt.ElectrodeFit(tank(32), protocol, frames[0], reference)

    with pytest.raises(InputError) as error:
        calibrated(keys)
    advice = {
        key: literal_eval(value)
        for key, value in re.findall(r"(\w+) = ('.*?'|-1)", str(error.value))
    }
    assert calibrated(keys | advice).background == pytest.approx(1, rel=0.01)


def test_an_inner_tag_is_no_electrode():
    arrays = MeshArrays.of(Simplices.of(unit_mesh(2, 4, regular=True)))
    middle = np.flatnonzero(np.isclose(arrays.points[:, 0], 0.5))
    arrays.facets[9] = middle[np.argsort(arrays.points[middle, 1])][None, 1:3]
    with pytest.raises(InputError, match="tag 9 lies inside the mesh, but electrodes must be on"):
        Electrodes(arrays.build(), [1, 2, 9])
