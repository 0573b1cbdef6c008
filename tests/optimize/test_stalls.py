"""A run that says "converged" is at a local minimum, and any other run says what is wrong."""

import io
import sys

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Constraint, Envelope, Perimeter, Volume
from lemopt.cli import main
from lemopt.core.meshes import disc_mesh
from lemopt.optimize.stalls import contradicted
from lemopt.optimize.stopping import Outcome, StopReason

from commands import PAPER, SMALL, run_case, summary_of
from helpers import ball, unit_mesh


def equal_parts(start):
    share = start.volumes().sum() / len(start)
    constraints = [Constraint(Volume(k), equals=share) for k in range(len(start))]
    optimizer = lemopt.LBFGS(Perimeter(), start, constraints=constraints)
    end = optimizer.run()
    assert optimizer.stop_reason.startswith("converged")
    for junction in end.phases.junctions():
        assert np.degrees(junction.angles) == pytest.approx([120] * 3, abs=5)
    return end


@pytest.mark.parametrize("count, seed, least", [(4, 0, 3.9457), (5, 3, 4.8338), (6, 1, 5.4068)])
def test_random_seeds_reach_the_best_known_partitions_of_the_disc(count, seed, least):
    u, v = np.random.default_rng(seed).random((2, count))
    seeds = np.transpose(np.sqrt(u) * [np.cos(2 * np.pi * v), np.sin(2 * np.pi * v)])
    end = equal_parts(Envelope.from_seeds(disc_mesh(28), seeds))
    assert end.objective == pytest.approx(least, rel=2e-3)


@pytest.mark.parametrize("cells", [24, 25])
def test_a_symmetric_cross_splits(cells):
    """It is stationary, and with an even count of cells it also runs along facets."""
    seeds = [[x, y] for x in (0.25, 0.75) for y in (0.25, 0.75)]
    end = equal_parts(Envelope.from_seeds(unit_mesh(2, cells, True), seeds))
    assert len(end.phases.junctions()) == 2 and end.objective < 1.98


def test_a_fourfold_line_splits_in_3d():
    seeds = [[x, y, 0.5] for x in (0.25, 0.75) for y in (0.25, 0.75)]
    start = Envelope.from_seeds(unit_mesh(3, 8, True), seeds)
    quarters = [Constraint(Volume(k), equals=0.25) for k in range(4)]
    assert any(s.objective < 1.995 for s in lemopt.LBFGS(Perimeter(), start, constraints=quarters))


def test_a_start_from_a_noisy_picture_is_cleaned():
    mesh = unit_mesh(2, 24, True)
    clean = np.repeat(np.arange(4), 6)[:, None] * np.ones(24, int)
    random = np.random.default_rng(0)
    noisy = np.where(random.random(clean.shape) < 0.15, random.integers(0, 4, clean.shape), clean)
    quarters = [Constraint(Volume(k), equals=0.25) for k in range(4)]
    end = lemopt.LBFGS(Perimeter(), Envelope.from_image(mesh, noisy), constraints=quarters).run()
    assert end.objective < 3.01  # three straight cuts


class Backwards(lemopt.Problem):
    def value(self, phases):
        return Volume(1).value(phases)

    def fraction_derivative(self, phases):
        return -Volume(1).fraction_derivative(phases)


def test_a_run_with_a_wrong_derivative_is_stuck_and_warns(tmp_path):
    mesh = unit_mesh(2, 16)
    optimizer = lemopt.LBFGS(Backwards(), Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.3)]))
    with pytest.warns(UserWarning, match="stuck"):
        summary = lemopt.run(optimizer, tmp_path)
    assert summary["stop_reason"].startswith("stuck") and summary == summary_of(tmp_path)
    assert "check_derivative" in summary["warnings"][0]


def test_a_minimum_at_a_kink_is_not_blamed_on_the_derivative():
    def gap(phases):
        area = phases.volumes()[1]
        return 1 + 10 * np.maximum(area - 0.2, 0.2 - area)

    mesh = unit_mesh(2, 16)
    start = Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.3)])
    problem = lemopt.TapedProblem(gap)
    at_kink = lemopt.LBFGS(problem, start, iterations=15).run().phases
    derivative = problem.cut_cell_derivative(at_kink).dat.data_ro
    assert not contradicted(problem, at_kink, derivative, -derivative)


def test_a_run_with_no_interface_says_so(tmp_path, capsys):
    (tmp_path / "case.toml").write_text(
        """
        mesh = { shape = "square", cells = 8 }
        phases = [{}, { volume = 0.5 }]
        problem.kind = "partition"
        optimizer.method = "paper"
        """
    )
    for flags in ([], ["--resume"]):
        assert main(["run", str(tmp_path / "case.toml"), "--out", str(tmp_path), *flags]) == 1
        summary, printed = summary_of(tmp_path), capsys.readouterr().err
        assert "no interface" in summary["stop_reason"] and "cannot be met" not in str(summary)
        assert len(summary["warnings"]) == 2
        assert all(printed.count(warning) == 1 for warning in summary["warnings"])


def test_a_phase_that_shrinks_to_nothing_is_no_cause_for_a_warning(tmp_path):
    mesh = unit_mesh(2, 16)
    start = Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.2)])
    summary = lemopt.run(lemopt.LBFGS(Volume(1), start), tmp_path)
    assert summary["objective"] == 0 and summary["warnings"] == []


def test_warnings_from_reading_the_case_reach_the_summary(tmp_path):
    text = PAPER.read_text().replace("conductivity = 3", 'conductivity = 3\nname = "слой"')
    (tmp_path / "case.toml").write_text(text, encoding="cp1251")
    summary = run_case(tmp_path / "case.toml", tmp_path, *SMALL, "optimizer.iterations=0")
    warning = summary["warnings"][0]
    assert "UTF-8" in warning


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_drawn_on_a_terminal_only_and_ignores_the_limit(
    terminal, tmp_path, monkeypatch
):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    mesh = unit_mesh(2, 16)
    start = Envelope(mesh, [0, fd.SpatialCoordinate(mesh)[0] - 0.3])
    lemopt.run(lemopt.LBFGS(Volume(1), start, iterations=987654321), tmp_path)
    text = stream.getvalue()
    assert "objective" in text and "987654321" not in text and ("\r" in text) == terminal
    assert text.count("\n") <= 2


@pytest.mark.parametrize("outcome", Outcome)
@pytest.mark.parametrize("unmet", ["", "volume: a is 1, not = 2; b is 0, not ≥ 1"])
def test_a_stop_reason_survives_as_text(outcome, unmet):
    reason = StopReason.of(outcome, "a cause" * (outcome is Outcome.STUCK), unmet)
    assert vars(StopReason.parsed(str(reason))) == vars(reason) and reason.unmet == unmet
