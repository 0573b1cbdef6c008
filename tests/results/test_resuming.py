"""Which stored runs go on, and that two runs never share a folder."""

import json
import runpy
import shutil
import subprocess
import sys

import firedrake as fd
import h5py
import numpy as np
import pytest

import lemopt
from lemopt.cli import main
from lemopt.errors import Caveat
from lemopt.results import inputs

from commands import environment, history_of, launch, run_case, summary_of
from helpers import FIXTURES

UNFINISHED = FIXTURES / "unfinished"
QUICK = {"470f38d/partition", "470f38d/script", "58db18c/tank", "0f3ee1e/beam", "checkpoint-4/flow"}


def stored_runs():
    for path in sorted(UNFINISHED.glob("*/*.h5")):
        name = f"{path.parent.name}/{path.stem}"
        yield pytest.param(path, id=name, marks=[] if name in QUICK else pytest.mark.slow)


def content_of(path):
    with h5py.File(path) as file:
        return json.loads(file["json"][:].tobytes())["content"]


@pytest.mark.parametrize("path", list(stored_runs()))
def test_an_unfinished_run_of_each_kind_and_release_ends_as_well_as_a_new_one(
    path, tmp_path, monkeypatch
):
    def finish(out):
        if path.stem == "script":
            monkeypatch.setattr(sys, "argv", ["script.py", str(out), "300"])
            runpy.run_path(str(UNFINISHED / "script.py"))
            return summary_of(out)
        return run_case(UNFINISHED / f"{path.stem}.toml", out, flags=["--resume"])

    shutil.copy(path, tmp_path / "checkpoint.h5")
    stored = content_of(path)
    assert stored["optimizer"]["stop_reason"] is None
    resumed, new = finish(tmp_path), finish(tmp_path / "new")
    history = [float(row["objective"]) for row in history_of(tmp_path)]
    assert history[: len(stored["history"])] == [row["objective"] for row in stored["history"]]
    assert len(history) == resumed["iterations"] + 1 > len(stored["history"])
    if "explained_percent" in new:
        assert resumed["explained_percent"] > new["explained_percent"] - 1
    elif "frames" in new:
        assert resumed["frames"] == new["frames"]
    elif "error_percent" in new:
        assert resumed["error_percent"] < new["error_percent"] + 1
    elif path.stem == "mechanism":  # with no spring, a thinner hinge always gains: see sprung.toml
        assert resumed["sharp_objective"] < history[len(stored["history"]) - 1]
    else:
        value, best = (each.get("sharp_objective", each["objective"]) for each in (resumed, new))
        assert value < best + 0.05 * abs(best)


def test_a_case_is_known_by_its_files_and_not_by_its_objective(tmp_path, capsys, monkeypatch):
    case, out = UNFINISHED / "partition.toml", tmp_path / "out"
    run_case(case, out, "optimizer.iterations=2")
    value = lemopt.Perimeter.value
    monkeypatch.setattr(lemopt.Perimeter, "value", lambda *given: value(*given) + 1)
    summary = run_case(case, out, flags=["--resume"])
    assert summary["stop_reason"].startswith("converged")
    assert "earlier release" in summary["warnings"][0]

    (tmp_path / "cases").mkdir()
    case = shutil.copy(UNFINISHED / "recording.toml", tmp_path / "cases")
    shutil.copy(FIXTURES / "checkpoint-1-empty.npy", tmp_path)
    np.save(
        tmp_path / "checkpoint-1-tank.npy", 1.0001 * np.load(FIXTURES / "checkpoint-1-tank.npy")
    )
    shutil.copy(UNFINISHED / "0f3ee1e" / "recording.h5", out / "checkpoint.h5")
    assert main(["run", case, "--out", str(out), "--resume"]) == 2
    assert "different problem: problem.data was" in capsys.readouterr().err


class Weighted(lemopt.Problem):
    def __init__(self, weights):
        self.weights = weights

    def functional(self, phases):
        return fd.assemble(phases.mix(list(self.weights)) * fd.dx)


