"""The ways to solve in Firedrake: each has the slope of plain calls, or is refused with advice.

As a script, this checks the cases whose derivative is summed over the ranks.
"""

import sys
import warnings

import firedrake as fd
import numpy as np
import pyadjoint
import pytest

import lemopt

from commands import launch
from helpers import applied, ball, unit_mesh

MESH = unit_mesh(2, 6)
X, Y = fd.SpatialCoordinate(MESH)
V, REAL = fd.FunctionSpace(MESH, "CG", 1), fd.FunctionSpace(MESH, "R", 0)
TEST, TRIAL = fd.TestFunction(V), fd.TrialFunction(V)
START = lemopt.Envelope.from_shapes(MESH, [ball(MESH, (0.3, 0.52), 0.33)])
VELOCITY = fd.as_vector([0.3 + Y, X * Y])
MOVED = START.transported(VELOCITY, 0.05)
WALL = fd.DirichletBC(V, 0, 1)
SOURCE, FLUX = TEST * fd.dx, (X - 0.5) * TEST * fd.ds
CONSTANTS = fd.VectorSpaceBasis(constant=True, comm=MESH.comm)
KRYLOV = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-12, "ksp_gmres_restart": 200}

JACOBI = {"ksp_type": "preonly", "pc_type": "jacobi"}
LUMPING = JACOBI | {"pc_jacobi_type": "rowsum"}
# A singular matrix gets a huge solution from these, even if a pivot is exactly zero.
TINY_PIVOTS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_cntl_4": 1e-15}
NESTED = {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}


def slow(function):
    return pytest.param(function, marks=pytest.mark.slow)


def stiffness(phases, u=TRIAL, v=TEST):
    return phases.mix([1, 5]) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx


def state(phases, load=SOURCE, bcs=WALL, **options):
    u = fd.Function(V)
    fd.solve(stiffness(phases) == load, u, bcs=bcs, **options)
    return u


def energy(u):
    return fd.assemble(u**2 * fd.dx)


def off_centre(u):
    """This changes when a constant is added to u, so its adjoint's load does not balance."""
    return fd.assemble((u - 0.1) ** 2 * fd.ds(2))


def assert_right(function, plain=None):
    plain = plain or function
    problem = lemopt.TapedProblem(function)
    problem.value(START)
    assert problem.value(MOVED) == pytest.approx(plain(MOVED), rel=1e-7)
    assert problem.fraction_derivative(MOVED).shape == (len(MOVED.fractions[0].dat.data_ro), 2)
    slope = applied(problem.cut_cell_derivative(MOVED), VELOCITY)
    ahead, behind = (plain(MOVED.transported(VELOCITY, step)) for step in (1e-5, -1e-5))
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)
    assert abs(slope) > 1e-4 * abs(ahead)


def assembled_load(phases):
    return energy(state(phases, fd.assemble(SOURCE)))


def load_from_outside(phases, load=fd.assemble(SOURCE)):  # noqa: B008
    return energy(state(phases, load))


def assembled_from_a_state(phases):
    return energy(state(phases, fd.assemble(state(phases) * TEST * fd.dx)))


def sum_of_loads(phases):
    return energy(state(phases, SOURCE - 30 * fd.assemble(state(phases) * TEST * fd.dx)))


def accumulated_load(phases):
    load = fd.assemble(SOURCE)
    load += fd.assemble(state(phases) * TEST * fd.dx)
    load *= 2
    return energy(state(phases, load))


def work_of_a_load(phases):
    load = fd.assemble(SOURCE)
    return fd.assemble(fd.action(load, state(phases, load)))


def load_in_a_residual(phases):
    u, load = fd.Function(V), fd.assemble(state(phases) * TEST * fd.dx)
    fd.solve(stiffness(phases, u) - load == 0, u, bcs=WALL)
    return energy(u)


def at_a_point():
    return fd.FunctionSpace(fd.VertexOnlyMesh(MESH, [[0.61, 0.52]]), "DG", 0)


