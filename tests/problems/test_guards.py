"""What holds for any Problem: its evaluations are counted, and its numbers are finite."""

import firedrake as fd
import numpy as np
import pytest

import lemopt

from helpers import ball, unit_mesh

MESH = unit_mesh(2, 6)
START = lemopt.Envelope.from_shapes(MESH, [ball(MESH, (0.5, 0.5), 0.3)])


class Area(lemopt.Problem):
    def __init__(self):
        self.seen = []

    def value(self, phases):
        self.seen += [phases] * (phases not in self.seen[-1:])
        return (phases.volumes()[1] - 0.2) ** 2

    def fraction_derivative(self, phases):
        return 2 * (phases.volumes()[1] - 0.2) * lemopt.Volume(1).fraction_derivative(phases)


class Counting(Area):
    calls = 0

    def value(self, phases):
        self.evaluations += 1
        self.calls += 1
        return super().value(phases)


def test_evaluations_are_counted_for_a_problem_that_does_not_count():
    problem = Area()
    optimizer = lemopt.LBFGS(problem + 0 * lemopt.Perimeter(), START, iterations=3)
    optimizer.run()
    assert optimizer.evaluations == len(problem.seen) >= 4


def test_a_problem_that_counts_is_not_counted_again():
    problem = Counting()
    lemopt.LBFGS(problem, START, iterations=3).run()
    assert problem.evaluations == problem.calls


class NoValue(Area):
    def value(self, phases):
        return np.inf


class NoDerivative(Area):
    def fraction_derivative(self, phases):
        return np.nan * super().fraction_derivative(phases)


@pytest.mark.parametrize("method", [lemopt.LBFGS, lemopt.Multilevel])
@pytest.mark.parametrize(
    "problem, what",
    [
        (NoValue(), "value of NoValue"),
        (NoDerivative(), "derivative of NoDerivative"),
        (lemopt.TapedProblem(lambda p: fd.assemble(fd.ln(p.fractions[1] - 2) * fd.dx)), "value"),
        (lemopt.TapedProblem(lambda p: 1 / (0 * p.volumes()[1])), "number"),
    ],
)
def test_what_is_not_finite_is_an_error(method, problem, what):
    with pytest.raises(lemopt.SolveError, match=f"{what}.* not finite"):
        method(problem + lemopt.Perimeter(), START).run()
    with pytest.raises(lemopt.SolveError, match=f"{what}.* not finite"):
        method(lemopt.Perimeter(), START, constraints=[lemopt.Constraint(problem, equals=1)]).run()


def test_a_trial_step_that_is_not_finite_is_shortened():
    class Cliff(Area):
        def value(self, phases):
            return super().value(phases) if phases.volumes()[1] > 0.19 else np.nan

    end = lemopt.LBFGS(Cliff(), START, max_step=0.3, iterations=8).run()
    assert end.phases.volumes()[1] == pytest.approx(0.2, abs=1e-3)
