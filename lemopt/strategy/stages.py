"""The default strategy. Each iteration is made by the first stage that has something to do.

A stage takes the Course, and tells whether it has made the next iterate.
"""

from contextlib import suppress
from itertools import islice

from lemopt.errors import SolveError
from lemopt.optimize.constraints import TOLERANCE
from lemopt.strategy.course import Course
from lemopt.strategy.moves import smoothed
from lemopt.strategy.search import TopologySearch
from lemopt.strategy.sharp_stages import (
    begin_sharp_steps,
    best_design,
    check_sharp_value,
    gains_have_stopped,
    press_for_thickness,
)
from lemopt.strategy.start import lacks_a_start, take_best_start

APPROACH = 5  # iterations in which a start meets the constraints; in one, thin parts would be lost
# A window is the number of iterations over which the optimizer judges its progress.
REVIEW_WINDOWS = 2  # between searches for a change of topology, each of which costs a few solves
CORRECTION_WINDOWS = 4  # between corrections of a coarse problem, which need a solve on the finest


def find_start(course: Course) -> bool:
    """With no interface, or without a phase that is needed, begin from the relaxed problem."""
    return course.iteration == 0 and lacks_a_start(course) and take_best_start(course)


def meet_constraints(course: Course) -> bool:
    """Come within the constraints in the first few iterations, a step and an offset at a time."""
    left = APPROACH - course.iteration
    if left < 1 or _is_feasible(course):
        return False
    stepped = descend(course)
    nearer = course.level.admissible(course.phases, 1 / left)
    if nearer is course.phases:
        return stepped
    course.optimizer.switch(course.optimizer.problem, nearer)
    return True


def review(course: Course) -> bool:
    """Now and then, lower the weight, and take a change of topology that gains at once."""
    window = course.optimizer.window
    # The first reviews come sooner, before other phases deform to imitate a missing piece.
    interval = min(REVIEW_WINDOWS * window, max(window // 3, course.iteration // 2))
    if course.counters.steps_since_review < interval or gains_have_stopped(course):
        return False
    course.counters.steps_since_review = 0
    course.lower_weight()
    search = TopologySearch(course)
    if course.index > 0:
        return search.take(search.removal)
    # The long first steps can entangle pieces, which is cheaper to undo than to converge.
    if course.iteration >= REVIEW_WINDOWS * window and course.affords_trials():
        return search.take(search.removal, search.simplification, search.birth)
    return search.take(search.removal, search.birth)


def correct_coarse_problem(course: Course) -> bool:
    """Recompute the correction for a coarse mesh's error, and keep it if the objective falls."""
    optimizer, steps = course.optimizer, course.counters.steps
    due = steps > 0 and steps % (CORRECTION_WINDOWS * optimizer.window) == 0
    correctable = course.penalties.guidance.stand_in and course.index + 1 < len(course.levels)
    if not (due and correctable) or course.steps_left() <= 0 or optimizer.stop_reason:
        return False
    with suppress(SolveError):  # a failed trial leaves the run as it was
        trial = course.branch(course.phases, anchored=True)
        trial.optimizer.expect_step(course.spacing / 2)
        for step in islice(trial.optimizer, optimizer.window):
            if step.objective <= optimizer.objective:
                course.adopt(trial)
                return True
        course.other_evaluations += trial.evaluations
    return False


def descend(course: Course) -> bool:
    """Take a step, unless the optimizer has stalled or this mesh has used its budget."""
    if course.steps_left() <= 0 or gains_have_stopped(course):
        return False
    if next(course.optimizer, None):
        course.count_steps()
        return True
    # A stall counts only under the weight that the present fit justifies.
    return (course.lower_weight() or press_for_thickness(course)) and descend(course)


def rearrange(course: Course) -> bool:
    """On the coarsest mesh, try other topologies, each with a short optimization of its own."""
    judge = course.judge
    if gains_have_stopped(course):
        if judge.retried or course.index > 0 or not course.options.nucleation:
            return False
        assert judge.best is not None
        course.optimizer.switch(course.optimizer.problem, judge.best.phases)
    search = TopologySearch(course)
    if course.index > 0 or not course.affords_trials():
        changed = search.take(search.removal)
    else:
        changed = search.take(search.removal, search.simplification, search.adaptation)
    if changed and gains_have_stopped(course):
        judge.idle_steps, judge.retried = 0, True
    return changed


def refine(course: Course) -> bool:
    """Move to the next finer mesh."""
    if course.index + 1 == len(course.levels):
        return False
    finer = course.levels[course.index + 1]
    phases = best_design(course).transferred(finer.mesh)
    if course.penalties.interface_cost and not course.is_design:  # which would lose thin members
        phases = finer.admissible(smoothed(phases))
    anchored = course.anchor is not None or course.penalties.guidance.stand_in is not None
    course.enter(course.index + 1, phases, anchored)
    course.optimizer.expect_step(course.spacing / 4)
    return True


def _is_feasible(course: Course) -> bool:
    return course.level.bounds.worst(course.phases) <= TOLERANCE


STAGES = (
    find_start,
    meet_constraints,
    check_sharp_value,
    review,
    correct_coarse_problem,
    descend,
    rearrange,
    refine,
    begin_sharp_steps,
)