def point_load(phases):
    weight = fd.assemble(fd.TestFunction(at_a_point()) * fd.dx)
    return energy(state(phases, fd.assemble(fd.interpolate(TEST, weight))))


def point_value(phases):
    return fd.assemble(fd.assemble(fd.interpolate(state(phases), at_a_point())) * fd.dx)


def assembled_system(phases):
    u = fd.Function(V)
    fd.solve(fd.assemble(stiffness(phases), bcs=fd.DirichletBC(V, 1, 1)), u, fd.assemble(SOURCE))
    return energy(u)


def linear_solver(phases):
    solver = fd.LinearSolver(fd.assemble(stiffness(phases), bcs=WALL))
    u, load = fd.Function(V), fd.assemble(SOURCE)
    for _ in range(2):
        solver.solve(u, load)
        fd.assemble(u * TEST * fd.dx, tensor=load)
    return energy(u)


def nullspace(phases):
    return off_centre(state(phases, FLUX, None, nullspace=CONSTANTS))


def nullspace_by_krylov(phases):
    return off_centre(state(phases, FLUX, None, nullspace=CONSTANTS, solver_parameters=KRYLOV))


def unbalanced_load(phases, **options):
    spaces = {"nullspace": CONSTANTS, "transpose_nullspace": CONSTANTS}
    return off_centre(state(phases, SOURCE + FLUX, None, **spaces, **options))


def nullspace_in_a_solver(phases):
    u = fd.Function(V)
    problem = fd.LinearVariationalProblem(stiffness(phases), FLUX, u)
    fd.LinearVariationalSolver(problem, nullspace=CONSTANTS).solve()
    return off_centre(u)


def nonsymmetric_nullspace(phases):
    """Constants solve the homogeneous equation, but not its transpose."""
    u, given = fd.Function(V), state(phases)
    operator = stiffness(phases) + 3 * TRIAL.dx(0) * TEST * fd.dx
    load = fd.action(operator, given)
    fd.solve(operator == load, u, nullspace=CONSTANTS, solver_parameters=KRYLOV)
    return off_centre(u)


def stokes(phases, **parameters):
    space = fd.VectorFunctionSpace(MESH, "CG", 2) * V
    (u, p), (v, q), flow = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    operator = stiffness(phases, u, v) - (p * fd.div(v) + q * fd.div(u)) * fd.dx
    walls = fd.DirichletBC(space.sub(0), (0, 0), "on_boundary")
    basis = fd.MixedVectorSpaceBasis(space, [space.sub(0), CONSTANTS])
    load = 10 * Y * v[0] * fd.dx
    fd.solve(operator == load, flow, walls, nullspace=basis, solver_parameters=parameters)
    return off_centre(flow.subfunctions[1])


def stokes_by_factorization(phases):
    return stokes(phases, mat_mumps_icntl_24=1)


def stokes_by_fieldsplit(phases):
    parameters = {
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-12,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
        "fieldsplit_1": {"ksp_type": "gmres", "pc_type": "none"},
    }
    return stokes(phases, **parameters)


def near_nullspace(phases):
    parameters = KRYLOV | {"pc_type": "gamg"}
    return energy(state(phases, near_nullspace=CONSTANTS, solver_parameters=parameters))


def mean_by_a_multiplier(phases):
    space = V * REAL
    (u, r), (v, s), both = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    fd.solve(stiffness(phases, u, v) + (r * v + s * u) * fd.dx == X * v * fd.ds, both)
    return off_centre(fd.split(both)[0])


def mean_by_subtraction(phases):
    load = X * TEST * fd.ds - 2 * SOURCE
    u = state(phases, load, None, nullspace=CONSTANTS, solver_parameters=KRYLOV)
    return off_centre(u - fd.Constant(fd.assemble(u * fd.dx)))


def restricted(phases):
    return energy(state(phases, restrict=True))


def matrix_free(phases):
    return energy(state(phases, solver_parameters=KRYLOV | {"mat_type": "matfree"}))


