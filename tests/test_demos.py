"""Every demo, at a small size."""

import re
import runpy
import sys
from functools import partial

import firedrake as fd
import numpy as np
import pytest
from scipy import ndimage
from scipy.optimize import brentq

import lemopt

from commands import history_of, run_case, summary_of
from helpers import DEMOS, shared_data


def run_script(name, monkeypatch, folder, *arguments):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    return runpy.run_path(str(DEMOS / name), run_name="__main__")


def assert_derivative_was_confirmed(printed):
    assert re.search(r"(?m)^ok .*Taylor", printed) and "WRONG" not in printed


# Before the first step, E is 15 % for the tank, which finds a start, and over 50 % for the others.
@pytest.mark.parametrize(
    "name, cells, iterations, error",
    [
        ("paper_eit", 40, 200, 7),
        ("anisotropic_eit", 24, 30, 9),
        pytest.param("three_phases_3d", 10, 8, 25, marks=pytest.mark.slow),
        pytest.param("four_phases_3d", 10, 8, 20, marks=pytest.mark.slow),
        ("tank", 32, 30, 8),
        ("pipe", 32, 30, 3),
        pytest.param("tank_3d", 14, 40, 20, marks=pytest.mark.slow),
    ],
)
def test_reconstructions(name, cells, iterations, error, tmp_path):
    summary = run_case(
        DEMOS / f"{name}.toml",
        tmp_path,
        f"mesh.cells={cells}",
        f"optimizer.iterations={iterations}",
    )
    assert summary["error_percent"] < error
    if name == "tank":
        assert summary["objects"] == [1, 2]


@pytest.mark.slow
def test_a_falling_front_and_a_rising_bed_are_found_within_a_fiftieth_of_the_height(
    monkeypatch, tmp_path
):
    demo = run_script("settling_column.py", monkeypatch, tmp_path)
    assert np.abs(np.subtract(demo["heights"], demo["truths"])).max() < 0.02 * demo["HEIGHT"]


@pytest.mark.slow
def test_reconstruction_from_the_independent_solvers_voltages(tmp_path):
    table = shared_data("three-phase/boundary.csv")
    settings = ["mesh.cells=96", f"problem.measurements={table}"]
    assert run_case(DEMOS / "paper_eit.toml", tmp_path, *settings)["error_percent"] < 4


@pytest.mark.parametrize(
    "name, angles",
    [("minimal_partition", [120] * 3), ("unequal_tensions", [135.58, 122.88, 101.54])],
)
def test_partitions(name, angles, tmp_path):
    summary = run_case(DEMOS / f"{name}.toml", tmp_path, "mesh.cells=40")
    (junction,) = summary["junctions"]
    assert junction["angles_degrees"] == pytest.approx(angles, abs=2)
    assert [constraint["met"] for constraint in summary["constraints"]] == [True] * 3
    if name == "minimal_partition":
        assert summary["objective"] == pytest.approx(3, rel=0.005)


def test_cantilevers(tmp_path):
    def run(name, *settings):
        return run_case(
            DEMOS / f"{name}.toml",
            tmp_path / name,
            "mesh.cells=[66, 40]",
            *settings,
            flags=["--overwrite"],
        )

    one = run("cantilever")
    assert one["objective"] < 2.1826
    assert one["constraints"][0]["value"] == pytest.approx(1, rel=1e-3)
    two = run("two_materials", "optimizer.iterations=30")
    assert np.all(np.array(two["volumes"][:2]) < np.array([0.6, 0.3]) * 1.001)
    assert two["objective"] < 0.55 * one["objective"]


def test_the_beam_on_rollers_beats_simp(tmp_path):
    summary = run_case(
        DEMOS / "mbb_beam.toml", tmp_path, "mesh.cells=90", "optimizer.iterations=25"
    )
    assert summary["objective"] < 1.44 and summary["constraints"][0]["met"]


def test_the_cantilever_in_3d_is_one_piece(tmp_path):
    case = DEMOS / "cantilever_3d.toml"
    summary = run_case(case, tmp_path, "mesh.cells=20", "optimizer.iterations=2")
    solid = np.load(tmp_path / "labels.npy") == 0
    assert summary["constraints"][0]["met"] and ndimage.label(solid)[1] == 1


@pytest.mark.slow
def test_stokes_flow_takes_the_straight_way(monkeypatch, tmp_path):
    monkeypatch.setattr(lemopt, "Multilevel", partial(lemopt.Multilevel, iterations=2))
    run_script("stokes_flow.py", monkeypatch, tmp_path, "bend", "20")
    fluid = np.load(tmp_path / "results" / "stokes_bend" / "labels.npy") == 0
    assert fluid[np.arange(50, 240), np.arange(50, 240) - 45].all()
    assert fluid.mean() == pytest.approx(0.08 * np.pi, rel=0.02)


