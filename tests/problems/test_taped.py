import firedrake as fd
import numpy as np
import pytest

import lemopt

from conduction_cases import curved_phases, small_problem
from helpers import unit_mesh


def heat(mesh, calls):
    space = fd.FunctionSpace(mesh, "CG", 1)

    def mean_temperature(phases):
        calls.append(phases)
        t, w = fd.Function(space), fd.TestFunction(space)
        residual = (
            phases.mix([1, 5]) * (1 + t**2) * fd.inner(fd.grad(t), fd.grad(w)) * fd.dx
            - 4 * w * fd.dx
        )
        fd.solve(
            residual == 0,
            t,
            bcs=fd.DirichletBC(space, 0, 1),
            solver_parameters={"snes_rtol": 1e-13},
        )
        return fd.assemble(t * fd.dx) ** 2 + phases.volumes()[1]

    return lemopt.TapedProblem(mean_temperature)


def test_a_nonlinear_function_is_replayed_and_its_tape_does_not_grow():
    mesh, calls = unit_mesh(2, 8), []
    problem, start = heat(mesh, calls), curved_phases(mesh, 2)
    sizes, objectives = set(), []
    for step in lemopt.LBFGS(problem, start, iterations=5):
        problem.distributed_derivative(step.phases)
        sizes.add(len(problem._recording.recording._tape.get_blocks()))
        objectives.append(step.objective)
    assert len(sizes) == 1 and len(calls) == 4  # the recording, and three comparisons with it
    assert objectives[-1] == pytest.approx(heat(mesh, []).value(step.phases), rel=1e-10)
    assert np.all(np.diff(objectives) < 0)
    lemopt.check_derivative(problem, start).assert_correct()


def test_kohn_vogelius_through_the_tape_follows_the_hand_derived_iterates():
    by_hand, start = small_problem(2, 3)
    results = [
        lemopt.LBFGS(p, start, iterations=6).run()
        for p in (by_hand, lemopt.TapedProblem(by_hand.functional))
    ]
    assert results[1].objective == pytest.approx(results[0].objective, rel=1e-7)
    assert results[1].phases.volumes() == pytest.approx(results[0].phases.volumes(), rel=1e-7)
    assert results[0].objective < by_hand.value(start) / 5


@pytest.mark.parametrize(
    "function, message",
    [
        (
            lambda phases: fd.assemble(1 * fd.dx(domain=phases.mesh)),
            "does not depend on the phases",
        ),
        (lambda phases: float(fd.assemble(phases.fractions[0] * fd.dx)), "not on the tape"),
        (lambda phases: phases.fractions[0] * fd.dx, "not on the tape"),
        (lambda phases: phases.interface_measure(0, 1), "add lemopt.Perimeter"),
    ],
)
def test_functions_that_the_tape_cannot_follow_are_named(function, message):
    with pytest.raises(lemopt.InputError, match=message):
        lemopt.TapedProblem(function).value(curved_phases(unit_mesh(2, 8), 2))


def test_a_dependence_that_bypasses_the_tape_fails_the_check():
    def sly(phases):
        return fd.assemble(phases.fractions[0] * fd.dx) * float(
            phases.fractions[1].dat.data_ro.sum()
        )

    assert (
        lemopt.check_derivative(
            lemopt.TapedProblem(sly), curved_phases(unit_mesh(2, 8), 2)
        ).value_error
        > 1e-5
    )


def test_problems_combine_by_sums_and_weights():
    phases = curved_phases(unit_mesh(2, 8), 3)
    combined = sum(lemopt.Volume(k) for k in range(3)) * 2 - np.float64(0.5) * lemopt.Perimeter(
        {(1, 2): 0}
    )
    lengths = phases.interface_measure(0, 1) + phases.interface_measure(0, 2)
    assert combined.value(phases) == pytest.approx(2 - lengths / 2)
