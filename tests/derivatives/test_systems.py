"""The factors that a mesh keeps: which are chosen, who shares them, and when they are renewed.

As a script, this checks each kind of factorization on several ranks.
"""

import sys

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt.core.forms import Constant
from lemopt.core.internals import attached
from lemopt.derivatives import systems
from lemopt.errors import SolveError
from lemopt.linear.factors import Factors

from commands import launch
from helpers import applied, ball


def design(radius=0.33, mesh=None):
    mesh = mesh or fd.UnitSquareMesh(6, 6)  # a new one, which keeps nothing yet
    return lemopt.Envelope.from_shapes(mesh, [ball(mesh, (0.3, 0.52), radius)])


def state(phases, decay=0, drift=0, wall=1, steps=1, **options):
    """The numbers are Constants, so that all cases share their kernels."""
    space = fd.FunctionSpace(phases.mesh, "CG", 1)
    u, v, new, old = fd.TrialFunction(space), fd.TestFunction(space), *map(fd.Function, [space] * 2)
    decay, drift = Constant(decay), Constant(drift)
    for _ in range(steps):
        a = (
            phases.mix([1, 5]) * fd.inner(fd.grad(u), fd.grad(v))
            + (decay * u + drift * u.dx(0)) * v
        )
        condition = fd.DirichletBC(space, 0, wall)
        fd.solve(a * fd.dx == (1 + old) * v * fd.dx, new, bcs=condition, **options)
        old.assign(new)
    return new


def energy(**options):
    return lambda phases: fd.assemble(state(phases, **options) ** 2 * fd.dx)


def by_newton(stiffening, **parameters):
    def function(phases):
        space = fd.FunctionSpace(phases.mesh, "CG", 1)
        u, v = fd.Function(space), fd.TestFunction(space)
        flux = phases.mix([1, 5]) * (1 + stiffening * u**2) * fd.grad(u)
        balance = (fd.inner(flux, fd.grad(v)) - 4 * v) * fd.dx
        fd.solve(balance == 0, u, fd.DirichletBC(space, 0.5, 1), solver_parameters=parameters)
        return fd.assemble(u**2 * fd.dx)

    return function


def kept(mesh):
    return [stored.factors for stored in (attached(mesh, "systems") or {}).values()]


def methods(mesh):
    """PETSc's factorizations that have been made. lemopt's own Cholesky is not among them."""
    solvers = [ksp for factors in kept(mesh) for ksp, _ in factors._solvers.values()]
    used = [ksp.pc for ksp in solvers if ksp.getConvergedReason()]
    return [(pc.getType(), pc.getFactorSolverType()) for pc in used]


def assert_right(function, phases, fitted=False):
    problem, velocity = (
        lemopt.TapedProblem(function, fitted=fitted),
        fd.SpatialCoordinate(phases.mesh),
    )
    plain = problem.functional
    problem.value(design(0.25, phases.mesh))
    assert problem.value(phases) == pytest.approx(plain(phases), rel=1e-10)
    ahead, behind = (plain(phases.transported(velocity, step)) for step in (1e-5, -1e-5))
    slope = applied(problem.cut_cell_derivative(phases), velocity)
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


@pytest.fixture
def updates(monkeypatch):
    """The factors that have been given new values."""
    seen, update = [], Factors.update
    monkeypatch.setattr(Factors, "update", lambda factors: (seen.append(factors), update(factors)))
    return seen


KINDS = [
    ({}, []),
    ({"decay": -30}, [("cholesky", "mumps")]),
    ({"drift": 3}, [("lu", "mumps")]),
    (
        {"solver_parameters": {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}},
        [("lu", "mumps")],
    ),
]


@pytest.mark.parametrize("options, expected", KINDS)
def test_the_factorization_suits_the_matrix_unless_the_user_chose_one(options, expected):
    phases = design()
    assert_right(energy(**options), phases)
    assert len(kept(phases.mesh)) == 1 and methods(phases.mesh) == expected


KRYLOV = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}


@pytest.mark.parametrize("drift, method", [(0, "cg"), (3, "gmres")])
def test_the_adjoint_uses_the_states_preconditioner(drift, method, updates, monkeypatch):
    phases = design()
    function = energy(drift=drift, solver_parameters=KRYLOV | {"ksp_type": method})
    assert_right(function, phases)
    problem = lemopt.TapedProblem(function)
    problem.cut_cell_derivative(phases)
    updates.clear()
    monkeypatch.delattr(fd, "LinearVariationalProblem")
    problem.cut_cell_derivative(design(0.3, phases.mesh))
    assert len(updates) == 1 and [pc for pc, _ in methods(phases.mesh)] == ["jacobi"]


def test_the_adjoint_of_a_compliance_takes_no_iteration():
    def compliance(phases):
        return fd.assemble(state(phases, solver_parameters=KRYLOV | {"ksp_rtol": 1e-8}) * fd.dx)

    phases = design()
    lemopt.TapedProblem(compliance).cut_cell_derivative(phases)
    ((ksp, _),) = kept(phases.mesh)[0]._solvers.values()
    assert ksp.getConvergedReason() > 0 and ksp.getIterationNumber() == 0


