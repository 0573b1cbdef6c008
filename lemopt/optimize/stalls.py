"""What a gradient method does before it calls a stall a minimum."""

from collections.abc import Iterator
from functools import partial
from heapq import nsmallest

import numpy as np

from lemopt.core.simplices import reach
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError
from lemopt.motion.rebuilding import has_junctions, rebuilt, splits
from lemopt.optimize.stopping import Outcome
from lemopt.problems.base import Problem

SPLITS = 3  # tried at a time: a noisy start may have hundreds
TRIAL_WINDOWS = 8  # windows of iterations that a trial gets at most
HOPE = 5.0  # a trial is dropped when its present rate would need more spans than this
PROBE = 0.01  # of a cell: the step of a difference quotient
SERIOUS = 1e-3  # of the objective: a smaller error in the gain of a one-cell step is let pass


def restarts(problem: Problem, phases: Envelope, outcome: Outcome) -> Iterator[Envelope]:
    """Nearly the same phases on fresh stacks, if the old one may be what has stalled the run."""
    stack = stack_of(phases)
    if outcome is Outcome.FLAT and not has_junctions(stack) and phases.regularity():
        return
    yield envelope_of(rebuilt(stack))
    yield from best_splits(problem, phases)


def best_splits(problem: Problem, phases: Envelope) -> list[Envelope]:
    stack = stack_of(phases)
    found = splits(rebuilt(stack)) if stack.count > stack.grid.dim else ()
    return nsmallest(SPLITS, map(envelope_of, found), key=partial(proposed_value, problem))


def proposed_value(problem: Problem, phases: Envelope) -> float:
    """A solve that fails on phases of our own making rules them out, and must not end the run."""
    try:
        return problem.rough_value(phases)
    except SolveError:
        return np.inf


def hopeless(gaps: list[float], span: int, hope: float = HOPE) -> bool:
    """Tell whether a trial, whose iterates were these gaps above its goal, will not get there."""
    return len(gaps) > span and gaps[-1] > hope * (gaps[-1 - span] - gaps[-1])


def off_kinks(phases: Envelope) -> Envelope:
    return envelope_of(rebuilt(stack_of(phases)))


def contradicted(
    problem: Problem, phases: Envelope, derivative: np.ndarray, velocity: np.ndarray
) -> bool:
    """Tell whether the values fall by less than half of what the derivative promises, or rise.

    At a kink, as where two eigenvalues meet, a right derivative holds on only one side.
    """
    grid = stack_of(phases).grid
    if not (length := reach(grid, velocity)):
        return False
    one_cell = velocity * grid.spacing / length
    behind, ahead = (
        problem.value(phases.transported(grid.function(one_cell), time)) for time in (-PROBE, PROBE)
    )
    here = problem.value(phases)
    promised, found = grid.dot(derivative, one_cell), min(ahead - here, here - behind) / PROBE
    return found - promised > max(abs(promised) / 2, SERIOUS * abs(ahead))
