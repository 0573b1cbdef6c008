"""Motion in time, against exact solutions."""

import gc
import re
import weakref
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from PIL import Image

import lemopt
from lemopt import Constraint, Envelope, GradientFlow, Perimeter, TapedProblem, Volume
from lemopt.cli import main

import flow_cases as cases
from commands import history_of, run_case
from foam_cases import angles, fixed
from helpers import DEMOS, ball, rate, unit_mesh


def disc(radius=0.3, cells=32, centre=(0.5, 0.5)):
    mesh = unit_mesh(2, cells)
    return Envelope.from_shapes(mesh, [ball(mesh, centre, radius)])


def radius_of(phases):
    return np.sqrt(phases.volumes()[1] / np.pi)


def steps_of(flow):
    """All of them, checked for the promises that every flow makes."""
    steps = list(flow)
    assert steps[0].time == 0 and steps[-1].time == flow.end_time
    assert np.all(np.diff([step.time for step in steps]) > 0)
    assert np.all(np.diff([step.objective for step in steps]) <= 0)
    for rule in flow.constraints:
        values = np.array([rule.functional.value(step.phases) for step in steps])
        assert rule.equals is None or values == pytest.approx(rule.equals, rel=1e-4)
        assert values.min() >= (rule.at_least or 0) * (1 - 1e-4)
    return steps


def test_a_circle_shrinks_with_an_error_of_second_order_in_steps_of_about_a_cell():
    cells = [16, 32, 64]
    errors, flows = zip(*(cases.shrinking_ball(2, count) for count in cells))
    assert abs(errors[-1]) < 1e-3 and rate(cells, np.abs(errors)) > 1.7
    assert flows[-1].iteration < 2 * flows[-2].iteration


def test_a_sphere_shrinks_twice_as_fast():
    assert abs(cases.shrinking_ball(3, 16)[0]) < 0.01


@pytest.mark.parametrize("name", cases.REAPERS)
def test_a_junction_travels_at_the_reapers_speed(name):
    assert abs(cases.REAPERS[name].error(16)[0]) < 2e-3


def test_grains_follow_von_neumann_and_mullins_until_half_have_gone():
    error, flow = cases.grains(30, 80)
    assert abs(error) < 0.02 and np.count_nonzero(flow.phases.volumes()) <= 15


@pytest.mark.parametrize("dim, cells, degrees", [(2, 32, 30), (2, 32, 140), (3, 16, 60)])
def test_a_drop_comes_to_youngs_angle(dim, cells, degrees):
    assert abs(cases.drop(cells, degrees, dim)[0]) < 1


def test_a_heavy_disc_falls_at_its_speed():
    assert abs(cases.heavy_disc(32)[0]) < 0.01


@pytest.mark.parametrize("tension", [0, 1e-3])
def test_a_pressure_alone_moves_an_interface_at_its_mobility(tension):
    start, energy = disc(0.15), tension * Perimeter() - 200 * Volume(1)
    end = steps_of(GradientFlow(energy, start, 2e-3, mobility=0.5))[-1].phases
    assert radius_of(end) - radius_of(start) == pytest.approx(0.2, rel=0.01)


@pytest.mark.parametrize("step", [1e-4, 0.013])
def test_given_steps_come_on_time_and_are_as_accurate(step):
    start, time = disc(), min(0.03, 40 * step)
    steps = steps_of(GradientFlow(Perimeter(), start, time, time_step=step))
    assert [each.time for each in steps[:-1]] == pytest.approx(step * np.arange(len(steps) - 1))
    loss = start.volumes()[1] - steps[-1].phases.volumes()[1]
    assert loss == pytest.approx(2 * np.pi * time, rel=0.005)


def test_a_circle_vanishes_on_time_and_the_flow_goes_on():
    steps = steps_of(GradientFlow(Perimeter(), disc(), 1.0))
    gone = next(step for step in steps if step.objective == 0)
    assert gone.time == pytest.approx(0.3**2 / 2, rel=0.03) and len(steps) < 40


def test_a_bound_holds_once_it_is_reached():
    floor = Constraint(Volume(1), at_least=0.1)
    steps = steps_of(GradientFlow(Perimeter(), disc(), 0.1, constraints=[floor]))
    areas = [(step.phases.volumes()[1], 0.09 * np.pi - 2 * np.pi * step.time) for step in steps]
    assert [found for found, _ in areas] == pytest.approx([max(a, 0.1) for _, a in areas], abs=2e-3)


