import csv

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Envelope
from lemopt.geometry.faces import neighbours

import foam_cases as foams
from commands import run_case
from helpers import DEMOS, ball, unit_mesh


def table_of(out):
    with (out / "phases.csv").open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("columns, rows", [(3, 4), (5, 6)])
def test_disturbed_cells_become_the_honeycomb(columns, rows):
    count = columns * rows
    end = foams.relaxed(foams.disturbed_honeycomb(columns, rows, 8), [1] * count)
    assert end.objective / count == pytest.approx(foams.HONEYCOMB, rel=1e-4)
    assert end.stop_reason.startswith("converged")


@pytest.mark.parametrize(
    "dim, cells, error", [(2, 32, 1e-3), pytest.param(3, 32, 1e-3, marks=pytest.mark.slow)]
)
def test_the_double_bubble(dim, cells, error):
    start, volume = foams.two_bubbles(dim, cells)
    end = foams.relaxed(start, [None, volume, volume])
    assert end.objective / volume ** (1 - 1 / dim) == pytest.approx(foams.DOUBLE_BUBBLE[dim], error)


@pytest.mark.parametrize(
    "seeds, area, faces",
    [
        pytest.param(foams.KELVIN_SEEDS, foams.KELVIN, [14] * 16, marks=pytest.mark.slow),
        (foams.WEAIRE_PHELAN_SEEDS, foams.WEAIRE_PHELAN, [12] * 2 + [14] * 6),
    ],
)
def test_the_foams_of_kelvin_and_of_weaire_and_phelan(seeds, area, faces):
    start, count = Envelope.from_seeds(fd.PeriodicBoxMesh(12, 12, 12, 2, 2, 2), seeds), len(seeds)
    end = foams.relaxed(start, [8 / count] * count, tolerance=1e-3)
    assert 2 * end.objective / count / (8 / count) ** (2 / 3) == pytest.approx(area, rel=1e-3)
    assert [*map(len, neighbours(end.phases._stack))] == faces


def test_unequal_cells_change_neighbours_and_meet_at_120_degrees():
    random = np.random.default_rng(0)
    start = Envelope.from_seeds(fd.PeriodicUnitSquareMesh(96, 96), random.uniform(size=(30, 2)))
    areas = random.uniform(0.5, 1.5, 30)
    end = foams.relaxed(start, areas := areas / areas.sum()).phases
    assert end.volumes() == pytest.approx(areas, rel=1e-4)
    assert foams.angles(end) == pytest.approx(np.full((60, 3), 120), abs=1)
    assert neighbours(end._stack) != neighbours(start._stack)


def test_the_pressures_follow_laplaces_law(tmp_path):
    mesh, radii = unit_mesh(2, 40), np.array([0.15, 0.25])
    start = Envelope.from_shapes(
        mesh, [ball(mesh, (0.2, 0.25), 0.16), ball(mesh, (0.65, 0.65), 0.24)]
    )
    constraints = foams.fixed([None, *np.pi * radii**2])
    lemopt.run(lemopt.LBFGS(2 * lemopt.Perimeter(), start, constraints=constraints), tmp_path)
    rows = table_of(tmp_path)
    assert [float(row["pressure"]) for row in rows] == pytest.approx([0, *2 / radii], rel=0.01)
    assert [row["touches"] for row in rows] == ["1 2", "0", "0"]


def test_a_bound_holds_only_the_cells_that_press_on_it():
    """The bubble would vanish, and the free boundary is straight wherever it lies."""
    mesh = unit_mesh(2, 32)
    y = fd.SpatialCoordinate(mesh)[1]
    start = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.65), 0.25), y - 0.2])
    bounds = [
        lemopt.Constraint(lemopt.Volume(1), at_least=0.1, at_most=0.3),
        lemopt.Constraint(lemopt.Volume(2), at_least=0.1, at_most=0.3),
    ]
    end = lemopt.LBFGS(lemopt.Perimeter(), start, constraints=bounds).run()
    assert end.phases.volumes()[1:] == pytest.approx([0.1, 0.2], rel=1e-3)
    assert end.objective == pytest.approx(1 + 2 * np.sqrt(0.1 * np.pi), rel=1e-3)


def test_a_case_file_counts_its_cells_and_resumes(tmp_path):
    settings = ["mesh.cells=64", "phases.0.count=15", "phases.1.count=5"]
    settings += ["phases.0.volume=total / 30", "phases.1.volume=total / 10"]
    case, parts = DEMOS / "foam.toml", tmp_path / "parts"
    settings += [f"start.seeds={np.random.default_rng(0).uniform(size=(20, 2)).tolist()}"]
    whole = run_case(case, tmp_path / "whole", *settings)
    rows = table_of(tmp_path / "whole")
    assert not whole["warnings"] and [rows[k]["name"] for k in (0, 15)] == ["small 1", "large 1"]
    assert sum(int(row["neighbours"]) for row in rows) == 6 * 20  # by Euler's formula
    pressures = [float(row["pressure"]) for row in rows]
    assert np.mean(pressures[:15]) > np.mean(pressures[15:])
    run_case(case, parts, *settings, "optimizer.iterations=7")
    resumed = run_case(case, parts, *settings, flags=["--resume"])
    assert resumed["objective"] == pytest.approx(whole["objective"], rel=1e-10)


def test_a_cell_that_joins_its_own_image_is_reported():
    mesh = fd.PeriodicUnitSquareMesh(32, 32)
    start = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.3), 0.25), ball(mesh, (0.5, 0.7), 0.2)])
    with pytest.warns(UserWarning, match="joined its own periodic image"):
        foams.relaxed(start, [None, 0.8, 0.1])
