"""The sharp value judges every design, whether it is built in or a user's."""

import warnings
from functools import partial

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Constraint, Envelope, Multilevel, TapedProblem, Volume
from lemopt.strategy.multilevel import course_of, sharp_steps

from helpers import ball, unit_mesh


def square(cells):
    return unit_mesh(2, cells, regular=True)


def empty(mesh):
    return Envelope.from_shapes(mesh, [None])


def conductivity(axis, phases, space=None):
    space, k = space or fd.FunctionSpace(phases.mesh, "CG", 1), phases.mix([1, 10])
    u, v = fd.Function(space), fd.TestFunction(space)
    ends = [fd.DirichletBC(space, end, 2 * axis + 1 + end) for end in (0, 1)]
    fd.solve(k * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == 0, u, bcs=ends)
    return fd.assemble(k * fd.inner(fd.grad(u), fd.grad(u)) * fd.dx)


def cell(space=None):
    return [TapedProblem(partial(conductivity, axis, space=space)) for axis in (0, 1)]


def sink(iterations=1000, **options):
    mesh = square(16)
    start = Envelope.from_shapes(mesh, [abs(fd.SpatialCoordinate(mesh)[1] - 0.52) - 0.1])
    problem, limit = (
        lemopt.HeatSink(mesh, [1, 100], [1, 1], [1]),
        Constraint(Volume(1), at_most=0.2),
    )
    options |= {"constraints": [limit], "iterations": iterations, "nucleation": False}
    return Multilevel(problem, start, tolerance=1e-2, **options)


def beam(mesh):
    pull = fd.as_vector(
        [0, fd.conditional(abs(fd.SpatialCoordinate(mesh)[1] - 0.5) < 0.125, -1, 0)]
    )
    return lemopt.Compliance(mesh, [1, 1e-4], 0.3, [{2: pull}], 1)


def test_a_cell_with_no_start_reaches_the_bound_of_hashin_and_shtrikman(tmp_path):
    along_x, along_y = cell()
    half = Constraint(Volume(1), equals=0.5)
    optimizer = Multilevel(-(along_x + along_y) / 2, empty(square(12)), constraints=[half])
    summary = lemopt.run(optimizer, tmp_path, void=0)
    # The bound on the mean of the two is reached by coated discs, and passed by layers.
    assert -summary["plain_objective"] > 0.99 * (10 + 0.5 / (1 / (1 - 10) + 0.5 / 20))
    assert summary["refined_objective"] == pytest.approx(summary["plain_objective"], rel=0.01)
    assert summary["stop_reason"].startswith("converged") and not summary["warnings"]


@pytest.mark.parametrize("size, bound", [(1, 0), (1e-7, 0), (1e6, 1e-3)])
def test_constraints_of_any_size_are_restored_together(size, bound):
    mesh = square(12)
    (x, y), (along_x, along_y) = fd.SpatialCoordinate(mesh), cell()
    start = Envelope.from_shapes(mesh, [fd.sqrt(x**2 + 1.5 * y**2) - 0.7])
    gap = size * (along_x - along_y)
    rules = [Constraint(Volume(1), equals=0.5), Constraint(gap, equals=bound)]
    steps = list(Multilevel((along_x + along_y) / 2, start, constraints=rules, iterations=11))
    restored = [step.phases for step in steps[:11] if abs(gap.value(step.phases)) < 2e-3 * size]
    assert restored and restored[0].volumes()[1] == pytest.approx(0.5, rel=2e-3)


@pytest.mark.slow
def test_a_run_ends_at_its_best_sharp_design_and_resumes_there(tmp_path):
    whole = sink()
    steps = list(whole)
    feasible = [step.phases for step in steps if step.phases.volumes()[1] < 0.2002]
    values = [whole.problem.sharp_value(phases) for phases in feasible]
    assert values[-1] < 1.005 * min(values) and steps[-1].phases is whole.phases
    assert whole.objective == whole.problem.value(whole.phases) and whole.penalty == 0
    with warnings.catch_warnings(action="ignore"):  # so few cells flatter it in any case
        for stop in (8, whole.iteration - 4, 1000):
            summary = lemopt.run(sink(stop), tmp_path, resume=True)
    assert summary["sharp_objective"] == pytest.approx(values[-1], rel=1e-6)


def test_a_users_perimeter_weight_counts_to_the_end_and_the_plain_figure_is_given(tmp_path):
    optimizer = sink(iterations=8, perimeter=0.003)
    with warnings.catch_warnings(action="ignore"):
        summary = lemopt.run(optimizer, tmp_path)
    phases, problem = optimizer.phases, optimizer.problem
    assert summary["penalty"] == pytest.approx(0.003 * phases.interface_measure(0, 1))
    assert summary["objective"] == pytest.approx(problem.value(phases) + summary["penalty"])
    assert summary["plain_objective"] == pytest.approx(problem.sharp_value(phases))


def test_the_picture_marks_the_sharp_value_beside_the_curve_of_mixed_ones(tmp_path, monkeypatch):
    drawn = []

    def keep(figure, path):
        drawn.append(figure.axes[-1])
        path.touch()

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", keep)
    optimizer = sink(perimeter=0.003)
    with warnings.catch_warnings(action="ignore"):
        lemopt.run(optimizer, tmp_path)
    (axes,), phases = drawn, optimizer.phases
    sharp = optimizer.problem.sharp_value(phases) + 0.003 * phases.interface_measure(0, 1)
    assert axes.lines[-1].get_xydata()[0] == pytest.approx([optimizer.iteration, sharp])
    assert axes.get_ylim()[0] < sharp < axes.get_ylim()[1] and "mixed" in axes.get_title()