def test_cells_of_fixed_areas_change_neighbours_and_come_to_rest():
    seeds = np.random.default_rng(3).uniform(size=(20, 2))
    start = Envelope.from_seeds(fd.PeriodicUnitSquareMesh(64, 64), seeds)
    with pytest.warns(UserWarning, match="misses the volume"):
        flow = GradientFlow(Perimeter(), start, 1.0, constraints=fixed([1 / 20] * 20))
    assert angles(steps_of(flow)[-1].phases) == pytest.approx(np.full((40, 3), 120), abs=1)


def test_a_frozen_region_stops_an_interface_only_when_it_arrives():
    start = disc()
    frozen = {1: ball(start.mesh, (0.55, 0.5), 0.15)}
    steps = steps_of(GradientFlow(Perimeter(), start, 0.1, time_step=0.01, frozen=frozen))
    assert radius_of(steps[2].phases) == pytest.approx(np.sqrt(0.09 - 0.04), rel=0.005)
    assert radius_of(steps[-1].phases) == pytest.approx(0.15, rel=0.01)


@pytest.mark.parametrize("degrees, height", [(45, 0.1), (125, 0.125)])
def test_a_frozen_phase_is_a_wall_whose_tensions_give_youngs_angle(degrees, height):
    mesh, angle = fd.RectangleMesh(32, 16, 1, 0.5), np.radians(degrees)
    wall = fd.SpatialCoordinate(mesh)[1] - height
    start = Envelope.from_shapes(mesh, [ball(mesh, (0.5, height), 0.22), wall])
    energy, area = Perimeter({(0, 2): 1 + np.cos(angle)}), start.volumes()[1]
    flow = GradientFlow(energy, start, 0.5, constraints=fixed([None, area]), frozen={2: wall})
    end, radius = steps_of(flow)[-1].phases, np.sqrt(area / (angle - np.sin(2 * angle) / 2))
    assert end.interface_measure(1, 2) == pytest.approx(2 * radius * np.sin(angle), rel=0.01)
    assert end.volumes()[2] == pytest.approx(height, rel=1e-4)


def test_an_interface_with_no_mobility_stays():
    mesh = unit_mesh(2, 64)
    start = Envelope.from_shapes(mesh, [ball(mesh, (x, x), 0.2) for x in (0.27, 0.73)])
    end = GradientFlow(Perimeter(), start, 0.01, mobility={(0, 1): 0}).run().phases
    assert (start.volumes() - end.volumes())[1:] == pytest.approx([0, 0.02 * np.pi], abs=3e-4)


def test_a_junction_on_an_interface_with_no_mobility_is_reported():
    start = Envelope.from_seeds(unit_mesh(2, 8), [[0.2, 0.3], [0.8, 0.4], [0.5, 0.9]])
    with pytest.warns(UserWarning, match="almost no mobility"):
        GradientFlow(Perimeter(), start, 0.01, mobility={(0, 1): 0}).run()


def test_a_script_resumes_only_with_its_mobility(tmp_path):
    start = disc(cells=16)
    lemopt.run(GradientFlow(Perimeter(), start, 0.005), tmp_path)
    with pytest.raises(lemopt.InputError, match="mobility has changed"):
        lemopt.run(GradientFlow(Perimeter(), start, 0.01, mobility=2), tmp_path, resume=True)
    assert lemopt.run(GradientFlow(Perimeter(), start, 0.01), tmp_path, resume=True)["time"] == 0.01


class Backwards(Volume):
    def value(self, phases):
        return -super().value(phases)


def test_a_wrong_derivative_is_reported():
    with pytest.warns(UserWarning, match="held up"):
        GradientFlow(Backwards(1), disc(cells=16), 0.1).run()


def test_an_immobile_junction_does_not_hide_a_wrong_derivative():
    start = Envelope.from_seeds(unit_mesh(2, 8), [[0.2, 0.3], [0.8, 0.4], [0.5, 0.9]])
    with pytest.warns(UserWarning, match="no mobility"), pytest.warns(UserWarning, match="held up"):
        GradientFlow(Perimeter() + 20 * Backwards(2), start, 0.02, mobility={(0, 1): 0}).run()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"time": -1}, "cannot run backwards"),
        ({"time": float("nan")}, "finite number"),
        ({"time_step": 0}, "time_step must be positive"),
        ({"mobility": -1}, "mobility must be positive"),
        ({"mobility": {(0, 1): -1}}, "No mobility may be negative"),
        ({"mobility": {(0, 5): 1}}, "two phases from 0 to 2"),
        ({"problem": Perimeter({(0, 2): 2.5})}, "phases 0 and 2 is 2.5, but a film of phase 1"),
        ({"constraints": [Constraint(Perimeter(), at_most=3)]}, "only constrain the Volume"),
        ({"constraints": fixed([0.6, 0.6])}, "need 1.2 in all"),
    ],
)
def test_bad_input_is_named(options, message):
    start = Envelope.from_seeds(unit_mesh(2, 8), [[0.2, 0.3], [0.8, 0.4], [0.5, 0.9]])
    with pytest.raises(lemopt.InputError, match=message):
        GradientFlow(**{"problem": Perimeter(), "phases": start, "time": 1} | options)


