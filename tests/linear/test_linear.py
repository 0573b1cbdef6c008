import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake.petsc import PETSc

import lemopt
from lemopt.core.forms import Assembler
from lemopt.core.meshes import MeshArrays
from lemopt.core.simplices import Simplices
from lemopt.errors import Caveat
from lemopt.linear import solver as linear

from conduction_cases import curved_phases
from helpers import ball, unit_mesh, unstructured_arrays


def misfit(options, dim=3, cells=6):
    mesh = unit_mesh(dim, cells)
    currents = [{"left": 1, "right": -1}, {3: fd.SpatialCoordinate(mesh)[0] - 0.5}]
    data = lemopt.simulate_measurements(curved_phases(mesh, 2, seed=1), [1.0, 3.0], currents, mesh)
    problem = lemopt.KohnVogelius(mesh, [1.0, 3.0], currents, data, solver_options=options)
    phases = curved_phases(mesh, 2)
    return problem, np.append(
        problem.cut_cell_derivative(phases).dat.data_ro, problem.value(phases)
    )


def test_large_3d_problems_switch_to_multigrid_and_agree(monkeypatch):
    direct, expected = misfit(None)
    monkeypatch.setattr(linear, "DIRECT_LIMIT_3D", 100)
    iterative, found = misfit(None)
    assert [p._solvers[0]._ksp.pc.getType() for p in (direct, iterative)] == ["cholesky", "gamg"]
    assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize(
    "options", [{"pc_type": "jacobi"}, {"pc_type": "lu"}, {"pc_factor_mat_solver_type": "mumps"}]
)
def test_users_options_are_used(options):
    problem, found = misfit(options)
    assert problem._solvers[0]._ksp.pc.getType() == options.get("pc_type", "cholesky")
    assert found == pytest.approx(misfit(None)[1], abs=1e-6 * np.abs(found).max())


def test_a_factorization_that_the_user_asks_of_petsc_is_supernodal():
    solver = misfit({"pc_type": "cholesky"}, dim=2)[0]._solvers[0]
    assert solver._ksp.pc.getFactorSolverType() == "cholmod"


def test_a_failed_solve_is_an_error():
    with pytest.raises(lemopt.SolveError, match="DIVERGED_(MAX_IT|ITS)"):
        misfit({"pc_type": "none", "ksp_max_it": 2})


def test_unknown_options_are_bad_input():
    with pytest.raises(lemopt.InputError, match="magic"):
        misfit({"pc_type": "magic"})


def solver_for(options, cells=12, contrast=1.0, held=True):
    """−(σu′)′ = 0 with u(0) = 0 and a unit flux at x = 1, where σ = `contrast` for x < ½."""
    mesh = fd.UnitSquareMesh(cells, cells)
    grid = Simplices.of(mesh)
    trial, test = fd.TrialFunction(grid.space), fd.TestFunction(grid.space)
    sigma = grid.cell_function(np.where(grid.cell_means(grid.points)[:, 0] < 0.5, contrast, 1))
    matrix = Assembler(sigma * fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx).matrix()
    loads = Assembler(test * fd.ds(2)).array()[:, None]
    solver = linear.LinearSolver(grid, held & (grid.points[: grid.owned, 0] == 0), options=options)

    def end_value():
        solver.update(matrix)
        return (loads * solver.solve(loads)).sum()

    return solver, end_value


@pytest.fixture
def caveats():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lambda: [str(w.message) for w in caught if w.category is Caveat]


def test_options_last_and_leave_nothing_in_petsc(caveats):
    before = PETSc.Options().getAll()
    smoother = {"ksp_type": "richardson", "pc": {"type": "sor"}}
    solver, end_value = solver_for({"-PC_type": "gamg", "mg_levels_": smoother})
    for _ in range(3):
        assert end_value() == pytest.approx(1)
        finest = solver._ksp.pc.getMGSmoother(solver._ksp.pc.getMGLevels() - 1)
        assert (finest.getType(), finest.pc.getType()) == ("richardson", "sor")
    assert PETSc.Options().getAll() == before and caveats() == []


@pytest.mark.parametrize("flag", [True, None, False])
def test_true_is_a_flag_and_false_is_off(flag, capfd, caveats):
    options = {"pc_type": "jacobi", "ksp_converged_reason": flag, "pc_jacobi_fixdiagonal": flag}
    _, end_value = solver_for(options | {"ksp_view": flag, "ksp_monitor": flag})
    end_value(), end_value()
    printed = capfd.readouterr().out
    assert printed.count("CONVERGED_RTOL") == (0 if flag is False else 2)
    assert ("Residual norm" in printed) == (flag is not False) and caveats() == []


def test_false_turns_off_what_petsc_has_on(capfd):
    options = {"pc_type": "gamg", "pc_gamg_aggressive_square_graph": False, "ksp_view": True}
    solver_for(options)[1]()
    assert "MIS-2 coarsening on aggressive levels" in capfd.readouterr().out