def test_the_least_volume_from_the_full_solid_meets_its_limit_on_a_finer_mesh(tmp_path):
    mesh, fine = square(16), square(64)
    limit = Constraint(beam(mesh), at_most=2 * beam(mesh).value(empty(mesh)))
    summary = lemopt.run(Multilevel(Volume(0), empty(mesh), constraints=[limit]), tmp_path)
    (entry,), phases = summary["constraints"], lemopt.load(tmp_path, mesh)
    assert entry["met"] and entry["sharp_value"] == pytest.approx(beam(mesh).sharp_value(phases))
    assert beam(fine).sharp_value(phases.transferred(fine)) < 1.015 * limit.at_most
    assert summary["volumes"][0] < 0.5


def test_a_limit_that_only_the_mixing_meets_is_reported_as_broken(tmp_path):
    mesh = square(16)
    crack = Envelope.from_shapes(mesh, [abs(fd.SpatialCoordinate(mesh)[0] - 0.5) - 0.01])
    limit = Constraint(beam(mesh), at_most=2 * beam(mesh).value(crack), name="sag")
    with pytest.warns(UserWarning, match="breaks a constraint: sag is"):
        optimizer = lemopt.LBFGS(Volume(0), crack, constraints=[limit], iterations=0)
        (entry,) = lemopt.run(optimizer, tmp_path)["constraints"]
    assert not entry["met"] and entry["sharp_value"] > 10 * entry["value"]


def test_a_feasible_start_is_kept_if_nothing_else_is():
    class Brittle(lemopt.Problem):
        """It holds only as a whole, and its derivative does not tell."""

        is_geometric = True

        def value(self, phases):
            return 1.0 + (phases.volumes()[1] > 0)

        def fraction_derivative(self, phases):
            return np.zeros((len(phases.fractions[0].dat.data_ro), 2))

    mesh = square(8)
    height = TapedProblem(
        lambda p: fd.assemble(p.mix([1, 0]) * (p.mesh.coordinates[1] - 0.5) * fd.dx)
    )
    optimizer = Multilevel(height, empty(mesh), constraints=[Constraint(Brittle(), at_most=1.5)])
    assert optimizer.run().phases.volumes()[1] == 0 and "unmet" not in optimizer.stop_reason


def test_the_result_is_the_judged_design_and_is_not_mended_again(monkeypatch):
    def eroded(stack):
        return stack.with_values(stack.values + [0, 0.01])

    monkeypatch.setattr("lemopt.strategy.judge.resolved", eroded)
    mesh = square(12)
    start = Envelope.from_shapes(mesh, [ball(mesh, (0.6, 0.5), 0.24)])
    problem, limit = lemopt.HeatSink(mesh, [1, 5], [1, 1], [1]), Constraint(Volume(1), at_most=0.2)
    optimizer = Multilevel(problem, start, constraints=[limit], tolerance=0.05)
    value = problem.sharp_value(optimizer.run().phases)
    assert value <= course_of(optimizer).judge.best.value * (1 + 1e-9)


def test_a_mesh_on_which_sharp_solves_fail_is_judged_by_its_mixed_cells():
    class Fragile(lemopt.HeatSink):
        def sharp_value(self, phases):
            if phases.mesh is mesh:
                raise lemopt.SolveError("slivers")
            return super().sharp_value(phases)

    mesh = square(16)
    start = Envelope.from_shapes(mesh, [ball(mesh, (0.6, 0.5), 0.24)])
    problem, limit = Fragile(mesh, [1, 20], [1, 1], [1]), Constraint(Volume(1), at_most=0.2)
    options = {"constraints": [limit], "coarse_meshes": [square(8)], "tolerance": 0.05}
    with pytest.warns(UserWarning, match="could not be checked with sharp interfaces"):
        result = Multilevel(problem, start, **options).run().phases
    assert problem.value(result) < 0.7 * problem.value(start)


def test_steps_on_fitted_meshes_are_spared_only_where_mixed_cells_are_exact_enough():
    def takes_sharp_steps(contrast):
        mesh = square(16)
        start = Envelope.from_shapes(mesh, [abs(fd.SpatialCoordinate(mesh)[1] - 0.52) - 0.1])
        problem = lemopt.HeatSink(mesh, [1, contrast], [1, 1], [1])
        limit = Constraint(Volume(1), at_most=0.2)
        optimizer = Multilevel(problem, start, constraints=[limit], tolerance=3e-3)
        return any(sharp_steps(optimizer) for _ in optimizer)

    assert takes_sharp_steps(100) and not takes_sharp_steps(1.2)


def test_a_function_that_is_tied_to_its_mesh_says_how_to_get_a_sharp_value():
    mesh = square(12)
    problem, start = cell(fd.FunctionSpace(mesh, "CG", 1))[0], ball(mesh, (0.4, 0.5), 0.3)
    with pytest.warns(UserWarning, match="build all spaces.* from phases.mesh"):
        Multilevel(problem, Envelope.from_shapes(mesh, [start]), iterations=1).run()


def test_a_long_search_for_a_start_shows_progress(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("lemopt.results.progress.QUIET_SECONDS", 0.02)
    mesh, half = square(16), Constraint(Volume(0), at_most=0.5)
    with warnings.catch_warnings(action="ignore"):
        lemopt.run(Multilevel(beam(mesh), empty(mesh), constraints=[half], iterations=1), tmp_path)
    assert "finding a start: " in capsys.readouterr().err


def test_a_void_is_drawn_white_and_must_be_a_phase():
    mesh = square(8)
    phases = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.5), 0.3)])
    (image,) = lemopt.plot(phases, void=1).images
    assert tuple(image.cmap(1)) == (1, 1, 1, 1) != tuple(image.cmap(0))
    with pytest.raises(lemopt.InputError, match="void must name phases from 0 to 1"):
        lemopt.plot(phases, void=2)