def test_a_rough_krylov_solve_does_not_depend_on_earlier_designs():
    parameters = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-3}
    parameters["pc_gamg_coarse_eq_limit"] = 5
    function, phases = energy(solver_parameters=parameters), design()
    problem = lemopt.TapedProblem(function)
    problem.cut_cell_derivative(design(0.2, phases.mesh))
    assert problem.value(phases) == pytest.approx(
        lemopt.TapedProblem(function).value(design()), 1e-12
    )


def test_a_preconditioner_that_needs_the_form_is_left_to_firedrake():
    phases = design()
    parameters = KRYLOV | {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}
    assert_right(energy(solver_parameters=parameters), phases)
    assert not kept(phases.mesh)


def test_firedrake_takes_over_if_the_factors_fail(monkeypatch):
    monkeypatch.setattr(Factors, "solve", lambda _, load, transpose=False: 2 * load)
    assert_right(energy(), design())
    assert_right(by_newton(1, snes_rtol=1e-12), design())


def by_a_solver(phases):
    space = fd.FunctionSpace(phases.mesh, "CG", 1)
    u, v, new, old = fd.TrialFunction(space), fd.TestFunction(space), *map(fd.Function, [space] * 2)
    a, load = phases.mix([1, 5]) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, (1 + old) * v * fd.dx
    problem = fd.LinearVariationalProblem(a, load, new, fd.DirichletBC(space, 0, 1))
    solver = fd.LinearVariationalSolver(problem)
    for _ in range(3):
        solver.solve()
        old.assign(new)
    return fd.assemble(new**2 * fd.dx)


@pytest.mark.parametrize("function", [energy(steps=3), by_a_solver, by_newton(0)])
def test_a_linear_problem_and_its_adjoint_need_one_factorization(function, updates):
    phases, problem = design(), lemopt.TapedProblem(function)
    assert_right(function, phases)
    problem.fraction_derivative(phases)
    updates.clear()
    problem.fraction_derivative(design(0.3, phases.mesh))
    assert len(updates) == 1


@pytest.mark.parametrize("fitted", [False, True])
def test_an_objective_and_a_constraint_share_one_factorization(fitted, updates):
    functions = [energy(), lambda phases: fd.assemble(state(phases, steps=2) ** 2 * fd.dx)]
    problems, start = [lemopt.TapedProblem(f, fitted=fitted) for f in functions], design()
    alone = [problem.cut_cell_derivative(start).dat.data_ro for problem in problems]
    for problem in problems:
        problem.value(design(0.3, start.mesh))
    updates.clear()
    phases = design(mesh=start.mesh)
    for problem in problems:
        problem.value(phases)
    for problem, expected in zip(problems, alone):
        assert problem.cut_cell_derivative(phases).dat.data_ro == pytest.approx(expected)
    assert len(updates) == 1


def test_equal_forms_with_other_values_or_conditions_are_told_apart(monkeypatch):
    def function(phases):
        cases = [{}, {"decay": 2}, {"wall": 2}, {"wall": 3}, {"wall": 4, "drift": 1}]
        return sum(energy(**case)(phases) for case in cases)

    monkeypatch.setattr(systems, "KEPT_MATRICES", 1)
    assert_right(function, phases := design())
    assert len(kept(phases.mesh)) == 2


def test_results_do_not_depend_on_earlier_evaluations():
    def last(radii):
        mesh, problem = design().mesh, lemopt.TapedProblem(by_newton(1))
        return [problem.fraction_derivative(design(radius, mesh)) for radius in radii][-1]

    assert np.array_equal(last([0.2, 0.4, 0.33]), last([0.33]))


def test_newtons_method_keeps_to_the_users_limits():
    phases, rough = design(), by_newton(1, snes_rtol=0.1)
    assert lemopt.TapedProblem(rough).value(phases) == pytest.approx(rough(phases), rel=1e-10)
    assert rough(phases) != pytest.approx(by_newton(1)(phases), rel=1e-5)
    with pytest.raises(SolveError, match="DIVERGED_MAX_IT"):
        lemopt.TapedProblem(by_newton(1, snes_max_it=1)).value(phases)


def test_a_fitted_mesh_gives_up_its_factors_when_the_next_is_made():
    meshes, start = [], design()
    problem = lemopt.TapedProblem(lambda p: meshes.append(p.mesh) or energy()(p), fitted=True)
    for radius in (0.3, 0.31):
        problem.value(design(radius, start.mesh))
    assert [len(kept(mesh)) for mesh in meshes] == [0, 1]


@pytest.mark.slow
def test_on_two_ranks():
    result = launch([sys.executable, "-m", "mpi4py", __file__], ranks=2)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    for kind in KINDS:
        test_the_factorization_suits_the_matrix_unless_the_user_chose_one(*kind)
    assert_right(by_newton(1, snes_rtol=1e-12), design())
    assert_right(energy(steps=2), design(), fitted=True)
    assert_right(energy(solver_parameters=KRYLOV), design())
    test_newtons_method_keeps_to_the_users_limits()