def preconditioning_form(phases):
    mass = TRIAL * TEST * fd.dx
    parameters = KRYLOV | {"pc_type": "lu"}
    return energy(state(phases, Jp=stiffness(phases) + mass, solver_parameters=parameters))


def approximate_jacobian(phases):
    u, exact = fd.Function(V), {"snes_rtol": 1e-13, "snes_stol": 0, "snes_atol": 1e-14}
    residual = stiffness(phases, u) + u**2 * TEST * fd.dx - SOURCE
    fd.solve(residual == 0, u, bcs=WALL, J=stiffness(phases), solver_parameters=exact)
    return energy(u)


def newton_in_a_time_loop(phases):
    u, old = fd.Function(V), fd.Function(V)
    residual = stiffness(phases, u) + (u + u**2 - old) * TEST * fd.dx - SOURCE
    problem = fd.NonlinearVariationalProblem(residual, u, WALL)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-12})
    for _ in range(3):
        solver.solve()
        old.assign(u)
    return energy(u)


def solution_as_its_own_source(phases):
    u = state(phases)
    fd.solve(stiffness(phases) == u * TEST * fd.dx, u, bcs=WALL)
    return energy(u)


def compiler_parameters(phases):
    u, mass = fd.Function(V), TRIAL * TEST * fd.dx
    problem = fd.LinearVariationalProblem(
        stiffness(phases) + 50 * mass, SOURCE, u, WALL, None, {"quadrature_degree": 1}
    )
    fd.LinearVariationalSolver(problem).solve()
    return energy(u)


def tiny_objective(phases):
    parameters = KRYLOV | {"ksp_atol": 1e-14}
    return 1e-20 * energy(state(phases, solver_parameters=parameters))


def projected(phases):
    return energy(fd.project(state(phases) * phases.mix([1, 5]), V, solver_parameters=KRYLOV))


def projector(phases):
    u = fd.Function(V)
    fd.Projector(state(phases) * phases.mix([1, 5]), u, solver_parameters=KRYLOV).project()
    return energy(u)


def projected_by_default(phases):
    """Firedrake iterates here, and replays solve directly."""
    return energy(fd.Function(V).project(state(phases) * phases.mix([1, 5])))


def interpolated_within_a_form(phases):
    return energy(state(phases, fd.interpolate(state(phases) ** 2, V) * TEST * fd.dx))


def conditions_that_meet(phases):
    first, second = state(phases), state(phases, bcs=fd.DirichletBC(V, 1, 4))
    return energy(state(phases, bcs=[fd.DirichletBC(V, first, 2), fd.DirichletBC(V, second, 3)]))


def expression_on_the_boundary(phases):
    return energy(state(phases, bcs=fd.DirichletBC(V, 2 * state(phases) + Y, 2)))


def number_on_the_boundary(phases):
    level = fd.Function(REAL).assign(energy(state(phases)))
    return energy(state(phases, bcs=fd.DirichletBC(V, level, 2)))


def condition_on_a_component(phases):
    space = fd.VectorFunctionSpace(MESH, "CG", 1) * V
    (u, p), (v, q), both = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    operator = stiffness(phases, u, v) + (fd.inner(u, v) + p * q - u[1] * q) * fd.dx
    condition = fd.DirichletBC(space.sub(0).sub(1), 3 * state(phases), 2)
    fd.solve(operator == v[0] * fd.dx, both, condition)
    return energy(fd.split(both)[1])


def state_in_a_condition_alone(phases):
    switch = fd.Function(V).interpolate(fd.conditional(state(phases) > -1, 1.0, 0.0))
    return energy(switch) * energy(state(phases))


