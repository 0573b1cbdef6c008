"""Layers that cover electrodes: their shares, their heights, and what is still refused."""

import csv
from functools import cache

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import ElectrodeFit, Envelope, Protocol

from commands import LEMOPT, launch, run_case
from helpers import ball
from tank_cases import ADJACENT, CASE, of_disc, reconstruct, tank

# The shapes of phases 1, 2, …, and their conductivities.
FLOWS = {
    "oil": (lambda x, y: [0.1 - y], [1e-3]),
    "tilted": (lambda x, y: [0.3 - 0.8 * y - 0.6 * x], [0.02]),
    "wavy": (lambda x, y: [0.3 + 0.12 * fd.sin(4 * x) - y], [0.05]),
    "bed": (lambda x, y: [y + 0.5, 0.4 - y], [0.3, 0.01]),
    "gas": (lambda x, y: [-0.2 - y, 0.35 - y], [0.05, 1e-3]),
    "brine": (lambda x, y: [y + 0.3], [300]),
    "film": (lambda x, y: [0.8 - fd.sqrt(x * x + y * y)], [0.2]),
    "core": (lambda x, y: [fd.sqrt(x * x + y * y) - 0.82], [0.01]),
    "bubble": (lambda x, y: [[0.5 - y, fd.sqrt((x - 0.3) ** 2 + (y + 0.3) ** 2) - 0.2]], [0.01]),
}


def arranged(name, mesh):
    return Envelope.from_shapes(mesh, FLOWS[name][0](*fd.SpatialCoordinate(mesh)))


@cache
def recordings(name, protocol=ADJACENT):
    truth, sigmas = arranged(name, tank(56).mesh), np.array([1, *FLOWS[name][1]])
    return [
        lemopt.simulate_readings(truth, each, tank(56), protocol, 0.02, noise=2e-3, seed=seed)
        for seed, each in enumerate([sigmas, sigmas**0])
    ]


def assert_right_shares(name, problem, phases):
    misses = np.abs(phases.volumes() - arranged(name, tank(56).mesh).volumes())
    errors = problem.volume_errors(phases)
    assert misses.max() < 0.02 * np.pi
    assert np.all(misses < 3 * errors) and errors.max() < 0.03 * np.pi


@pytest.mark.filterwarnings("ignore:The conductivity as a whole")
@pytest.mark.parametrize("name", FLOWS)
def test_each_listed_phase_gets_its_share(name):
    assert_right_shares(name, *reconstruct(*recordings(name), contrasts=FLOWS[name][1]))


def test_layers_that_touch_are_as_certain_as_their_phases():
    problem, phases = reconstruct(*recordings("gas"), contrasts=FLOWS["gas"][1])
    sizes = [errors.size for errors in problem.standard_errors(phases)]
    assert sizes == pytest.approx(problem.volume_errors(phases)[1:], rel=0.3)


def test_unlisted_layers_get_their_conductivities():
    problem, phases = reconstruct(*recordings("bed"))
    oil, bed = problem.objects(phases)
    assert [oil.size, bed.size] == pytest.approx([0.793, 0.614], abs=0.04)
    assert [oil.conductivity, bed.conductivity] == pytest.approx([0.01, 0.3], rel=0.2)
    assert problem.drift(phases) == pytest.approx(1, abs=0.01)


@pytest.mark.filterwarnings("ignore:An object of radius")
@pytest.mark.parametrize("fault", ["clipped", "missing", "dropped"])
def test_readings_through_covered_electrodes_need_not_be_whole(fault):
    data, reference = recordings("oil")
    limit = 2 * np.abs(reference).max()
    faulty = np.clip(data, -limit, limit)
    if fault == "missing":
        faulty[np.abs(data) > 5 * np.abs(reference)] = np.nan
    if fault == "dropped":
        uses = np.abs(ADJACENT.drives) + np.abs(ADJACENT.senses) > 1e-9
        faulty[uses[:, tank(32).centres()[:, 1] > 0.1].any(axis=1)] = np.nan
    assert_right_shares("oil", *reconstruct(faulty, reference, contrasts=[1e-3]))


@pytest.mark.parametrize("protocol", [Protocol.named("skip-2", 16), Protocol.named("opposite", 16)])
@pytest.mark.filterwarnings("ignore::lemopt.errors.Caveat")
def test_protocols_whose_readings_change_their_signs(protocol):
    fit = reconstruct(*recordings("bed", protocol), protocol, contrasts=[0.3, 0.01])
    assert_right_shares("bed", *fit)


