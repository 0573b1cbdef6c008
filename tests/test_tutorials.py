"""Each tutorial runs, in brief by default. At full size it gives about what its page shows."""

import os
import shutil
import sys

import meshio
import numpy as np
import pytest

from commands import summary_of
from helpers import ROOT
from tutorials import follow

PAGES = ROOT / "docs" / "tutorials"
needs_gmsh = pytest.mark.skipif(
    not (shutil.which("gmsh") or os.environ.get("LEMOPT_REQUIRE_GMSH")), reason="needs gmsh"
)


@pytest.fixture(autouse=True)
def empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "board", raising=False)


def is_clean(summary):
    return summary["stop_reason"].startswith("converged") and summary["warnings"] == []


def test_the_papers_experiment_in_brief():
    edits = {"cells = 128": "cells = 16", "iterations=300": "iterations=3"}
    edits |= {"(fit, empty)": "(fit, start, iterations=20)"}
    edits |= {f"({name}, start)": f"({name}, start, iterations=2)" for name in ("wrong", "free")}
    names = follow(PAGES / "paper.md", edits)
    assert names["summary"]["error_percent"] < 35  # from 55


@pytest.mark.slow
def test_the_papers_experiment():
    names = follow(PAGES / "paper.md")
    assert names["error"] < 6.2
    assert is_clean(names["summary"]) and names["summary"]["error_percent"] < 2
    assert "conductivity may be wrong" in names["warning"]
    assert names["free"].conductivities(names["refitted"])[1] == pytest.approx(3, rel=0.01)


def assert_covered(objects, errors):
    rods = [{"x": 5, "y": 3, "size": 4 * np.pi}, {"x": -4, "y": -4, "size": 9 * np.pi}]
    for row, rod in zip(objects, rods, strict=True):
        for key, value in rod.items():
            assert abs(float(row[key]) - value) < errors * float(row[f"{key}_error"])


def test_the_recording_in_brief(capsys):
    edits = {"cells=100": "cells=32", "--out results": "--out results --set mesh.cells=24"}
    edits |= {"$ lemopt run tank.toml --out mirrored": ""}
    assert_covered(follow(PAGES / "recording.md", edits)["objects"], errors=4)
    printed = capsys.readouterr().out
    assert "Objective" not in printed and "deeper" not in printed


@pytest.mark.slow
def test_the_recording(tmp_path):
    assert_covered(follow(PAGES / "recording.md")["objects"], errors=2)
    assert is_clean(summary_of(tmp_path / "results"))
    assert is_clean(summary_of(tmp_path / "mirrored"))


@pytest.mark.parametrize("cells", [32, pytest.param(None, marks=pytest.mark.slow)])
def test_the_pipe(cells):
    follow(PAGES / "pipe.md", cells and {"results\n": f"results --set mesh.cells={cells}\n"})
    shares = np.genfromtxt("results/phases.csv", delimiter=",", names=True)["share"]
    assert shares == pytest.approx([0.374, 0.374, 0.252], abs=0.02)


@pytest.mark.parametrize("brief", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_foam(brief):
    edits = {"= 60,": "= 20,", "(96, 96)": "(56, 56)", "time=0.02": "time=0.001"}
    names = follow(PAGES / "foam.md", edits if brief else {})
    assert names["angles"] == pytest.approx(np.full_like(names["angles"], 120), abs=1)
    assert names["slope"] == pytest.approx(np.pi / 3, rel=0.02)
    assert brief or 35 < np.count_nonzero(names["summary"]["volumes"]) < 45


def stl_volume(path):
    surface = meshio.read(path)
    return np.linalg.det(surface.points[surface.cells[0].data].astype(float)).sum() / 6


@needs_gmsh
def test_the_part_in_brief(tmp_path, capsys):
    edits = {
        "size = 5;": "size = 20;",
        "--out results": "--out results --set optimizer.iterations=0",
    }
    follow(PAGES / "part.md", edits)
    assert summary_of(tmp_path / "results")["mass"] == pytest.approx(120 * 80 * 6 * 0.0027)
    assert stl_volume("bracket.stl") == pytest.approx(120 * 80 * 6)
    assert capsys.readouterr().out.count("155.52") == 1  # the mass, which is also the objective


@needs_gmsh
@pytest.mark.slow
def test_the_part(tmp_path):
    follow(PAGES / "part.md")
    summary = summary_of(tmp_path / "results")
    assert is_clean(summary) and 110 < summary["peak_stresses"][0] < 120.2
    assert 50 < summary["mass"] < 95
    assert stl_volume("bracket.stl") * 0.0027 == pytest.approx(summary["mass"], rel=1e-4)


def test_the_pde_in_brief(capsys):
    edits = {"$ pytest": "pytest", "(64, 64)": "(12, 12)", "[copper])": "[copper], iterations=0)"}
    follow(PAGES / "pde.md", edits)
    right, wrong = capsys.readouterr().out.split("\n\n")
    assert right.count("ok  ") == 4 and "S0 is missing" in wrong


@pytest.mark.slow
def test_the_pde():
    summary = follow(PAGES / "pde.md")["summary"]
    assert is_clean(summary) and summary["volumes"][1] < 0.1502
    assert summary["refined_objective"] == pytest.approx(0.092, rel=0.03)
