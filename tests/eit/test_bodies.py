"""Faint changes, references that are not empty, and what the outputs say about them."""

import csv
from functools import cache

import numpy as np
import pytest

import lemopt
from lemopt import Electrodes, InputError
from lemopt.core.simplices import Simplices
from lemopt.eit.fit.misfit import assessment_of, relaxed_image
from lemopt.eit.instrument.effects import fit_effects
from lemopt.eit.instrument.sensitivity import by_movements
from lemopt.eit.model.solver import ElectrodeModel
from lemopt.errors import Caveat

from commands import run_case
from helpers import ball, shared_data
from tank_cases import ADJACENT, CASE, discs_in, reconstruct, tank

LUNGS = [(-0.45, 0, 0.28, 0.55), (0.45, 0, 0.28, 0.55)]
LUNG_AREA = np.pi * 0.28 * 0.55
ROD, PIPE = (0.5, 0.3, 0.15, 0.15, 0.01), (0, 0, 0.3, 0.3, 0.01)


@cache
def fine_model():
    return ElectrodeModel(tank(80))


def recorded(ellipses=(), seed=0, noise=3e-4, field=lambda x, y: 1 + 0 * x, model=None):
    """Each ellipse is a centre, two semi-axes and a conductivity."""
    model = model or fine_model()
    x, y = model.grid.cell_means(model.grid.points).T
    sigma = field(x, y)
    for centre_x, centre_y, width, height, value in ellipses:
        sigma[np.hypot((x - centre_x) / width, (y - centre_y) / height) < 1] = value
    readings = ADJACENT.readings(model.solve(sigma, np.full(16, 0.02)))
    return readings * (1 + noise * np.random.default_rng(seed).normal(size=len(readings)))


def lungs(sigma):
    return [(*lung, sigma) for lung in LUNGS]


def case_with(folder, data, reference, phases="", keys=""):
    np.save(folder / "data.npy", data)
    np.save(folder / "reference.npy", reference)
    files = 'protocol = "adjacent"\ndata = "data.npy"\nreference = "reference.npy"\n'
    (folder / "case.toml").write_text(phases + CASE + files + keys)
    return folder / "case.toml"


def objects_of(folder):
    with (folder / "objects.csv").open() as file:
        rows = list(csv.DictReader(file))
    return np.array([[float(row[key]) for key in ("phase", "x", "y", "size")] for row in rows])


def test_lungs_of_three_percent_have_their_size_and_a_clean_image():
    problem, phases = reconstruct(recorded(lungs(0.97)), recorded(seed=1))
    found = problem.objects(phases)
    assert [each.size for each in found] == pytest.approx([LUNG_AREA] * 2, rel=0.2)
    assert [each.conductivity for each in found] == pytest.approx([0.97] * 2, abs=0.01)
    image = relaxed_image(problem)
    x, y = image.grid.points.T
    truth = np.hypot((np.abs(x) - 0.45) / 0.28, y / 0.55) < 1
    assert np.corrcoef(-image.logs, truth)[0, 1] > 0.8


def test_a_faint_region_and_a_strong_rod_of_one_class_keep_their_conductivities():
    data = recorded([(-0.35, 0, 0.4, 0.4, 0.95), (0.55, 0.2, 0.12, 0.12, 0.01)])
    region, rod = discs_in(*reconstruct(data, recorded(seed=1)))
    assert region == pytest.approx([1, -0.35, 0, 0.4, 0.95], abs=0.04)
    assert rod[:4] == pytest.approx([1, 0.55, 0.2, 0.12], abs=0.03) and rod[4] < 0.3


def test_the_derivative_allows_for_each_objects_conductivity_and_for_a_structure():
    mesh = tank(16).mesh
    data = recorded([(-0.4, 0, 0.3, 0.3, 0.7), (0.4, 0.1, 0.3, 0.3, 0.3)], noise=0.003)
    structure = 1 + 0.1 * ball(mesh, (0, 0.5), 0.5)
    problem = lemopt.ElectrodeFit(tank(16), ADJACENT, data, recorded(seed=1), structure=structure)
    discs = [ball(mesh, (-0.43, 0.02), 0.33), ball(mesh, (0.45, 0.13), 0.27)]
    phases = lemopt.Envelope.from_shapes(mesh, [discs, None])
    assert len({each.conductivity for each in problem.objects(phases)}) == 2
    velocity = np.array([0.3, 1.0]) * (1 + Simplices.of(mesh).points[:, :1])
    velocity = Simplices.of(mesh).function(velocity)
    behind, ahead = (problem.value(phases.transported(velocity, t)) for t in (-1e-5, 1e-5))
    slope = np.sum(problem.cut_cell_derivative(phases).dat.data_ro * velocity.dat.data_ro)
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-3)


