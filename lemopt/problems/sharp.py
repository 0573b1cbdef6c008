"""A design's objective on the mesh fitted to its phases, where no cell mixes materials."""

from functools import singledispatch

import numpy as np

from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.fitting import collect_litter, for_solving, pulled_back
from lemopt.problems.base import Problem, WeightedSum, sum_of
from lemopt.problems.least_squares import LeastSquares
from lemopt.problems.measures import Perimeter, Volume


def sharpened(phases: Envelope) -> Envelope:
    """The same phases on their fitted mesh. They have fractions, and are not to be moved."""
    return envelope_of(for_solving(stack_of(phases)))


class OnFittedMesh(Problem):
    """A problem that has `on` and `tensors`, moved to the fitted mesh for each evaluation.

    Its derivative leaves out how cut points slide along loaded or cooled parts of the boundary.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._seen: Envelope | None = None

    def value(self, phases: Envelope) -> float:
        if phases is not self._seen:
            self._seen = self._moved = None
            collect_litter(stack_of(phases).grid)
            self._sharp = sharpened(phases)
            self._moved = self._problem.on(self._sharp.mesh)
            assert self._moved is not None
            self._value, self._seen = self._moved.value(self._sharp), phases
            self._problem.evaluations += 1
        return self._value

    def _by_values(self, phases: Envelope) -> np.ndarray:
        self.value(phases)
        assert self._moved is not None
        by_points = self._moved.distributed_derivative(self._sharp)
        return pulled_back(self._sharp.mesh, by_points.dat.data_ro)[1]


@singledispatch
def sharp_twin(problem: Problem) -> Problem | None:
    """The problem as the last steps of a design see it, if it has such a form."""
    return None


@sharp_twin.register
def _(problem: Perimeter | Volume) -> Problem:
    return problem


@sharp_twin.register
def _(problem: WeightedSum) -> Problem | None:
    return sum_of([(weight, sharp_twin(term)) for weight, term in problem.terms])


def own_twin(problem: Problem) -> Problem | None:
    """For lemopt's own designs to register. A user's subclass may have changed anything."""
    if not type(problem).__module__.startswith("lemopt."):
        return None
    return vars(problem).setdefault("_twin", OnFittedMesh(problem))


@singledispatch
def sharp_value(problem: Problem, phases: Envelope) -> float | None:
    """None for a misfit, and for a problem that cannot move to another mesh."""
    if twin := sharp_twin(problem):
        return twin.value(phases)
    if type(problem).on is Problem.on or problem.guidance(phases).materials is not None:
        return None
    sharp = sharpened(phases)
    moved = problem.on(sharp.mesh)
    return None if moved is None else moved.value(sharp)


@sharp_value.register
def _(problem: LeastSquares, phases: Envelope) -> None:
    return None


@sharp_value.register
def _(problem: WeightedSum, phases: Envelope) -> float | None:
    total = 0.0
    for weight, term in problem.terms:
        if (value := sharp_value(term, phases)) is None:
            return None
        total += weight * value
    return total