@pytest.mark.parametrize(
    "function",
    [
        assembled_load,
        state_in_a_condition_alone,
        slow(load_from_outside),
        assembled_from_a_state,
        sum_of_loads,
        slow(accumulated_load),
        slow(work_of_a_load),
        slow(load_in_a_residual),
        slow(point_load),
        slow(point_value),
        assembled_system,
        linear_solver,
        nullspace_by_krylov,
        slow(nonsymmetric_nullspace),
        slow(stokes_by_factorization),
        slow(stokes_by_fieldsplit),
        slow(near_nullspace),
        slow(restricted),
        slow(matrix_free),
        slow(preconditioning_form),
        slow(approximate_jacobian),
        slow(newton_in_a_time_loop),
        slow(solution_as_its_own_source),
        slow(compiler_parameters),
        tiny_objective,
        slow(projected),
        slow(projector),
        slow(interpolated_within_a_form),
        conditions_that_meet,
        slow(expression_on_the_boundary),
        slow(number_on_the_boundary),
        slow(condition_on_a_component),
    ],
)
def test_the_value_and_the_slope_are_those_of_plain_calls(function):
    assert_right(function)


# Off the tape, Firedrake's own factorization of these may meet a zero pivot.
@pytest.mark.parametrize(
    "function, plain",
    [
        (nullspace, nullspace_by_krylov),
        (unbalanced_load, lambda phases: unbalanced_load(phases, solver_parameters=KRYLOV)),
        pytest.param(nullspace_in_a_solver, nullspace_by_krylov, marks=pytest.mark.slow),
        pytest.param(stokes, stokes_by_factorization, marks=pytest.mark.slow),
        pytest.param(mean_by_a_multiplier, mean_by_subtraction, marks=pytest.mark.slow),
    ],
)
def test_a_default_solve_of_a_singular_matrix_agrees_with_a_safe_one(function, plain):
    assert_right(function, plain)


@pytest.mark.parametrize(
    "function", [slow(assembled_load), slow(nullspace), slow(point_load), slow(linear_solver)]
)
def test_the_distributed_derivative_is_right_too(function):
    lemopt.check_derivative(lemopt.TapedProblem(function), START).assert_correct()


def equation_on_the_boundary(phases):
    u = fd.Function(V)
    condition = fd.EquationBC(TRIAL * TEST * fd.ds(1) == TEST * fd.ds(1), u, 1)
    fd.solve(stiffness(phases) == SOURCE, u, bcs=condition)
    return energy(u)


def by_a_solver(phases, load=None, restrict=False, **options):
    u = state(phases)
    load = load(u) if load else SOURCE
    problem = fd.LinearVariationalProblem(stiffness(phases), load, u, WALL, restrict=restrict)
    fd.LinearVariationalSolver(problem).solve(**options)
    return energy(u)


def slate(phases):
    matrix, load = fd.Tensor(stiffness(phases)), fd.Tensor(SOURCE)
    fd.LinearVariationalSolver(fd.LinearVariationalProblem(matrix, load, fd.Function(V))).solve()


def sum_of_matrices(phases):
    matrix = fd.assemble(stiffness(phases))
    fd.solve(fd.assemble(matrix + matrix), fd.Function(V), fd.assemble(SOURCE))


@pytest.mark.parametrize(
    "function, advice",
    [
        (equation_on_the_boundary, "EquationBC. Add"),
        (lambda phases: by_a_solver(phases, restrict=True), "restrict=True. Leave that out"),
        (lambda phases: by_a_solver(phases, bounds=(fd.Function(V),) * 2), "Put a penalty"),
        pytest.param(slate, "Write it as a UFL form", marks=pytest.mark.slow),
        (sum_of_matrices, "assembled from one UFL form"),
    ],
)
def test_what_has_no_adjoint_is_refused_with_advice(function, advice):
    with pytest.raises(lemopt.InputError, match=advice):
        lemopt.TapedProblem(function).value(START)


def wrong_only_in_its_slope(phases):
    """Firedrake solves with the old u on the right, but the solver's equation has the new one."""
    return by_a_solver(phases, load=lambda u: u * TEST * fd.dx)


