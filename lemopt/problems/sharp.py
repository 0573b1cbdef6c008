"""A design's objective on the mesh fitted to its phases, where no cell mixes materials."""

from functools import singledispatch

from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.fitting import for_solving
from lemopt.problems.base import Problem, WeightedSum
from lemopt.problems.least_squares import LeastSquares
from lemopt.problems.measures import Perimeter, Volume


def sharpened(phases: Envelope) -> Envelope:
    """The same phases on their fitted mesh. They have fractions, and are not to be moved."""
    return envelope_of(for_solving(stack_of(phases)))


@singledispatch
def sharp_value(problem: Problem, phases: Envelope) -> float | None:
    """None for a misfit, and for a problem that cannot move to another mesh."""
    if type(problem).on is Problem.on or problem.guidance(phases).materials is not None:
        return None
    sharp = sharpened(phases)
    moved = problem.on(sharp.mesh)
    return None if moved is None else moved.value(sharp)


@sharp_value.register
def _(problem: LeastSquares, phases: Envelope) -> None:
    return None


@sharp_value.register
def _(problem: Perimeter | Volume, phases: Envelope) -> float:
    return problem.value(phases)


@sharp_value.register
def _(problem: WeightedSum, phases: Envelope) -> float | None:
    total = 0.0
    for weight, term in problem.terms:
        if (value := sharp_value(term, phases)) is None:
            return None
        total += weight * value
    return total