def test_a_moved_rod_is_no_conductor_and_one_that_stays_is_not_listed():
    staying, before = (0, -0.55, 0.15, 0.15, 0.01), (-0.45, 0.2, 0.15, 0.15, 0.01)
    with pytest.warns(Caveat) as caught:
        problem, phases = reconstruct(recorded([staying, ROD]), recorded([staying, before], seed=1))
    (rod,) = discs_in(problem, phases)
    assert rod[:4] == pytest.approx([1, 0.5, 0.3, 0.15], abs=0.03)
    said = " ".join(str(warning.message) for warning in caught)
    assert "not empty" in said and "has moved" in said and "tank" not in said
    assert assessment_of(problem, phases).vacated == [pytest.approx([-0.45, 0.2], abs=0.05)]


def test_a_weak_object_that_has_left_the_reference_is_not_passed_off_as_its_opposite():
    with pytest.warns(Caveat, match=r"weak object near \(-0.4\d?, "):
        reconstruct(recorded(), recorded([(-0.4, 0, 0.3, 0.3, 0.9)], seed=1))


@pytest.mark.filterwarnings("ignore:The reference is not empty")
def test_a_breath_is_found_in_a_chest_whose_outline_and_electrodes_are_not_as_said():
    turns = np.radians(90 + 22.5 * np.arange(16) + np.random.default_rng(0).normal(0, 2.5, 16))
    positions = np.column_stack([np.cos(turns), 0.85 * np.sin(turns)])
    chest = ElectrodeModel(Electrodes.on_outline(None, positions, np.pi / 16, cells=56))
    inhaled, exhaled = (recorded(lungs(s), seed, model=chest) for seed, s in enumerate((0.45, 0.5)))
    found = sorted(discs_in(*reconstruct(inhaled, exhaled)).tolist())
    assert np.array(found)[:, :4] == pytest.approx(
        np.array([[1, -0.45, 0, 0.39], [1, 0.45, 0, 0.39]]), abs=0.12
    )


PHASES = """phases = [{ conductivity = 1 }, { conductivity = 0.01, frozen = "hypot(x, y) - 0.3" },
    { conductivity = 0.01 }]\n"""


@pytest.mark.parametrize(
    "phases, keys, counts",
    [
        ("", 'structure = "where(hypot(x, y) < 0.3, 0.01, 1)"', [1, 0]),
        (PHASES, "", [1, 1]),
    ],
    ids=["key", "frozen"],
)
def test_a_known_structure_is_no_change(phases, keys, counts, tmp_path):
    case = case_with(tmp_path, recorded([PIPE, ROD]), recorded([PIPE], seed=1), phases, keys)
    summary = run_case(case, tmp_path / "out")
    assert summary["objects"] == counts and summary["explained_percent"] > 98
    assert not summary["warnings"] and summary["empty_reference"]
    assert objects_of(tmp_path / "out")[-1, 1:] == pytest.approx([0.5, 0.3, 0.07], abs=0.03)


@pytest.mark.parametrize(
    "structure, message", [(-1.0, "positive"), ([1, 2], "positive"), ({3: None}, "phases 1 to 2")]
)
def test_a_structure_that_cannot_be_is_refused(structure, message):
    with pytest.raises(InputError, match=message):
        lemopt.ElectrodeFit(tank(16), ADJACENT, recorded(), recorded(), structure=structure)


def test_the_outputs_show_the_drift_the_readings_and_the_smooth_image(tmp_path):
    data, reference = recorded([ROD]) / 1.05, recorded(seed=1)
    summary = run_case(case_with(tmp_path, data, reference), tmp_path / "out")
    assert summary["drift"] == pytest.approx(1.05, abs=0.005) and not summary["warnings"]
    table = np.genfromtxt(tmp_path / "out" / "readings.csv", delimiter=",", names=True)
    assert [table[0][name] for name in "abmn"] == [1, 2, 3, 4]
    assert table["measured"] == pytest.approx(data) and table["reference"] == pytest.approx(
        reference
    )
    assert table["fitted"] == pytest.approx(data, rel=0.02)
    (image,) = np.load(tmp_path / "out" / "smooth.npy")
    row, column = np.unravel_index(np.nanargmin(image), image.shape)
    assert [(column + 0.5) / 32 - 1, 1 - (row + 0.5) / 32] == pytest.approx([0.5, 0.3], abs=0.1)


