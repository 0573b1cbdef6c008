"""Standard errors, against exact posteriors and against the truths of simulated tanks."""

import csv
import json
import re
from functools import cache

import numpy as np
import pytest

import lemopt
from lemopt import Envelope
from lemopt.cli import main
from lemopt.core.digits import to_error
from lemopt.eit.fit.posterior import Posterior

from commands import run_case
from helpers import ball
from tank_cases import ADJACENT, CASE, of_disc, reconstruct, tank


@pytest.mark.parametrize("cluttering, least", [(0, 0.5), (0.5, 0.8)])
def test_a_linear_models_errors_have_the_spread_that_is_stated(cluttering, least):
    """A variance is never estimated below 0, so with no clutter the errors are too large."""
    random, scores = np.random.default_rng(0), []
    rows, clutter = random.normal(size=(3, 100)), random.normal(size=(30, 100))
    clutter += random.normal(size=(30, 3)) @ rows  # so that it can imitate them
    for _ in range(100):
        truth = random.normal(size=3)
        errors = cluttering * random.normal(size=30) @ clutter + 0.3 * random.normal(size=100)
        found = Posterior(errors - truth @ rows, rows, np.ones(3, bool), clutter, 100, 1e-4)
        scores.append((found.mean - truth) / np.sqrt(np.diag(found.covariance)))
    assert least < np.std(scores) < 1.2


@cache
def found(sigma, radius, noise, **options):
    data, reference = (of_disc(s, radius=radius, noise=noise) for s in (sigma, 1))
    problem, phases = reconstruct(data, reference, **options)
    (disc,), (errors,) = problem.objects(phases), problem.standard_errors(phases)
    return disc, errors


@pytest.mark.parametrize(
    "sigma, radius, noise", [(0.4, 0.3, 5e-4), (0.4, 0.15, 3e-3), (3, 0.15, 3e-3)]
)
def test_the_truth_lies_within_three_errors(sigma, radius, noise):
    disc, errors = found(sigma, radius, noise)
    misses = np.subtract(disc.row()[1:], [0.4, 0.3, np.pi * radius**2, sigma])
    assert np.all(np.abs(misses) < 3 * np.array(errors.row()[:4])) and not errors.doubtful
    assert max(errors.centre) < 0.03


def test_size_and_contrast_are_told_apart_only_for_a_large_object_in_clean_data():
    (large, of_large), (small, of_small) = found(0.4, 0.3, 5e-4), found(0.4, 0.15, 3e-3)
    assert of_large.size < 0.15 * large.size and of_large.conductivity < 0.08
    assert of_small.size > 0.3 * small.size and of_small.conductivity > 0.1


def test_a_given_conductivity_fixes_the_size():
    disc, errors = found(0.4, 0.15, 3e-3, contrasts=(0.4,))
    assert errors.conductivity == 0
    assert abs(disc.size - np.pi * 0.15**2) < 3 * errors.size < 0.4 * disc.size


def test_an_object_that_is_lost_in_the_noise_is_doubtful():
    data, reference = (of_disc(sigma, radius=0.1, noise=0.05) for sigma in (0.01, 1))
    problem = lemopt.ElectrodeFit(tank(32), ADJACENT, data, reference, contrasts=[0.01])
    disc = Envelope(tank(32).mesh, [0, ball(tank(32).mesh, (0.4, 0.3), 0.1)])
    assert problem.standard_errors(disc)[0].doubtful
    assert problem.standard_errors(Envelope(tank(32).mesh, [0, 1])) == []


def test_a_run_lists_the_errors_beside_the_objects(tmp_path):
    for name, sigma in (("data", 0.4), ("empty", 1)):
        np.savetxt(tmp_path / f"{name}.txt", 50 * of_disc(sigma, radius=0.3, noise=5e-4))
    keys = 'protocol = "adjacent"\ndata = "data.txt"\nreference = "empty.txt"'
    (tmp_path / "case.toml").write_text(CASE + keys)
    run_case(tmp_path / "case.toml", tmp_path / "out")
    with (tmp_path / "out" / "objects.csv").open() as file:
        (row,) = csv.DictReader(file)
    for name, truth in {"x": 0.4, "y": 0.3, "size": 0.09 * np.pi, "conductivity": 0.008}.items():
        assert abs(float(row[name]) - truth) < 3 * float(row[f"{name}_error"]) < 0.5 * truth
    assert row["doubtful"] == "0"


def test_with_no_reference_the_background_is_fitted_and_nothing_drifts():
    narrow = lemopt.Electrodes.on_disc(1, 16, 0.06, cells=24)
    data, mesh = of_disc(0.3, radius=0.4, noise=0, on=narrow), narrow.mesh
    problem = lemopt.ElectrodeFit(narrow, ADJACENT, data, contrasts=[0.3])
    truth = Envelope(mesh, [0, ball(mesh, (0.4, 0.3), 0.4)])
    # The contacts are calibrated as if the tank were empty, which costs 2 %.
    assert problem.conductivities(truth) == pytest.approx([1, 0.3], rel=0.03)
    assert problem.background == pytest.approx(1, rel=0.03) and problem.drift(truth) == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:With no reference")
def test_one_recording_of_a_far_tank_gives_its_background_and_enough_digits(tmp_path, capsys):
    narrow = lemopt.Electrodes.on_disc(1, 16, 0.06, cells=24)
    np.savetxt(tmp_path / "data.txt", of_disc(0.3, radius=0.4, noise=5e-4, on=narrow))
    np.savetxt(tmp_path / "places.txt", 1e4 + narrow.centres())
    keys = 'protocol = "adjacent"\ndata = "data.txt"\npositions = "places.txt"'
    (tmp_path / "case.toml").write_text(
        CASE.replace("radius = 1\n", "").replace('"pi / 16"', "0.06") + keys
    )
    assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr().out
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["drift"] == 1 and "drift" not in printed
    assert summary["conductivities"][0] == pytest.approx(1, abs=0.02)
    assert float(re.search(r"background has (\S+)\.", printed)[1]) == pytest.approx(1, abs=0.02)
    with (tmp_path / "out" / "objects.csv").open() as file:
        row = {name: float(cell) for name, cell in next(csv.DictReader(file)).items()}
    x, y, error = map(float, re.search(r"at \((\S+), (\S+)\) ± (\S+):", printed).groups())
    assert [x, y] == pytest.approx([row["x"], row["y"]], abs=error / 10)
    assert [x, y] == pytest.approx([1e4 + 0.4, 1e4 + 0.3], abs=0.02)


@pytest.mark.parametrize(
    "value, error, text",
    [
        (10000.41234, 0.025, "10000.412"),
        (1.23456e-9, 4e-13, "1.23456e-09"),
        (0.4, 0.001, "0.4000"),
        (1234.4, 20, "1234"),
        (0.01004, 0.11, "0.01"),
        (2.3456, 0, "2.35"),
        (2.3456, np.nan, "2.35"),
    ],
)
def test_digits_reach_the_error(value, error, text):
    assert to_error(value, error) == text
