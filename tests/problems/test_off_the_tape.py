"""Users' functions that pyadjoint alone gets wrong: each is followed, or refused by name."""

import logging
import math

import firedrake as fd
import numpy as np
import pytest

import lemopt

from helpers import applied, ball, unit_mesh

MESH = unit_mesh(2, 6)
X, Y = fd.SpatialCoordinate(MESH)
SPACE, REAL = fd.FunctionSpace(MESH, "CG", 1), fd.FunctionSpace(MESH, "R", 0)
TEST, TRIAL = fd.TestFunction(SPACE), fd.TrialFunction(SPACE)
START = lemopt.Envelope.from_shapes(MESH, [ball(MESH, (0.3, 0.52), 0.33)])
VELOCITY = fd.as_vector([0.3 + Y, X * Y])
MOVED = START.transported(VELOCITY, 0.05)


def balance(phases, u, source):
    return (phases.mix([1, 5]) * fd.inner(fd.grad(u), fd.grad(TEST)) - source * TEST) * fd.dx


def state(phases, source=None, edge=0, u=None, **options):
    u = fd.Function(SPACE) if u is None else u
    source = fd.Constant(1) if source is None else source
    condition = fd.DirichletBC(SPACE, edge, 1)
    fd.solve(balance(phases, u, source) == 0, u, bcs=condition, solver_parameters=options or None)
    return u


def energy(u):
    return fd.assemble(u**2 * fd.dx)


def plain(phases):
    return energy(state(phases))


def assert_followed(function, problem=None):
    """The value and the slope are those of plain calls, with no tape."""
    problem = problem or lemopt.TapedProblem(function)
    problem.value(START)
    assert problem.value(MOVED) == pytest.approx(function(MOVED), rel=1e-9)
    slope = applied(problem.cut_cell_derivative(MOVED), VELOCITY)
    ahead, behind = (function(MOVED.transported(VELOCITY, step)) for step in (1e-5, -1e-5))
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)


def load_cases(phases, load=None):
    load = fd.Constant(0) if load is None else load
    total = 0
    for value in (1, -3):
        load.assign(value)
        total += energy(state(phases, load, edge=load * Y))
    return total


def vector_loads(phases):
    load, total = fd.Constant([0, 0]), 0
    for value in ((1, 2), [3, 0], np.array([0.5, -1])):
        load.assign(value)
        total += energy(state(phases, load[0], edge=load[1]))
    return total


def time_steps(edge, constant_jacobian=False):
    """The solver, its Constants and its Functions all live outside the function."""
    t, dt = fd.Constant(0), fd.Constant(1)
    u, old, data = (fd.Function(SPACE) for _ in range(3))
    kappa = fd.Function(fd.FunctionSpace(MESH, "DG", 0))
    matrix = (TRIAL * TEST + dt * kappa * fd.inner(fd.grad(TRIAL), fd.grad(TEST))) * fd.dx
    condition = fd.DirichletBC(SPACE, {"Constant": t, "formula": t * Y, "Function": data}[edge], 1)
    solver = fd.LinearVariationalSolver(
        fd.LinearVariationalProblem(
            matrix, (old + t) * TEST * fd.dx, u, condition, constant_jacobian=constant_jacobian
        )
    )

    def function(phases):
        kappa.interpolate(phases.mix([1, 5]))
        old.assign(0.0)
        t.assign(0)
        for step in (0.1, 0.1, 0.3):
            dt.assign(step)
            t.assign(t + dt)
            data.interpolate(t * Y)
            solver.invalidate_jacobian()
            solver.solve()
            old.assign(u)
        return energy(u)

    return function


def number_in_a_function(space):
    return lambda phases: energy(state(phases, fd.Function(space).assign(plain(phases))))


def fixed_point(phases):
    source, before = fd.Function(SPACE).assign(1.0), 0
    while abs((now := energy(u := state(phases, source))) - before) > 1e-11:
        source.assign(1 + 0.1 * u)
        before = now
    return now


def accumulated(phases):
    mean, u = fd.Function(SPACE), state(phases)
    mean += u
    mean += u
    mean -= 0.5 * u
    mean *= 2
    mean /= 3
    return energy(mean)


def larger(phases):
    """Its two arguments are equal half way from START to MOVED."""
    volume, tie = phases.volumes()[1], (START.volumes()[1] + MOVED.volumes()[1]) / 2
    return plain(phases) * max(volume, 2 * float(tie) - volume)


FOLLOWED = {
    "load cases": load_cases,
    "a Constant from outside": lambda phases, load=fd.Constant(7): load_cases(phases, load),  # noqa: B008
    "vector loads": vector_loads,
    "time steps": time_steps("Constant"),
    "a formula on the edge": time_steps("formula"),
    "a Function on the edge": time_steps("Function"),
    "a constant Jacobian": time_steps("Constant", constant_jacobian=True),
    "numpy's functions": lambda phases: np.sqrt(plain(phases)) + np.exp(phases.volumes()[1]),
    "the real space": number_in_a_function(REAL),
    "a uniform Function": number_in_a_function(SPACE),
    "a loop until converged": fixed_point,
    "max": larger,
    "a sum of Functions": accumulated,
}


@pytest.mark.parametrize("name", FOLLOWED)
def test_values_and_derivatives_are_those_of_plain_calls(name):
    assert_followed(FOLLOWED[name])


def test_the_distributed_derivative_sees_each_value_of_a_constant():
    lemopt.check_derivative(lemopt.TapedProblem(load_cases), START).assert_correct()