def test_a_readings_csv_of_the_users_is_neither_replaced_nor_removed(tmp_path):
    case, own = case_with(tmp_path, recorded([ROD]), recorded(seed=1)), tmp_path / "readings.csv"
    own.write_text("1.5\n2.5\n")
    run_case(case, tmp_path)
    run_case(case, tmp_path, flags=["--overwrite"])
    assert own.read_text() == "1.5\n2.5\n"
    assert len((tmp_path / "fitted-readings.csv").read_text().splitlines()) == 1 + len(ADJACENT)


def doubts_about(data, resistive=None, conductive=None):
    problem = lemopt.ElectrodeFit(tank(32), ADJACENT, data, recorded(seed=1))
    phases = lemopt.Envelope.from_shapes(tank(32).mesh, [resistive, conductive])
    return " ".join(problem.result_warnings(phases))


def test_a_layer_specks_and_a_change_with_no_edges_are_warned_of():
    mesh = tank(32).mesh
    layer = recorded(field=lambda x, y: np.where(np.hypot(x, y) > 0.85, 0.7, 1))
    assert "layer at the wall" in doubts_about(layer, conductive=ball(mesh, (0, 0), 0.85))
    assert "layer at the wall" in doubts_about(layer)
    assert doubts_about(recorded() * 1.1) == ""
    specks = [ball(mesh, (x, y), 0.06) for x in (-0.45, 0.45) for y in (-0.25, 0.25)]
    assert "4 of the objects are tiny" in doubts_about(recorded(lungs(0.9)), specks)
    ramp, sides = recorded(field=lambda x, y: 1 + 0.1 * x), [(-0.5, 0), (0.5, 0)]
    assert "smooth image" in doubts_about(ramp, *(ball(mesh, side, 0.3) for side in sides))


@pytest.mark.filterwarnings("ignore:The reference is not empty")
def test_a_run_of_format_2_keeps_one_contrast_for_each_class_at_every_resume():
    mesh, state = tank(16).mesh, np.log([0.1, 10])
    data = recorded([(-0.4, 0, 0.3, 0.3, 0.7), ROD])
    discs = [ball(mesh, (-0.4, 0), 0.3), ball(mesh, ROD[:2], 0.15)]
    phases = lemopt.Envelope.from_shapes(mesh, [discs, None])
    for _ in range(2):
        problem = lemopt.ElectrodeFit(tank(16), ADJACENT, data, recorded(seed=1))
        problem.restore_checkpoint_state(state)
        first, second = problem.objects(phases)
        assert first.conductivity == second.conductivity
        state = problem.checkpoint_state()


def test_the_effect_of_moving_an_electrode_is_that_on_a_moved_mesh():
    def readings(shift):
        electrodes = Electrodes.on_disc(1, 16, np.pi / 16, cells=40)
        turn = shift * (np.arange(16) == 0)
        angles = np.pi / 2 + np.pi / 8 * np.arange(16) + turn
        positions = np.column_stack([np.cos(angles), np.sin(angles)])
        model = ElectrodeModel(Electrodes.on_outline(None, positions, np.pi / 16, cells=40))
        return model, electrodes, ADJACENT.readings(model.solve(1.0, np.full(16, 0.02)))

    model, electrodes, _ = readings(0)
    along_x = by_movements(model, ADJACENT, np.ones(len(model.grid.cells)), electrodes.centres())[0]
    change = (readings(-0.02)[2] - readings(0.02)[2]) / 0.04
    assert np.linalg.norm(along_x - change) < 0.15 * np.linalg.norm(change)


def test_random_effects_go_to_the_family_that_caused_them():
    random = np.random.default_rng(0)
    families = {name: random.normal(size=(10, 300)) for name in ("cause", "idle")}
    amounts = random.normal(size=10)
    misses = amounts @ families["cause"] + 0.05 * random.normal(size=300)
    found = fit_effects(misses, families, np.ones(300), 1.0).amounts
    assert found["cause"] == pytest.approx(amounts, abs=0.02)
    assert np.abs(found["idle"]).max() < 0.005


@pytest.mark.slow
def test_a_babys_breath_is_broad_on_both_sides(tmp_path):
    summary = run_case(shared_data("neonate/case.toml"), tmp_path)
    phase, x, _, size = objects_of(tmp_path).T
    assert set(phase) == {1} and size[x < 0].sum() > size[x > 0].sum() > 0.2
    assert not summary["empty_reference"] and "tank" not in " ".join(summary["warnings"])
