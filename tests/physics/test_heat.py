from functools import cache

import firedrake as fd
import numpy as np
import pytest
from scipy.integrate import quad

import lemopt
from lemopt.cli import main
from lemopt.core.meshes import disc_mesh

from commands import history_of, run_case
from conduction_cases import curved_phases
from helpers import DEMOS, ball, rate, unit_mesh

RIM = [1, 2, 3, 4]
disc = cache(disc_mesh)


def radial(objective, core, conductivities, sources, outside=0.0, transfer=np.inf):
    """J on the unit disc with phase 1 within the radius `core`, from the flow through circles."""

    def integral(function, start=0):
        return quad(function, start, 1, points=[core])[0]

    def flow(r):
        return np.pi * (sources[1] * min(r, core) ** 2 + sources[0] * max(r**2 - core**2, 0))

    def temperature(r):
        drop = integral(lambda s: flow(s) / (2 * np.pi * s * conductivities[s < core]), r)
        return outside + flow(1) / (2 * np.pi * transfer) + drop

    weights = [1 / np.pi] * 2 if objective == "mean-temperature" else sources
    return integral(lambda r: weights[r < core] * temperature(r) * 2 * np.pi * r)


@pytest.mark.parametrize("objective", ["mean-temperature", "thermal-compliance"])
@pytest.mark.parametrize("cooling", [{}, {"temperature": 0.1}, {"temperature": 0.1, "transfer": 9}])
def test_the_value_converges_to_the_radial_solution(objective, cooling):
    materials, errors = ([2, 1], [1, 3]), []
    exact = radial(objective, 0.5, *materials, *cooling.values())
    for cells in (16, 32, 64):
        mesh = disc(cells)
        problem = lemopt.HeatSink(
            mesh, *materials, {"boundary": RIM, **cooling}, objective=objective
        )
        phases = lemopt.Envelope.from_shapes(mesh, [ball(mesh, (0, 0), 0.5)])
        errors.append(abs(problem.value(phases) / exact - 1))
    assert errors[-1] < 0.01 and rate([16, 32, 64], errors) > 0.9


def test_the_poor_conductor_goes_to_the_centre_of_a_disc():
    """The flow grows with the radius. The perimeter keeps radial fins from paying."""
    mesh = disc(32)
    start = lemopt.Envelope.from_shapes(mesh, [ball(mesh, (0.25, 0.1), 0.4)])
    limit = lemopt.Constraint(lemopt.Volume(1), at_least=np.pi * 0.6**2)
    problem = lemopt.HeatSink(mesh, [2, 1], [1, 1], RIM)
    phases = lemopt.Multilevel(problem, start, constraints=[limit], perimeter=0.003).run().phases
    assert np.linalg.norm(phases.interface(0, 1).points, axis=2) == pytest.approx(0.6, abs=0.03)
    exact = radial("mean-temperature", 0.6, [2, 1], [1, 1])
    assert problem.value(phases) == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize(
    "dim, objective",
    [(2, "thermal-compliance"), pytest.param(3, "mean-temperature", marks=pytest.mark.slow)],
)
def test_s0_and_s1_match_the_tape(dim, objective):
    mesh = unit_mesh(dim, 8 if dim == 2 else 5)
    x = fd.SpatialCoordinate(mesh)
    cooled = [
        {"boundary": "left", "where": x[1] - 0.6, "temperature": 1 + x[1]},
        {"boundary": "right", "transfer": 3, "temperature": 2},
    ]
    skewed = np.eye(dim) + 0.3 * np.eye(dim, k=1)
    problem = lemopt.HeatSink(mesh, [1 + x[0], skewed], [x[1], 2], cooled, objective=objective)
    lemopt.check_derivative(problem, curved_phases(mesh, 2)).assert_correct()


def test_a_cooled_part_includes_its_end_points():
    mesh = unit_mesh(2, 10, True)
    y = fd.SpatialCoordinate(mesh)[1]
    problem = lemopt.HeatSink(mesh, [1, 2], [1, 1], {"boundary": 1, "where": abs(y - 0.5) - 0.2})
    held = problem.temperature(curved_phases(mesh, 2)).dat.data_ro == 0
    assert sorted(mesh.coordinates.dat.data_ro[held, 1]) == pytest.approx(np.arange(3, 8) / 10)


def test_the_demo(tmp_path):
    summary = run_case(
        DEMOS / "heat_sink.toml", tmp_path, "mesh.cells=32", "optimizer.iterations=30"
    )
    assert summary["objective"] < 0.9 * float(history_of(tmp_path)[0]["objective"])
    assert summary["constraints"][0]["met"] and summary["max_temperature"] > summary["objective"]


@pytest.mark.parametrize(
    "settings, message",
    [
        (["problem.cooled=lft"], "Did you mean 'left'?"),
        (["problem.cooled.where=2 - y"], "holds no whole facet"),
        (["problem.cooled.transfer=-1"], "positive"),
        (["phases.0.source=0", "phases.1.source=0"], "No phase makes heat"),
    ],
)
def test_bad_cases_are_named(settings, message, capsys):
    assert main(["check", str(DEMOS / "heat_sink.toml"), "--set", "mesh.cells=16", *settings]) == 2
    assert message in capsys.readouterr().err
