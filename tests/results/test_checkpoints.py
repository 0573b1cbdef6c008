import os
import resource
import shutil
import signal
import subprocess
import time

import h5py
import pytest

import lemopt
from lemopt.cli import main

from commands import LEMOPT, PAPER, SMALL, environment, history_of, run_case, summary_of
from helpers import DEMOS, FIXTURES

PARTITION = DEMOS / "minimal_partition.toml"
LONG = [*SMALL, "optimizer.method=paper", "optimizer.iterations=80"]


def objectives(out):
    return [float(row["objective"]) for row in history_of(out)]


@pytest.fixture
def no_overview(monkeypatch):
    """Drawing it takes as long as a short run. test_resuming.py draws that of resumed runs."""
    monkeypatch.setattr("lemopt.results.summary.write_overview", lambda *_: None)


@pytest.mark.parametrize(
    "case, settings, stop, end",
    [
        (PAPER, SMALL, 13, 30),
        (PAPER, [*SMALL, "optimizer.method=paper"], 7, 15),
        (PARTITION, ["start.seeds=[[0.5, 0.1], [-0.2, 0.4], [-0.3, -0.6]]"], 20, 60),
        (DEMOS / "tank.toml", ["mesh.cells=24"], 2, 5),
        (DEMOS / "heat_sink.toml", ["mesh.cells=24"], 0, 12),
    ],
    ids=["lbfgs", "paper", "two-meshes-with-constraints", "gauss-newton", "no-start"],
)
@pytest.mark.usefixtures("no_overview")
def test_a_resumed_run_ends_where_the_unbroken_one_does(case, settings, stop, end, tmp_path):
    whole = run_case(case, tmp_path / "whole", *settings, f"optimizer.iterations={end}")
    run_case(case, tmp_path / "parts", *settings, f"optimizer.iterations={stop}")
    for _ in range(2):  # the second time there is nothing left to do
        resumed = run_case(
            case, tmp_path / "parts", *settings, f"optimizer.iterations={end}", flags=["--resume"]
        )
        assert objectives(tmp_path / "parts") == pytest.approx(
            objectives(tmp_path / "whole"), rel=1e-10
        )
        assert (resumed["iterations"], resumed["stop_reason"]) == (
            whole["iterations"],
            whole["stop_reason"],
        )


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    run_case(PAPER, out, *LONG)
    return objectives(out)


@pytest.mark.usefixtures("no_overview")
@pytest.mark.parametrize(
    "number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT], ids=lambda number: number.name
)
def test_a_signal_loses_nothing(number, uninterrupted, tmp_path):
    out = tmp_path / "out"
    command = [*LEMOPT, "run", PAPER, "--out", out, "--set", *LONG]
    with subprocess.Popen(
        command, env=environment(), stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    ) as process:
        while process.poll() is None and not (
            (out / "history.csv").exists() and len(history_of(out)) > 13
        ):
            time.sleep(0.005)
        process.send_signal(number)
        assert "Traceback" not in process.communicate()[1]
    if number == signal.SIGKILL:
        assert process.returncode == -number
    else:
        assert process.returncode == 128 + number and (out / "phases.png").exists()
        assert summary_of(out)["stop_reason"] == f"interrupted by {number.name}"
    assert len(history_of(out)) < 80
    run_case(PAPER, out, *LONG, flags=["--resume"])
    assert objectives(out) == pytest.approx(uninterrupted, rel=1e-10)


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, capsys):
    run_case(PAPER, tmp_path, *SMALL, "optimizer.iterations=2")
    good = (tmp_path / "checkpoint.h5").read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(good), limits[1]))
    try:
        status = main(
            [
                "run",
                str(PAPER),
                "--out",
                str(tmp_path),
                "--resume",
                "--set",
                *SMALL,
                "optimizer.iterations=2",
                "optimizer.iterations=20",
            ]
        )
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1 and "The last good checkpoint is kept" in capsys.readouterr().err
    assert (tmp_path / "checkpoint.h5").read_bytes() == good
    assert not [name for name in os.listdir(tmp_path) if "draft" in name]
    assert (
        run_case(PAPER, tmp_path, *SMALL, "optimizer.iterations=12", flags=["--resume"])[
            "iterations"
        ]
        == 12
    )


