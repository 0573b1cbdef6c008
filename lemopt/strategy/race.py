"""Descending from several starts side by side, and dropping those that fall behind."""

from collections.abc import Callable, Sequence

from lemopt.envelope import Envelope
from lemopt.errors import SolveError
from lemopt.optimize.descent import Descent
from lemopt.optimize.stalls import TRIAL_WINDOWS, hopeless
from lemopt.strategy.course import Course
from lemopt.strategy.ranking import scored
from lemopt.strategy.search import TopologySearch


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
        ends = {branch: scored(judge, branch.phases) for branch in branches}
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
