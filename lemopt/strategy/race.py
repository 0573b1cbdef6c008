"""Descending from several starts side by side, and dropping those that fall behind."""

from collections.abc import Callable, Sequence

import numpy as np

from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError
from lemopt.motion.topology import components
from lemopt.optimize.descent import Descent
from lemopt.optimize.stalls import TRIAL_WINDOWS, hopeless
from lemopt.strategy.course import Course
from lemopt.strategy.ranking import Proposal, scored
from lemopt.strategy.search import TopologySearch

CONTACT = 0.3  # the price of two pieces that touch, in interfaces as long as the domain


def winner(
    course: Course, starts: Sequence[Envelope], method: Callable[..., Descent] | None
) -> tuple[int, Envelope]:
    """Descend from each start by `method`, and return the number and the end of the best."""
    branches = [course.branch(start, method) for start in starts]
    running = list(branches)
    scores: dict[Course, list[float]] = {branch: [] for branch in branches}
    for _ in range(TRIAL_WINDOWS):
        running = [branch for branch in running if _advance(branch)]
        # Each branch has its own estimate of the noise. All are scored with the least.
        judge = min(branches, key=lambda branch: branch.penalties.interface_cost)
        ends = {branch: _scored(judge, branch.phases) for branch in branches}
        best = min(branches, key=lambda branch: ends[branch].rank)
        for branch in list(running):
            scores[branch].append(ends[branch].score)
            if hopeless([score - ends[best].score for score in scores[branch]], 1):
                running.remove(branch)
        if not running:
            break
    return branches.index(best), best.phases


def _advance(branch: Course) -> bool:
    """Take a window of steps and remove useless pieces. Tell whether there is more to gain."""
    try:
        moving = all(next(branch.optimizer, None) for _ in range(branch.optimizer.window))
        moving |= branch.lower_weight()
        while (search := TopologySearch(branch)).take(search.removal):
            moving = True
    except SolveError:  # that rules out this start, and must not end the run
        return False
    return moving


def _scored(course: Course, phases: Envelope) -> Proposal:
    proposal = scored(course, phases)
    if course.penalties.interface_cost and len(phases) > 2:
        contacts = CONTACT * course.penalties.interface_cost * _loops(phases)
        return proposal._replace(score=proposal.score + contacts)
    return proposal


def _loops(phases: Envelope) -> int:
    """How many more pairs of pieces touch than would if they were only nested."""
    stack = stack_of(phases)
    grid, pieces = stack.grid, components(stack)
    flags = np.array([piece.vertices for piece in pieces], dtype=float).T
    near = grid.neighbour_sums(flags)
    touching = grid.comm.allreduce(flags[: grid.owned].T @ near[: grid.owned]) > 0
    return int(np.triu(touching, 1).sum()) - len(pieces) + 1