def test_a_wrong_slope_is_refused_before_the_first_step():
    problem = lemopt.TapedProblem(wrong_only_in_its_slope)
    assert problem.value(MOVED) == pytest.approx(wrong_only_in_its_slope(MOVED))
    optimizer = lemopt.LBFGS(problem, START, iterations=1)
    with pytest.raises(lemopt.InputError, match="gives a slope of .* a Function of its own"):
        optimizer.run()
    assert optimizer.iteration <= 0


@pytest.mark.slow
def test_the_check_of_the_derivative_names_a_wrong_slope():
    report = lemopt.check_derivative(lemopt.TapedProblem(wrong_only_in_its_slope), START)
    assert not report and "gives a slope of" in str(report) and "Quadrature" not in str(report)


def test_the_slope_is_checked_once_there_is_an_interface():
    problem = lemopt.TapedProblem(wrong_only_in_its_slope)
    problem.fraction_derivative(lemopt.Envelope.from_shapes(MESH, [None]))
    with pytest.raises(lemopt.InputError, match="gives a slope of"):
        problem.fraction_derivative(START)


def at_a_tie(phases):
    return np.maximum(phases.volumes()[1], START.volumes()[1]) + 0.1 * energy(state(phases))


def with_kinks(phases):
    return fd.assemble(abs(state(phases) - 0.2) * fd.dx(degree=2))


def high_contrast(phases):
    u = fd.Function(V)
    operator = phases.mix([fd.Constant(1), fd.Constant(1e-9)]) * fd.dot(
        fd.grad(TRIAL), fd.grad(TEST)
    )
    fd.solve(operator * fd.dx == SOURCE, u, bcs=fd.DirichletBC(V, 0, 2))
    return energy(u)


def loosely(tolerance):
    parameters = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": tolerance}
    return lambda phases: energy(state(phases, solver_parameters=parameters))


def nearly_constant(phases):
    return 1e12 + energy(state(phases))


@pytest.mark.parametrize(
    "function",
    [
        at_a_tie,
        slow(projected_by_default),
        slow(with_kinks),
        slow(high_contrast),
        nearly_constant,
        loosely(1e-2),
        loosely(1e-6),
    ],
)
def test_kinks_and_noise_raise_no_alarm(function):
    with warnings.catch_warnings(action="error", category=UserWarning):
        derivative = lemopt.TapedProblem(function).fraction_derivative(START)
    assert np.abs(derivative).max() > 0


@pytest.mark.slow
def test_an_error_of_quadrature_is_confirmed_and_only_warns():
    def rough(phases):
        u = fd.Function(V)
        fd.LinearSolver(fd.assemble(stiffness(phases), bcs=WALL)).solve(u, fd.assemble(SOURCE))
        return fd.assemble(fd.exp(75 * (u + state(phases))) * fd.dx)

    with pytest.warns(UserWarning, match="inexact.*Quadrature"):
        lemopt.TapedProblem(rough).fraction_derivative(START)


@pytest.mark.parametrize(
    "options, advice",
    [
        ({"bcs": None}, "singular"),
        ({"bcs": None, "solver_parameters": NESTED | {"assembled": TINY_PIVOTS}}, "residual"),
        ({"bcs": None, "nullspace": CONSTANTS}, "a load that balances"),
        ({"solver_parameters": KRYLOV | {"ksp_max_it": 1}}, "more iterations"),
    ],
)
def test_a_solve_that_misses_its_equation_is_an_error(options, advice):
    with pytest.raises(lemopt.SolveError, match=advice):
        lemopt.TapedProblem(lambda phases: energy(state(phases, **options))).value(START)


def test_an_adjoint_with_no_solution_is_an_error():
    problem = lemopt.TapedProblem(lambda phases: off_centre(state(phases, FLUX, None)))
    # The state's load balances, so that solve fails only if a pivot is exactly zero.
    with pytest.raises(lemopt.SolveError, match="singular"):
        problem.fraction_derivative(START)


