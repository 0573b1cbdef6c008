import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt.core import linear

from conduction_cases import curved_phases
from helpers import unit_mesh


def misfit(options, dim=3):
    mesh = unit_mesh(dim, 6)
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


def test_a_large_matrix_gets_the_supernodal_solver(monkeypatch):
    monkeypatch.setattr(linear, "SMALL", 10)
    assert misfit(None, dim=2)[0]._solvers[0]._ksp.pc.getFactorSolverType() == "cholmod"


def test_a_failed_solve_is_an_error():
    with pytest.raises(lemopt.SolveError, match="DIVERGED_(MAX_IT|ITS)"):
        misfit({"pc_type": "none", "ksp_max_it": 2})


def test_unknown_options_are_bad_input():
    with pytest.raises(lemopt.InputError, match="magic"):
        misfit({"pc_type": "magic"})