def test_results_are_not_overwritten_or_resumed_with_another_problem(tmp_path, capsys):
    run_case(PAPER, tmp_path, *SMALL, "optimizer.iterations=1")
    (tmp_path / "notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    command = ["run", str(PAPER), "--out", str(tmp_path), "--set", *SMALL]
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err
    assert main([*command, "phases.2.conductivity=14", "--resume"]) == 2
    assert "phases.2.conductivity was 15.0 and is now 14.0" in capsys.readouterr().err
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert (
        run_case(PAPER, tmp_path, *SMALL, "optimizer.iterations=0", flags=["--overwrite"])[
            "iterations"
        ]
        == 0
    )
    assert (tmp_path / "notes.txt").exists()


def test_resume_before_the_first_checkpoint_starts_afresh(tmp_path):
    (tmp_path / "history.csv").write_text("iteration,obj")
    assert (
        run_case(PAPER, tmp_path, *SMALL, "optimizer.iterations=1", flags=["--resume"])[
            "iterations"
        ]
        == 1
    )
    assert len(history_of(tmp_path)) == 2


def test_a_stored_checkpoint_of_format_1_loads_and_resumes(tmp_path):
    """Written on two ranks. The file is never regenerated: later formats add files of their own."""
    shutil.copy(FIXTURES / "checkpoint-1.h5", tmp_path / "checkpoint.h5")
    assert lemopt.load(tmp_path).volumes() == pytest.approx(
        [0.5553933371796221, 0.44460666282037786], abs=1e-12
    )
    summary = run_case(
        FIXTURES / "checkpoint-1.toml", tmp_path, "optimizer.iterations=200", flags=["--resume"]
    )
    assert objectives(tmp_path)[3] == 1.022646413997993
    assert summary["objective"] == pytest.approx(1, abs=1e-3)


def test_a_run_that_began_with_data_from_mixed_cells_keeps_them(tmp_path):
    shutil.copy(FIXTURES / "checkpoint-1-synthetic.h5", tmp_path / "checkpoint.h5")
    for iterations in (4, 30):
        case, limit = FIXTURES / "checkpoint-1-synthetic.toml", f"optimizer.iterations={iterations}"
        summary = run_case(case, tmp_path, limit, flags=["--resume"])
        assert not any("earlier release" in warning for warning in summary["warnings"])
    assert objectives(tmp_path)[2] == 6.281683680274288 > objectives(tmp_path)[3]
    assert summary["error_percent"] < 3


def test_a_stored_checkpoint_of_format_2_resumes_with_its_coarse_data(tmp_path):
    shutil.copy(FIXTURES / "checkpoint-2.h5", tmp_path / "checkpoint.h5")
    summary = run_case(
        FIXTURES / "checkpoint-2.toml", tmp_path, "optimizer.iterations=100", flags=["--resume"]
    )
    assert summary["error_percent"] < 3 and history_of(tmp_path)[2]["cells"] == "4050"


@pytest.mark.parametrize("version", [2, 3])
def test_a_run_that_stopped_among_its_steps_on_the_fitted_mesh_goes_on_there(version, tmp_path):
    shutil.copy(FIXTURES / f"checkpoint-{version}-sharp.h5", tmp_path / "checkpoint.h5")
    case = FIXTURES / "checkpoint-sharp.toml"
    stored = run_case(case, tmp_path, "optimizer.iterations=18", flags=["--resume"])
    resumed = run_case(case, tmp_path, "optimizer.iterations=22", flags=["--resume"])
    assert [float(row["penalty"]) for row in history_of(tmp_path)[18:]] == [0] * 5
    assert resumed["sharp_objective"] < 0.98 * stored["sharp_objective"]


def test_damaged_and_newer_checkpoints_are_named(tmp_path):
    stored = (FIXTURES / "checkpoint-1.h5").read_bytes()
    (tmp_path / "checkpoint.h5").write_bytes(stored[: len(stored) // 2])
    with pytest.raises(lemopt.InputError, match="damaged"):
        lemopt.load(tmp_path)
    (tmp_path / "checkpoint.h5").write_bytes(stored)
    with h5py.File(tmp_path / "checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(lemopt.InputError, match="Upgrade lemopt"):
        lemopt.load(tmp_path)
