import json
import sys

import pytest

import rank_independent
from commands import LEMOPT, PAPER, SMALL, history_of, launch, run_case, summary_of


def test_one_and_two_ranks_give_the_same_answers():
    serial = rank_independent.figures()
    result = launch([sys.executable, "-m", "mpi4py", rank_independent.__file__], ranks=2)
    assert result.returncode == 0, result.stderr
    parallel = json.loads(result.stdout)
    for name, tolerance in (
        ("geometry", 1e-9),
        ("fitting", 1e-9),
        ("optimization", 1e-5),
        ("structures", 1e-6),
        ("foams", 1e-5),
    ):
        for index, (one, two) in enumerate(zip(serial[name], parallel[name], strict=True)):
            assert two == pytest.approx(one, rel=tolerance, abs=1e-12), f"{name} {index}"


def test_a_script_ends_though_only_one_rank_has_an_object_left():
    script = """
import firedrake as fd
import lemopt

lemopt.Envelope.from_shapes(fd.UnitSquareMesh(4, 4), [None])
if fd.COMM_WORLD.rank == 0:
    fd.PETSc.Vec().create(fd.COMM_WORLD).incRef()
"""
    result = launch([sys.executable, "-m", "mpi4py", "-c", script], ranks=2, timeout=100)
    assert result.returncode == 0, result.stderr


def test_a_run_resumes_on_another_number_of_ranks(tmp_path):
    whole = run_case(PAPER, tmp_path / "whole", *SMALL, "optimizer.iterations=14")
    out = tmp_path / "parts"
    run_case(PAPER, out, *SMALL, "optimizer.iterations=5")
    result = launch(
        [
            *LEMOPT,
            "run",
            PAPER,
            "--out",
            out,
            "--resume",
            "--set",
            *SMALL,
            "optimizer.iterations=10",
        ],
        ranks=2,
    )
    assert result.returncode == 0, result.stderr
    assert (
        summary_of(out)["ranks"] == 2
        and len(history_of(out)) == 11
        and (out / "phases_1.vtu").exists()
    )
    resumed = run_case(PAPER, out, *SMALL, "optimizer.iterations=14", flags=["--resume"])
    assert resumed["objective"] == pytest.approx(whole["objective"], rel=1e-8)
    assert not (out / "phases_1.vtu").exists()


@pytest.mark.parametrize("setting", ["mesh.cels=3", "phases.1.start=y+1"])
def test_bad_input_gives_one_message_on_two_ranks(setting, tmp_path):
    result = launch([*LEMOPT, "run", PAPER, "--out", tmp_path, "--set", *SMALL, setting], ranks=2)
    assert (
        result.returncode == 2
        and result.stderr.count("lemopt: ") == 1
        and "Traceback" not in result.stderr
    )


def test_an_error_on_one_rank_ends_all(tmp_path):
    script = """
import lemopt.cli, lemopt.optimize.descent as descent
lemopt.cli._WAIT_FOR_RANKS = 1
advance = descent.Descent.advance
descent.Descent.advance = lambda self: 1 / 0 if self.phases.mesh.comm.rank else advance(self)
raise SystemExit(lemopt.cli.main())
"""
    result = launch(
        [sys.executable, "-c", script, "run", PAPER, "--out", tmp_path, "--set", *SMALL], ranks=2
    )
    assert (
        result.returncode == 1
        and "rank 1" in result.stderr
        and "ZeroDivisionError" in result.stderr
    )
