"""A problem as the steps on the fitted mesh see it."""

import firedrake as fd

from lemopt.envelope import Envelope
from lemopt.errors import SolveError
from lemopt.problems.base import Problem


def sharp_value(problem: Problem, phases: Envelope) -> float:
    """The sharp value of a problem that is known to have one."""
    value = problem.sharp_value(phases)
    if value is None:
        raise SolveError(f"{type(problem).__name__} cannot be solved on this fitted mesh.")
    return value


class Sharp(Problem):
    """Its value and its derivative are another problem's sharp ones."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def value(self, phases: Envelope) -> float:
        return sharp_value(self._problem, phases)

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        return self._problem.sharp_derivative(phases)