def through_dat(phases):
    copy = fd.Function(SPACE)
    copy.dat.data[:] = state(phases).dat.data_ro
    return energy(copy)


def changed_in_place(phases):
    u = state(phases)
    u.dat.data[:] *= 2
    return energy(u)


def never_reset(phases, old=fd.Function(SPACE)):  # noqa: B008
    old.assign(state(phases, 1 + old))
    return energy(old)


REFUSED = {
    "fd.sqrt": (lambda phases: fd.sqrt(plain(phases)), r"a \*\* 0.5"),
    "math": (lambda phases: math.log(plain(phases)), "has left the tape"),
    "a tiny share": (lambda phases: 1e-5 * float(plain(phases)), "has left the tape"),
    "also on the tape": (lambda phases: (a := plain(phases)) * float(a), "has left the tape"),
    "in a form": (lambda phases: energy(plain(phases) * state(phases)), "used in a form"),
    "in a Constant": (
        lambda phases: energy(state(phases, fd.Constant(plain(phases)))),
        "into a Constant",
    ),
    "as boundary data": (lambda phases: energy(state(phases, edge=plain(phases))), "DirichletBC"),
    "a Function from .dat": (through_dat, r"A Function gets values.*\.dat"),
    "in place": (changed_in_place, r"through \.dat"),
    "a state that is carried over": (never_reset, "not do the same at each call"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_leaves_the_tape_is_named_even_beside_a_volume(name):
    function, message = REFUSED[name]
    problem = lemopt.TapedProblem(lambda phases: function(phases) + phases.volumes()[1])
    with pytest.raises(lemopt.InputError, match=message):
        lemopt.LBFGS(problem, START, iterations=3).run()


class Drift(lemopt.Optimizer):
    def advance(self):
        return self.phases.transported(VELOCITY, 0.01)


class Leaky(lemopt.Problem):
    def functional(self, phases):
        return fd.sqrt(plain(phases)) + phases.volumes()[1]


@pytest.mark.parametrize(
    "use",
    [
        lambda problem: lemopt.LBFGS(problem, START, iterations=0).run(),
        lambda problem: lemopt.Multilevel(2 * problem + lemopt.Perimeter(), START).run(),
        lambda problem: Drift(problem, START, iterations=1).run(),
        lambda problem: lemopt.LBFGS(
            lemopt.Perimeter(), START, constraints=[lemopt.Constraint(problem, at_least=0.5)]
        ).run(),
        lambda problem: problem.fraction_derivative(START),
        lambda problem: [problem.value(phases) for phases in (START, MOVED)],
    ],
)
def test_a_leak_is_refused_wherever_the_problem_is_used(use):
    with pytest.raises(lemopt.InputError, match="fresh call"):
        use(Leaky())


@pytest.mark.parametrize("resumed", [False, True])
def test_a_branch_that_turns_late_in_a_run_is_caught_at_its_end(resumed):
    def function(phases):
        far = np.abs(phases.fractions[1].dat.data_ro - START.fractions[1].dat.data_ro).max() > 0.7
        return phases.volumes()[1] + 1 if far else phases.volumes()[1]

    optimizer = Drift(lemopt.TapedProblem(function), START, iterations=15)
    if resumed:
        first = Drift(lemopt.TapedProblem(function), START, iterations=3)
        first.run()
        optimizer.restore(first.state())
    with pytest.raises(lemopt.InputError, match="Python branch"):
        optimizer.run()


def test_parameters_that_the_user_changes_are_taken_up():
    source, factor, edge, weights = fd.Constant(1), fd.Constant(1), fd.Function(SPACE), [1.0]

    def function(phases):
        return weights[0] * float(factor) * energy(state(phases, source, edge))

    problem = lemopt.TapedProblem(function)
    first = problem.value(START)
    source.assign(2)
    assert problem.value(START) == pytest.approx(4 * first)
    factor.assign(2)
    assert problem.value(START) == pytest.approx(8 * first)
    edge.assign(1)
    assert_followed(function, problem)
    weights[0] = 3.0
    optimizer = lemopt.LBFGS(problem, START, iterations=3)
    for step in optimizer:
        assert step.objective == pytest.approx(function(step.phases))
        source.assign(source + 1)
    assert optimizer.iteration == 3
    assert optimizer.objective == pytest.approx(function(optimizer.phases))


@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_loose_solves_from_warm_starts_raise_no_alarm(tolerance):
    kept = fd.Function(SPACE)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": tolerance, "snes_type": "ksponly"}
    problem = lemopt.TapedProblem(lambda phases: energy(state(phases, u=kept, **options)))
    end = lemopt.LBFGS(problem, START, iterations=4).run()
    assert end.objective == pytest.approx(plain(end.phases), rel=10 * tolerance)
    assert end.objective < 0.9 * plain(START)


def test_the_trials_of_multilevel_do_not_call_the_function():
    calls = []
    problem = lemopt.TapedProblem(lambda phases: calls.append(1) or -(phases.volumes()[1] ** 2))
    problem.is_misfit = True  # or each fitted mesh would need a call
    optimizer = lemopt.Multilevel(problem + 0.3 * lemopt.Perimeter(), START, iterations=60)
    optimizer.run()
    assert len(calls) <= 6 < optimizer.evaluations / 3


def test_an_unused_fraction_has_no_derivative_and_no_warning(caplog):
    problem = lemopt.TapedProblem(lambda phases: fd.assemble(phases.fractions[1] * fd.dx))
    with caplog.at_level(logging.WARNING):
        assert problem.fraction_derivative(START).sum(axis=0) == pytest.approx([0, 1])
    assert not caplog.records
