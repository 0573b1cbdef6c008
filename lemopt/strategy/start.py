"""Whether a run needs a start, and a race between two."""

from collections.abc import Sequence

from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError, warn
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.gauss_newton import GaussNewton
from lemopt.optimize.stalls import TRIAL_WINDOWS, hopeless
from lemopt.strategy.course import Course
from lemopt.strategy.ranking import scored
from lemopt.strategy.search import Search


def lacks_a_start(course: Course) -> bool:
    """Tell whether the given phases have no interface, lack one that is needed, or are too thin."""
    if not (stack_of(course.given).has_interface and stack_of(course.phases).has_interface):
        return True
    phases, level = course.phases, course.level
    if not course.options.nucleation:
        return False
    if level.thickness.violation(phases) > course.settings.too_thin:
        return True
    if phases.volumes().all() or level.is_large_foam(phases):
        return False
    unmet = level.bounds.worst(level.admissible(phases)) > TOLERANCE
    return unmet or Search(course).wants_absent_phase()


def take_best_start(course: Course) -> bool:
    """Take the recipe's start, or the user's if that has an interface and wins a race."""
    given = stack_of(course.given).has_interface
    try:
        start = course.new_start()
    except NoFunctional:
        if not given:
            warn(
                "No start can be found, since the problem has no derivative for mixtures of the "
                "phases. That needs fraction_derivative() or functional(), and none of the fitted "
                "mesh's tags. Give a start that has an interface."
            )
        return False
    except SolveError as error:
        warn(
            f"No start can be found, since a solve failed on lemopt's own trial phases: {error} "
            "The run goes on from the given ones. Give a start that has an interface, or make the "
            "solve more robust, as by load steps or a stiffer void."
        )
        return False
    if start is None:
        return False
    course.enter(course.index, start, anchored=True)
    if given:
        own = course.level.restrictions.imposed(course.given.transferred(course.level.mesh))
        course.enter(course.index, winner(course, [start, own]), anchored=True)
    return True


def winner(course: Course, starts: Sequence[Envelope]) -> Envelope:
    """Descend from the starts side by side, drop those that fall behind, and give the best end."""
    method = GaussNewton if course.level.problem.fraction_jacobian(course.phases) else None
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
    return best.phases


def _advance(branch: Course) -> bool:
    """Take a window of steps and remove useless pieces. Tell whether there is more to gain."""
    try:
        moving = all(next(branch.optimizer, None) for _ in range(branch.optimizer.window))
        moving |= branch.lower_weight()
        while (search := Search(branch)).take(search.removal):
            moving = True
    except SolveError:  # that rules out this start, and must not end the run
        return False
    return moving