def test_unused_options_are_named_once_for_all_solvers(caveats):
    misfit({"pc_tpye": "gamg", "ksp_type": "cg", "mg_levels_pc_type": "sor"}, dim=2)
    (sentence,) = caveats()
    assert "options: pc_tpye (did you mean pc_type?), mg_levels_pc_type. " in sentence


def test_options_that_only_a_finer_mesh_reads_are_not_unused(caveats):
    options = {"pc_type": "gamg", "mg_levels_pc_type": "sor", "mg_levels_9_pc_type": "sor"}
    fine, coarse = (solver_for(options, cells)[1] for cells in (12, 2))
    coarse()
    assert caveats() == []
    fine()
    solver_for(options, 2)[1]()
    (sentence,) = caveats()
    assert "options: mg_levels_9_pc_type" in sentence and ", mg_levels" not in sentence


def test_options_for_the_multigrid_of_a_large_3d_mesh_are_not_unused(monkeypatch, caveats):
    monkeypatch.setattr(linear, "DIRECT_LIMIT_3D", 200)
    options = {"ksp_rtol": 1e-8, "pc_gamg_threshold": 0.01, "pc_factor_mat_ordering_type": "rcm"}
    fine = misfit(options)[0]
    assert fine._solvers[0].iterative and caveats() == []
    options = dict(options)
    waiting = linear.LinearSolver(fine._grid, options=options)
    misfit(options, cells=4)
    assert caveats() == [] and not waiting.iterative


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "gamg"},
        {"ksp_type": "preonly", "pc_type": "ilu"},
        {"pc_type": "sor", "ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 5},
        {"pc_type": "jacobi", "ksp_convergence_test": "skip", "ksp_max_it": 5},
        {"pc_type": "jacobi", "ksp_converged_maxits": True, "ksp_max_it": 5},
        {"pc_type": "jacobi", "ksp_atol": 10},
    ],
)
def test_a_large_residual_is_an_error(options):
    with pytest.raises(lemopt.SolveError, match="left a residual"):
        solver_for(options)[1]()


@pytest.mark.parametrize("options", [None, {"pc_type": "lu"}, {"pc_type": "gamg"}])
def test_a_singular_matrix_is_an_error(options):
    for cells in (4, 6, 12, 40):
        with pytest.raises(lemopt.SolveError):
            solver_for(options, cells, held=False)[1]()


@pytest.mark.parametrize("options", [None, {"pc_type": "cholesky"}])
@pytest.mark.parametrize("size", [1, 0.05])
def test_a_loose_body_that_only_the_adjoint_loads_is_an_error(options, size):
    for cells in (8, 10, 12):
        one = unstructured_arrays(2, cells)
        points = np.vstack([one.points, size * one.points + [1.5, 0]])
        simplices = np.vstack([one.cells, one.cells + len(one.points)])
        mesh = MeshArrays(points, simplices, one.facets).build()
        phases = lemopt.Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.3)])
        sink = lemopt.HeatSink(mesh, [1, 10], [0, 1], [1], solver_options=options)
        with pytest.raises(lemopt.SolveError):
            sink.fraction_derivative(phases)


@pytest.mark.parametrize(
    ("options", "contrast", "error"),
    [
        (None, 1e-9, 1e-3),
        (None, 1e9, 1e-9),
        ({"pc_type": "lu"}, 1e-9, 1e-3),
        ({"pc_type": "gamg"}, 1e-6, 1e-6),
        ({"pc_type": "gamg"}, 1e9, 1e-6),
        ({"pc_type": "gamg", "ksp_rtol": 0.1}, 1e-4, 0.2),
        ({"pc_type": "gamg", "ksp_convergence_test": "skip", "ksp_max_it": 15}, 1, 1e-6),
    ],
)
def test_high_contrasts_and_loose_tolerances_are_no_error(options, contrast, error):
    found = solver_for(options, 40, contrast)[1]()
    assert found == pytest.approx(0.5 / contrast + 0.5, rel=error)


@pytest.mark.parametrize("options", ["-pc_type lu", {"pc_type lu": None}])
def test_options_as_on_a_command_line_are_refused(options):
    with pytest.raises(lemopt.InputError, match="pc_type"):
        solver_for(options)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_metric_solves_its_variational_problem(dim):
    mesh = unit_mesh(dim, 3)  # of volume 1, so that the weights are as given
    grid, metric = Simplices.of(mesh), lemopt.Metric(0.3, 2.0, 5.0)
    derivative = grid.cofunction(np.sin(7 * grid.points + 1))
    theta = metric.descent(derivative)
    energy = (0.3 * fd.inner(fd.grad(theta), fd.grad(theta)) + 2 * theta**2) * fd.dx
    slope = np.vdot(derivative.dat.data_ro, theta.dat.data_ro)
    assert fd.assemble(energy + 5 * theta**2 * fd.ds) == pytest.approx(-slope, rel=1e-10)
