"""The default strategy. Each iteration is made by the first stage that has something to do."""

from lemopt.envelope import stack_of
from lemopt.strategy.course import Course
from lemopt.strategy.moves import smoothed
from lemopt.strategy.search import TopologySearch

ROUND = 2  # windows of iterations between reviews


def review(course: Course) -> bool:
    """Now and then, lower the weight, and take a change of topology that pays at once."""
    window = course.optimizer.window
    # Early looks come sooner, before other phases bend to stand in for a missing piece.
    if course.since_review < min(ROUND * window, max(window // 3, course.iteration // 2)):
        return False
    course.since_review = 0
    course.lower_weight()
    return _quick_change(course)


def descend(course: Course) -> bool:
    """Take a step, unless the optimizer has stalled or this mesh has had its share."""
    if course.spent >= course.allowance() or not next(course.optimizer, None):
        return False
    course.spent, course.since_review = course.spent + 1, course.since_review + 1
    return True


def reweigh(course: Course) -> bool:
    """At a stall the fit may justify a lower weight: go on with that."""
    course.since_review = 0
    return course.lower_weight() and (_quick_change(course) or descend(course))


def rearrange(course: Course) -> bool:
    """Try other topologies, each with a short optimization of its own."""
    search = TopologySearch(course)
    if course.index:
        return search.take(search.removal)
    trials = [search.simplification, search.crossing, search.fresh_birth, search.adaptation]
    return search.take(search.removal, search.birth, *trials * course.affords_trials())


def refine(course: Course) -> bool:
    """Move to the next finer mesh."""
    if course.index + 1 == len(course.levels):
        return False
    phases = course.optimizer.phases.transferred(course.levels[course.index + 1].mesh)
    if course.noise and not course.level.constraints:
        phases = smoothed(phases)
    course.enter(course.index + 1, phases)
    course.optimizer.expect_step(stack_of(phases).grid.spacing / 4)
    return True


def _quick_change(course: Course) -> bool:
    search = TopologySearch(course)
    if course.index:
        return search.take(search.removal)
    # The long first steps leave a tangle, which is cheaper to undo than to converge.
    settling = 2 <= course.iteration / course.optimizer.window < 4 and course.affords_trials()
    return search.take(search.removal, search.early_birth, *[search.simplification] * settling)


STAGES = (review, descend, reweigh, rearrange, refine)