@pytest.mark.slow
def test_the_body_of_least_drag_beats_every_ellipse(monkeypatch, tmp_path, capsys):
    demo = run_script("least_drag.py", monkeypatch, tmp_path, "16")
    assert_derivative_was_confirmed(capsys.readouterr().out)
    body, disc, drag = demo["optimizer"].phases, demo["start"], demo["drag"]
    area, (x, y) = disc.volumes()[1], fd.SpatialCoordinate(disc.mesh)
    assert body.volumes()[1] == pytest.approx(area, rel=1e-5)

    def ellipse(width):
        return lemopt.Envelope.from_shapes(disc.mesh, [fd.sqrt((x / 3.5) ** 2 + y**2) - width])

    # As shares of the disc's drag on this mesh, the best ellipse, of aspect 3.5, has 0.7433. The
    # best lens of two parabolas has 0.745, and the best rhombus about 0.778.
    best_ellipse = ellipse(brentq(lambda width: ellipse(width).volumes()[1] - area, 0.03, 0.2))
    assert drag.value(body) < 0.7412 * drag.value(disc) < drag.value(best_ellipse)


@pytest.mark.slow
def test_the_bimorph_beats_a_plain_strip(monkeypatch, tmp_path):
    demo = run_script("bimorph.py", monkeypatch, tmp_path, "20")
    assert demo["found"] > 1.25 * demo["plain"]
    assert not summary_of(tmp_path / "results" / "bimorph")["warnings"]


@pytest.mark.slow
def test_the_cloak_hides_its_object_and_keeps_its_size(monkeypatch, tmp_path):
    demo = run_script("cloak.py", monkeypatch, tmp_path)
    phases = demo["optimizer"].phases
    assert demo["share"].sharp_value(phases) < 0.02
    assert phases.volumes()[3] == pytest.approx(np.pi * 20**2, rel=0.01)


@pytest.mark.slow
def test_the_pipe_loses_less_and_keeps_its_inlet(monkeypatch, tmp_path):
    monkeypatch.setattr(lemopt, "Multilevel", partial(lemopt.Multilevel, iterations=6))
    demo = run_script("navier_stokes_pipe.py", monkeypatch, tmp_path, "18")
    phases, loss = demo["optimizer"].phases, demo["loss"]
    assert loss.value(phases) < 0.92 * loss.value(demo["start"])
    wall = phases.interface(0, 1).points.reshape(-1, 2)
    assert np.abs(wall[wall[:, 0] < 0.7, 1] - 1) == pytest.approx(0.5, abs=2e-3)


@pytest.mark.slow
def test_the_stiffest_isotropic_cell_attains_the_bound(monkeypatch, tmp_path):
    demo = run_script("stiffest_cell.py", monkeypatch, tmp_path)
    assert demo["bulk"](demo["c"]) == pytest.approx(demo["BOUND"], rel=0.01)
    assert demo["anisotropy"](demo["c"]) < 0.01**2


@pytest.mark.slow
def test_the_auxetic_cell_widens(monkeypatch, tmp_path):
    c = run_script("auxetic_cell.py", monkeypatch, tmp_path)["c"]
    assert c[0, 1] < -0.7 * max(c[0, 0], c[1, 1])


@pytest.mark.slow
def test_a_cell_of_two_expanding_solids_shrinks_within_the_bound(monkeypatch, tmp_path):
    demo = run_script("shrinking_cell.py", monkeypatch, tmp_path)
    bound = demo["least_expansion"](demo["bulk"], demo["fine"].volumes())
    assert bound < (demo["along_x"] + demo["along_y"]) / 2 < bound / 3


@pytest.mark.slow
def test_weaire_and_phelan_beat_kelvin(monkeypatch, tmp_path, capsys):
    run_script("weaire_phelan.py", monkeypatch, tmp_path)
    areas = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert areas == pytest.approx([5.30632, 5.28835], rel=1e-3)


def test_the_python_version_of_the_papers_experiment(monkeypatch, tmp_path):
    assert run_script("paper_eit.py", monkeypatch, tmp_path, "32")["summary"]["error_percent"] < 10


def test_junction_motion(monkeypatch, tmp_path):
    junction = run_script("junction_motion.py", monkeypatch, tmp_path, "24")["junction"]
    assert np.prod(np.sin(np.pi * junction.point)) == pytest.approx(np.sin(0.65 * np.pi), abs=2e-3)
    assert (tmp_path / "results" / "junction_motion.png").exists()


def test_check_formula(monkeypatch, tmp_path, capsys):
    run_script("check_formula.py", monkeypatch, tmp_path)
    printed = capsys.readouterr().out
    assert "WRONG formula against tape" in printed and "The full formula is right." in printed


@pytest.mark.slow
def test_heat_design(monkeypatch, tmp_path, capsys):
    run_script("heat_design.py", monkeypatch, tmp_path, "16")
    assert_derivative_was_confirmed(capsys.readouterr().out)
    out = tmp_path / "results" / "heat_design"
    assert summary_of(out)["objective"] < 0.8 * float(history_of(out)[0]["objective"])
    assert summary_of(out)["constraints"][0]["met"]


@pytest.mark.slow
def test_the_shapes_of_least_eigenvalues(monkeypatch, tmp_path):
    demo = run_script("eigenvalues.py", monkeypatch, tmp_path, "24")
    assert demo["values"] == pytest.approx([18.168, 36.337, 60.572], rel=2e-3)
    (junction,) = demo["parts"].junctions()
    assert np.degrees(junction.angles) == pytest.approx([120] * 3, abs=5)
    fields = tmp_path / "results" / "eigenvalues" / "second_times_area" / "phases_0.vtu"
    assert b'"mode_2"' in fields.read_bytes()