def test_the_truth_has_a_smaller_misfit_than_its_neighbours():
    problem = ElectrodeFit(tank(32), ADJACENT, *recordings("bed"), contrasts=[0.3, 0.01])
    mesh, y = tank(32).mesh, fd.SpatialCoordinate(tank(32).mesh)[1]
    others = [[y + 0.5, None], [None, 0.4 - y], [y + 0.45, 0.4 - y], [y + 0.5, 0.45 - y]]
    least = min(problem.value(Envelope.from_shapes(mesh, shapes)) for shapes in others)
    assert problem.value(arranged("bed", mesh)) < least / 3


@pytest.mark.parametrize("by_tape", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_derivative_is_right_where_readings_are_compared_by_their_logarithms(by_tape):
    problem = ElectrodeFit(tank(16), ADJACENT, *recordings("wavy"), contrasts=[0.05])
    phases = arranged("tilted", tank(16).mesh)
    if by_tape:
        lemopt.check_derivative(problem, phases).assert_correct()
    by_jacobian = lemopt.LeastSquares.fraction_derivative(problem, phases)
    tolerance = 1e-6 * np.abs(by_jacobian).max()
    assert by_jacobian == pytest.approx(problem.fraction_derivative(phases), abs=tolerance)


@pytest.mark.filterwarnings("ignore:With no reference")
def test_layers_need_no_reference():
    problem, phases = reconstruct(recordings("bed")[0] / 4, None, contrasts=[0.3, 0.01])
    assert phases.volumes() / np.pi == pytest.approx([0.552, 0.195, 0.252], abs=0.02)
    assert problem.conductivities(phases)[0] == pytest.approx(4, rel=0.05)
    assert problem.drift(phases) == 1


def test_data_that_no_layers_explain_are_still_refused():
    data, reference = recordings("oil")
    with pytest.raises(lemopt.InputError, match="same protocol, ordering"):
        ElectrodeFit(tank(32), ADJACENT, np.random.default_rng(0).permutation(data), reference)
    with pytest.raises(lemopt.InputError, match="different units"):
        ElectrodeFit(tank(32), ADJACENT, 1e3 * recordings("wavy")[0], reference, contrasts=[0.05])


@pytest.mark.filterwarnings("ignore::lemopt.errors.Caveat")
def test_a_drift_may_be_large_or_turned_off():
    problem, phases = reconstruct(of_disc(0.01) / 3, of_disc(1))
    assert problem.drift(phases) == pytest.approx(3, rel=0.01)
    assert phases.volumes()[1:] == pytest.approx([np.pi / 16, 0], abs=0.03)
    steady = ElectrodeFit(tank(32), ADJACENT, of_disc(0.01) / 1.05, of_disc(1), drift=False)
    assert steady.drift(phases) == 1 and steady.misfit(phases) > 0.03


def written_case(folder, frames, reference, keys=""):
    np.save(folder / "data.npy", frames)
    np.save(folder / "water.npy", reference)
    files = 'protocol = "adjacent"\ndata = "data.npy"\nreference = "water.npy"\n'
    (folder / "case.toml").write_text(CASE + files + keys)
    return folder / "case.toml"


def table_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_series_lists_shares_and_heights_and_outlives_bad_frames(tmp_path):
    y, levels = fd.SpatialCoordinate(tank(56).mesh)[1], [0.5, 0.44, 0.35]
    good = [
        lemopt.simulate_readings(
            Envelope.from_shapes(tank(56).mesh, [y + 0.5, fd.Constant(level) - y]),
            [1, 0.3, 0.01],
            tank(56),
            ADJACENT,
            0.02,
            noise=2e-3,
        )
        for level in levels
    ]
    single = np.where(np.arange(208) == 7, 1, np.nan)
    frames = [single, good[0], good[1], np.random.default_rng(0).permutation(good[1]), good[2]]
    case = written_case(tmp_path, frames, recordings("bed")[1], "drift = false")
    summary = run_case(case, tmp_path / "out")
    assert "left out, in 2 of 5 frames, first in 0, 3" in summary["warnings"][0]
    assert [frame["drift"] for frame in summary["frames"]] == [1, 1, 1]
    rows = table_of(tmp_path / "out" / "phases.csv")
    water, resistive = rows[::3], rows[1::3]
    assert [row["frame"] for row in water] == ["1", "2", "4"]
    for level, own, other in zip(levels, water, resistive):
        share = (level * np.sqrt(1 - level**2) + np.arcsin(level) + np.pi / 6 + 3**0.5 / 4) / np.pi
        assert abs(float(own["share"]) - share) < min(3 * float(own["share_error"]), 0.02)
        heights = [float(h) for h in (own["bottom"], own["top"], other["bottom"], other["top_2"])]
        assert heights == pytest.approx([-0.5, level, level, -0.5], abs=0.02)
    assert (tmp_path / "out" / "shares.png").exists()


def test_an_island_has_a_share_and_no_height(tmp_path):
    run_case(written_case(tmp_path, of_disc(0.01), of_disc(1)), tmp_path / "out")
    water, rod, _ = table_of(tmp_path / "out" / "phases.csv")
    assert float(rod["share"]) == pytest.approx(1 / 16, abs=2 * float(rod["share_error"]))
    assert water["top"] == rod["top"] == ""


@pytest.mark.filterwarnings("ignore::lemopt.errors.Caveat")
@pytest.mark.parametrize("kept", [5, 13, 26])
def test_the_errors_of_a_frame_with_few_readings_cover_the_truth(kept):
    data = np.where(np.arange(208) < kept, of_disc(0.01, centre=(0.2, -0.3)), np.nan)
    problem, phases = reconstruct(data, of_disc(1))
    assert ("independent readings" in str(problem.result_warnings(phases))) == (kept < 16)
    assert len(problem.objects(phases)) == 1 or kept == 5
    for found, errors in zip(problem.objects(phases), problem.standard_errors(phases)):
        assert np.all(np.abs(np.subtract(found.centre, (0.2, -0.3))) < 3 * np.array(errors.centre))


@pytest.mark.filterwarnings("ignore::lemopt.errors.Caveat")
def test_a_front_that_passes_one_ring_of_a_deep_column_is_no_core():
    # In deep water the readings fall off faster than in a plane, and less so under a front.
    plane = [np.abs(of_disc(1, seed=seed)) for seed in (0, 1)]
    data, reference = 0.2 * plane[0] ** 1.25, plane[1] ** 1.4
    problem, phases = reconstruct(data * np.sign(of_disc(1)), reference * np.sign(of_disc(1)))
    assert "may be a front" in str(problem.result_warnings(phases))
    assert not problem.objects(phases)


@pytest.mark.slow
def test_two_ranks_find_the_same_layers(tmp_path):
    case = written_case(tmp_path, *recordings("bed"))
    run_case(case, tmp_path / "1")
    assert launch([*LEMOPT, "run", case, "--out", tmp_path / "2"], ranks=2).returncode == 0
    one, two = (table_of(tmp_path / name / "phases.csv")[0] for name in "12")
    for key in ("share", "bottom", "top"):
        assert float(two[key]) == pytest.approx(float(one[key]), abs=0.005)


def test_with_no_reference_a_series_keeps_the_frames_that_lack_its_first_layer(tmp_path):
    layered, water = recordings("oil")
    noise = np.random.default_rng(0).normal(size=208)
    case = written_case(tmp_path, [noise, layered, water, noise], water)
    case.write_text(case.read_text().replace('reference = "water.npy"', ""))
    assert [frame["frame"] for frame in run_case(case, tmp_path / "out")["frames"]] == [1, 2]
    rows = table_of(tmp_path / "out" / "phases.csv")
    assert [float(row["share"]) for row in rows[1::3]] == pytest.approx([0.436, 0], abs=0.02)
    assert rows[4]["share_error"] == "" and len(np.load(tmp_path / "out" / "smooth.npy")) == 4


def test_rods_in_a_deep_tank_are_not_taken_for_a_broad_core():
    mesh, places = tank(56).mesh, [[(0, 0.6), (0.6, 0)], [(0, -0.6), (-0.6, 0)]]
    rods = Envelope.from_shapes(mesh, [[ball(mesh, at, 0.17) for at in pair] for pair in places])
    plane = [
        lemopt.simulate_readings(rods, sigmas, tank(56), ADJACENT, 0.02, noise=1e-3, seed=seed)
        for seed, sigmas in enumerate([[1, 0.01, 100], [1, 1, 1]])
    ]
    falloff = np.abs(plane[1]) ** 0.4
    problem, phases = reconstruct(falloff * plane[0], falloff * plane[1])
    assert [found.phase for found in problem.objects(phases)] == [1, 1, 2, 2]
