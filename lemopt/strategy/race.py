"""Following several starts side by side, and dropping those that fall behind."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from operator import attrgetter, itemgetter

import numpy as np

from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError
from lemopt.motion.topology import components
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.descent import Descent
from lemopt.optimize.stalls import TRIAL, hopeless, proposed_value
from lemopt.strategy.course import Course
from lemopt.strategy.search import TopologySearch

ALIKE = 1e-3  # relative: starts this close in value are taken for one
CONTACT = 0.3  # the price of two pieces that touch, in interfaces as long as the domain


def ranked(course: Course, starts: Iterable[Envelope]) -> list[Envelope]:
    """The distinct starts, the best first. Those that break the constraints come last."""
    scored = sorted(((_score(course, start), start) for start in starts), key=itemgetter(0))
    values = [np.inf] + [value for (_, value), _ in scored]
    return [
        start
        for ((_, value), start), before in zip(scored, values)
        if np.isfinite(value) and abs(value - before) > ALIKE * abs(value)
    ]


def winner(
    course: Course, starts: Sequence[Envelope], method: Callable[..., Descent] | None
) -> tuple[int, Envelope]:
    """Descend from each start by `method`, and return the number and the end of the best."""
    branches = [course.branch(start, method) for start in starts]
    running = list(branches)
    trails: dict[Course, list[float]] = {branch: [] for branch in branches}
    for _ in range(TRIAL):
        running = [branch for branch in running if _lap(branch)]
        judge = min(branches, key=attrgetter("noise"))
        scores = {branch: _score(judge, branch.optimizer.phases) for branch in branches}
        best = min(branches, key=scores.__getitem__)
        for branch in running:
            trails[branch].append(scores[branch][1])
        running = [
            branch
            for branch in running
            if not hopeless([value - scores[best][1] for value in trails[branch]], 1)
        ]
        if not running:
            break
    return branches.index(best), best.optimizer.phases


def _lap(branch: Course) -> bool:
    """Take a window of steps and drop useless pieces. Tell whether there is more to gain."""
    with suppress(SolveError):  # the start is ours, so its failure is not the user's
        moving = all(next(branch.optimizer, None) for _ in range(branch.optimizer.window))
        moving |= branch.lower_weight()
        while (search := TopologySearch(branch)).take(search.removal):
            moving = True
        return moving
    return False


def _score(course: Course, phases: Envelope) -> tuple[bool, float]:
    value = proposed_value(course.optimizer.problem, phases) + course.cost(phases)
    if course.noise and len(phases) > 2:
        # An inclusion that clings to a layer saves interface, which is no evidence for it.
        value += CONTACT * course.noise * _loops(phases)
    return course.level.bounds.worst(phases) > TOLERANCE, value


def _loops(phases: Envelope) -> int:
    """How many more pairs of pieces touch than would if they were only nested."""
    stack = stack_of(phases)
    grid, pieces = stack.grid, components(stack)
    flags = np.array([piece.vertices for piece in pieces], dtype=float).T
    near = grid.neighbour_sums(flags)
    touching = grid.comm.allreduce(flags[: grid.owned].T @ near[: grid.owned]) > 0
    return int(np.triu(touching, 1).sum()) - len(pieces) + 1