def test_a_case_has_its_times_in_every_output_and_resumes(tmp_path):
    case, out = DEMOS / "grain_growth.toml", tmp_path / "parts"
    settings = ["mesh.cells=48", "phases.0.count=20", "optimizer.time=0.01"]
    whole = run_case(case, tmp_path / "whole", *settings)
    assert whole["time"] == 0.01 and not whole["warnings"]
    run_case(case, out, *settings, "optimizer.iterations=5")
    resumed = run_case(case, out, *settings, flags=["--resume"])
    assert resumed["volumes"] == pytest.approx(whole["volumes"], abs=1e-10)
    later = run_case(case, out, *settings, "optimizer.time=0.012", flags=["--resume"])
    assert later["time"] == 0.012 and later["objective"] < whole["objective"]
    times = [float(row["time"]) for row in history_of(out)]
    series = [
        float(e.get("timestep")) for e in ElementTree.parse(out / "history.pvd").iter("DataSet")
    ]
    assert set(series) <= set(times) and series[-1] == 0.012
    assert Image.open(out / "animation.gif").n_frames == len(series) > 10


SLAB = """
phases = [{ conductivity = 1, source = 1 }, { conductivity = 20, source = 1, start = "x - 0.21" }]
problem.kind = "heat"
problem.cooled = { boundary = "left" }
"""
BAR = """
phases = [{ young = 1, poisson = 0 }, { young = 20, poisson = 0, start = "x - 0.21" }]
problem.kind = "compliance"
problem.clamped = "left"
problem.loads = [{ boundary = "right", traction = [1, 0] }]
"""
FRONT = """
problem.tensions = [{ phases = [0, 1], tension = 3 }]
mesh = { shape = "square", cells = 12 }
optimizer = { method = "flow", time = 0.4 }
"""


# With the front at x = a, the slab's J falls at the rate 0.95 (1 − a)², and the bar's at 0.95.
@pytest.mark.parametrize(
    "physics, end", [(SLAB, 1 - 1 / (1 / 0.79 + 0.38)), (BAR, 0.59)], ids=["slab", "bar"]
)
def test_a_plane_front_that_a_pde_drives_has_its_exact_speed(physics, end, tmp_path):
    (tmp_path / "case.toml").write_text(physics + FRONT)
    summary = run_case(tmp_path / "case.toml", tmp_path / "out")
    assert summary["volumes"][1] - 0.21 == pytest.approx(end - 0.21, rel=0.01)
    assert summary["objective"] == summary["sharp_objective"] and not summary["warnings"]