def script(out, iterations, weight=1.0, constant=1.0, field=1.0, share=0.4, last=1.0, calls=()):
    mesh, calls = fd.UnitSquareMesh(4, 4), list(calls)
    start = lemopt.Envelope.from_seeds(mesh, [[0.2, 0.3], [0.8, 0.45]])
    factor = fd.Constant(constant)
    density = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(field)

    def mass(phases):
        calls.append(1)
        return fd.assemble(phases.mix([0, 1]) * factor * density * fd.dx)

    problem = (
        lemopt.TapedProblem(mass) + weight * lemopt.Perimeter() + Weighted(np.array([0, last]))
    )
    budget = [lemopt.Constraint(lemopt.Volume(1), equals=share)]
    optimizer = lemopt.LBFGS(problem, start, constraints=budget, iterations=iterations)
    return lemopt.run(optimizer, out, resume=True)


@pytest.mark.parametrize(
    "change, named",
    [
        ({"weight": 2.0}, "problem.weights.1"),
        ({"constant": 2.0}, "function.factor"),
        ({"field": 2.0}, "function.density"),
        ({"last": 2.0}, "weights"),
        ({"share": 0.5}, "constraints.0.equals"),
    ],
)
def test_a_script_whose_input_has_changed_is_refused_by_its_name(change, named, tmp_path):
    script(tmp_path, 1)
    with pytest.raises(lemopt.InputError, match=f"different problem: .*{named} has changed"):
        script(tmp_path, 2, **change)
    summary = script(tmp_path, 2, calls=[1, 2, 3])
    assert summary["iterations"] == 2 and "earlier release" not in str(summary["warnings"])


def test_a_script_goes_on_if_another_release_may_have_changed_its_input(tmp_path, monkeypatch):
    script(tmp_path, 1)
    monkeypatch.setattr(inputs, "_source_digest", lambda: "later")
    with pytest.warns(Caveat, match="earlier release.*has changed in .*density"):
        assert script(tmp_path, 2, field=1.1)["iterations"] == 2


@pytest.mark.slow
def test_a_scripts_inputs_do_not_depend_on_the_number_of_ranks(tmp_path):
    script(tmp_path / "1", 1)
    code = f"import runpy; runpy.run_path({__file__!r})['script']({str(tmp_path / '2')!r}, 1)"
    assert launch([sys.executable, "-c", code], ranks=2).returncode == 0
    one, two = (content_of(tmp_path / name / "checkpoint.h5")["inputs"] for name in "12")
    assert one.keys() == two.keys() and not inputs.changed_inputs(one, two)


def test_a_folder_is_refused_while_another_run_lives_and_no_longer(tmp_path, capsys):
    code = (
        "import sys, pathlib; from lemopt.results.locking import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    case, pipes = UNFINISHED / "partition.toml", dict.fromkeys(["stdin", "stdout"], subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "-c", code, tmp_path], env=environment(), **pipes
    ) as run:
        run.stdout.readline()
        for flags in ([], ["--overwrite"], ["--resume"]):
            assert main(["run", str(case), "--out", str(tmp_path), *flags]) == 2
            assert "Another run is writing" in capsys.readouterr().err
        run.kill()
    assert run_case(case, tmp_path, "optimizer.iterations=1")["iterations"] == 1
    assert not list(tmp_path.glob(".*"))


def test_a_run_holds_its_folder_at_every_iteration_and_leaves_none_if_it_fails(tmp_path):
    start = lemopt.Envelope.from_seeds(fd.UnitSquareMesh(4, 4), [[0.2, 0.3], [0.8, 0.45]])

    class Intruding(lemopt.Optimizer):
        def advance(self):
            lemopt.run(lemopt.LBFGS(self.problem, start), tmp_path, overwrite=True)

    with pytest.raises(lemopt.InputError, match="Another run is writing"):
        lemopt.run(Intruding(lemopt.Perimeter(), start), tmp_path)
    with pytest.raises(lemopt.SolveError):
        lemopt.run(lemopt.LBFGS(lemopt.TapedProblem(lambda _: 1 / 0), start), tmp_path / "a" / "b")
    assert not (tmp_path / "a").exists()