def lumped_mass(phases):
    u, load = fd.Function(V), state(phases) * TEST * fd.dx
    fd.solve(TRIAL * TEST * fd.dx == load, u, solver_parameters=LUMPING)
    return energy(u)


def lumped_projection(phases):
    options = {"solver_parameters": LUMPING}
    if pyadjoint.annotate_tape():  # Firedrake refuses this keyword off the tape
        options["forward_kwargs"] = dict(options)
    return energy(fd.project(state(phases) * phases.mix([1, 5]), V, **options))


def rough_first_guess(phases):
    u = state(phases, solver_parameters=JACOBI)
    fd.solve(stiffness(phases) == SOURCE, u, bcs=WALL)
    return energy(u)


@pytest.mark.parametrize("function", [lumped_mass, slow(lumped_projection), rough_first_guess])
def test_a_solve_that_is_inexact_by_choice_only_warns(function):
    with pytest.warns(UserWarning, match="pc_type jacobi does not satisfy its equation"):
        assert_right(function)


@pytest.mark.parametrize(
    "parameters",
    [
        JACOBI,
        JACOBI | {"ksp_type": "cg", "ksp_max_it": 3, "ksp_convergence_test": "skip"},
        JACOBI | {"ksp_type": "cg", "ksp_atol": 1e-3},
        NESTED | {"assembled_pc_type": "jacobi"},
    ],
)
def test_an_inexact_solve_has_the_value_of_a_plain_call(parameters):
    def function(phases):
        return energy(state(phases, solver_parameters=parameters))

    with pytest.warns(UserWarning, match="does not satisfy its equation"):
        assert lemopt.TapedProblem(function).value(START) == pytest.approx(function(START))


@pytest.mark.parametrize(
    "function",
    [
        lambda phases: energy(state(phases, solver_parameters=JACOBI)),
        lambda phases: energy(state(phases, adj_kwargs={"solver_parameters": JACOBI})),
        lambda phases: by_a_solver(phases, adj_kwargs={"solver_parameters": JACOBI}),
    ],
)
def test_an_inexact_state_or_adjoint_that_spoils_the_slope_is_refused(function):
    warning = pytest.warns(UserWarning, match="pc_type jacobi does not satisfy")
    with warning, pytest.raises(lemopt.InputError, match="gives a slope of .* preonly needs"):
        lemopt.TapedProblem(function).fraction_derivative(START)


def test_firedrakes_keywords_for_the_tape_are_taken():
    adjoints, reactions = [], []
    keywords = {"adj_cb": adjoints.append, "adj_bdy_cb": reactions.append, "adj_args": []}
    keywords |= {"adj2_cb": print, "adj2_bdy_cb": print, "forward_args": [], "forward_kwargs": {}}
    keywords["adj_kwargs"] = {"P": None}

    def mean(phases):
        wall = fd.DirichletBC(V, state(phases), 1)
        return fd.assemble(state(phases, bcs=wall, **keywords) * fd.dx)

    lemopt.TapedProblem(mean).fraction_derivative(START)
    # The adjoint's load is the state's, and the reactions balance it.
    assert adjoints[-1].dat.data_ro == pytest.approx(state(START).dat.data_ro)
    assert reactions[-1].dat.data_ro.sum() == pytest.approx(1)


@pytest.mark.slow
def test_on_two_ranks():
    result = launch([sys.executable, "-m", "mpi4py", __file__], ranks=2)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    for case in (
        sum_of_loads,
        point_load,
        linear_solver,
        conditions_that_meet,
        number_on_the_boundary,
        condition_on_a_component,
    ):
        assert_right(case)
    assert_right(nullspace, nullspace_by_krylov)
    assert_right(mean_by_a_multiplier, mean_by_subtraction)
    test_a_wrong_slope_is_refused_before_the_first_step()
    test_kinks_and_noise_raise_no_alarm(loosely(1e-5))
    test_an_adjoint_with_no_solution_is_an_error()
    test_a_solve_that_is_inexact_by_choice_only_warns(lumped_mass)