def test_a_taped_pde_drives_a_front_at_its_exact_speed_or_warns_that_it_is_tied_to_its_mesh():
    def resistance(phases, mesh=None):
        space = fd.FunctionSpace(mesh or phases.mesh, "CG", 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        balance = phases.mix([1, 20]) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - v * fd.ds(2)
        fd.solve(balance == 0, u, bcs=fd.DirichletBC(space, 0, 1))
        return fd.assemble(u * fd.ds(2))

    mesh = unit_mesh(2, 8)
    start = Envelope.from_shapes(mesh, [fd.SpatialCoordinate(mesh)[0] - 0.21])
    steps = steps_of(GradientFlow(3 * Perimeter() + TapedProblem(resistance), start, 0.4))
    assert steps[-1].phases.volumes()[1] - 0.21 == pytest.approx(0.38, rel=0.01)
    tied = TapedProblem(lambda phases: resistance(phases, mesh))
    with pytest.warns(UserWarning, match="cannot be followed with sharp interfaces"):
        GradientFlow(Perimeter() + tied, start, 0.001).run()


@pytest.mark.parametrize("dim", [2, 3])
def test_a_front_that_starts_on_the_vertices_of_the_mesh_moves(dim):
    mesh = unit_mesh(dim, 4, regular=True)
    start = Envelope.from_shapes(mesh, [fd.SpatialCoordinate(mesh)[0] - 0.25])
    bar = lemopt.Compliance(mesh, [1, 2], 0, [{2: np.eye(dim)[0]}], clamped=1)
    end = GradientFlow(bar + 3 * Perimeter(), start, 0.6).run()
    assert end.phases.volumes()[1] - 0.25 == pytest.approx(0.3, rel=0.01)


@pytest.mark.slow
def test_a_pde_drives_a_front_along_a_frozen_wall():
    """The wall does not conduct, and is neutral, so the front stays plane."""

    def resistance(phases):
        space = fd.FunctionSpace(phases.mesh, "CG", 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        flux = phases.mix([1, 20, 1e-6]) * fd.grad(u)
        ends = [fd.DirichletBC(space, 0, 1), fd.DirichletBC(space, 1, 2)]
        fd.solve(fd.inner(flux, fd.grad(v)) * fd.dx == 0, u, bcs=ends)
        return 0.7**2 / fd.assemble(fd.inner(flux, fd.grad(u)) * fd.dx)

    mesh = unit_mesh(2, 12)
    x, y = fd.SpatialCoordinate(mesh)
    start = Envelope.from_shapes(mesh, [x - 0.21, y - 0.3])
    energy = 3 * Perimeter() + TapedProblem(resistance)
    end = GradientFlow(energy, start, 0.4, frozen={2: y - 0.3}).run().phases
    assert end.volumes()[1] / 0.7 - 0.21 == pytest.approx(0.38, rel=0.02)
    assert end.volumes()[2] == pytest.approx(0.3)


def test_a_pde_drives_a_front_among_twenty_phases():
    mesh = unit_mesh(2, 12)
    start = Envelope.from_shapes(mesh, [fd.SpatialCoordinate(mesh)[0] - 0.21, *[None] * 18])
    bar = lemopt.Compliance(mesh, [1, *[20] * 19], 0, [{2: (1, 0)}], clamped=1)
    end = GradientFlow(bar + 3 * Perimeter(), start, 0.4).run().phases
    assert end.volumes()[1] - 0.21 == pytest.approx(0.38, rel=0.01)


def test_a_flow_follows_the_smooth_form_of_a_peak():
    mesh = unit_mesh(2, 6)
    part = lemopt.Structure(mesh, [1, 2], 0.3, [{2: (1, 0)}], clamped=1)
    start = Envelope.from_shapes(mesh, [fd.SpatialCoordinate(mesh)[0] - 0.42])
    steps = steps_of(GradientFlow(part.stress(0) + Perimeter(), start, 0.01))
    assert steps[-1].objective < steps[0].objective


def test_a_flow_keeps_no_fitted_meshes_of_a_subclass():
    meshes = []

    class Squared(lemopt.Problem):
        def functional(self, phases):
            meshes.append(weakref.ref(phases.mesh))
            return fd.assemble(phases.fractions[1] * fd.dx) ** 2

        def on(self, mesh):
            return Squared()

    flow = GradientFlow(Perimeter() + Squared(), disc(cells=8), 0.01, time_step=0.002)
    flow.run()
    gc.collect()
    assert len({id(mesh()) for mesh in meshes if mesh()}) <= 3 < len(meshes)


def test_a_case_wets_its_wall_and_takes_mobilities_by_name(tmp_path):
    mobility = 'optimizer.mobility=[{ phases = ["air", "water"], mobility = 3 }]'
    summary = run_case(DEMOS / "sessile_drop.toml", tmp_path, "mesh.cells=32", mobility)
    cap = np.pi / 3 - np.sqrt(3) / 4  # its area at 60° for a unit radius, and half of its energy
    assert summary["objective"] == pytest.approx(2 * np.sqrt(0.466 * cap), rel=1e-3)


@pytest.mark.parametrize(
    "setting, message",
    [
        ("optimizer.time=-1", "optimizer.time"),
        ("optimizer.mobility=-1", "optimizer.mobility"),
        ("optimizer.method=lbfgs", 'needs method = "flow"'),
        ("optimizer.tolerance=0.1", "does not use this key"),
        ("problem.walls.0.phase=oil", "a phase, by number or name"),
        ("problem.walls.0.boundary=floor", "no boundary tag"),
    ],
)
def test_bad_keys_are_named(setting, message, tmp_path, capsys):
    case = str(DEMOS / "sessile_drop.toml")
    assert main(["run", case, "--out", str(tmp_path), "--set", setting]) == 2
    assert re.search(message, capsys.readouterr().err)
