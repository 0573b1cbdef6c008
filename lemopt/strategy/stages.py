"""The default strategy. Each iteration is made by the first stage that has something to do.

A stage takes the Course, and tells whether it has made the next iterate.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import islice

from lemopt.errors import SolveError, unheard
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.strategy.course import Course
from lemopt.strategy.search import TopologySearch
from lemopt.strategy.start import lacks_a_start, take_best_start

APPROACH = 5  # iterations in which a start meets the constraints; in one, thin parts would be lost
# A window is the number of iterations over which the optimizer judges its progress.
REVIEW_WINDOWS = 2  # between searches for a change of topology, each of which costs a few solves
CORRECTION_WINDOWS = 4  # between corrections of a coarse problem, which need a solve on the finest
# Steps on the fitted mesh cost several ordinary ones. They are taken if the sharp value differs
# from the mixed one by more than this share, and end with a step that gains less than the next.
LEAST_SHARP_GAP, LEAST_SHARP_GAIN = 0.005, 1e-4
FEWEST_SHARP_STEPS, SHARP_STEPS, SHARP_STEPS_WHILE_INFEASIBLE = 3, 20, 40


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
    if course.counters.steps_since_review < interval:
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
    if course.steps_left() <= 0:
        return False
    if next(course.optimizer, None):
        course.count_steps()
        return True
    # A stall counts only under the weight that the present fit justifies.
    return course.lower_weight() and descend(course)


def rearrange(course: Course) -> bool:
    """On the coarsest mesh, try other topologies, each with a short optimization of its own."""
    search = TopologySearch(course)
    if course.index > 0 or not course.affords_trials():
        return search.take(search.removal)
    return search.take(search.removal, search.simplification, search.adaptation)


def refine(course: Course) -> bool:
    """Move to the next finer mesh."""
    if course.index + 1 == len(course.levels):
        return False
    finer = course.levels[course.index + 1]
    phases = course.phases.transferred(finer.mesh)
    anchored = course.anchor is not None or course.penalties.guidance.stand_in is not None
    course.enter(course.index + 1, phases, anchored)
    course.optimizer.expect_step(course.spacing / 4)
    return True


def begin_sharp_steps(course: Course) -> bool:
    """If the mixing in cut cells changes a design's value, take a step on the fitted mesh."""
    if course.penalties.guidance.materials is not None or _has_failed(course):
        return False
    problem, phases = course.level.problem, course.phases
    # A problem may fail in any way on a mesh that its author never saw. The outputs report that.
    with suppress(Exception), unheard():
        mixed, sharp = problem.value(phases), problem.sharp_value(phases)
        if sharp is None or abs(sharp - mixed) <= LEAST_SHARP_GAP * abs(mixed):
            return False
        trial = course.sharp_optimizer_from(phases)
        trial.expect_step(course.spacing / 2)
        trial.tolerance = course.optimizer.tolerance
        next(trial)  # which only evaluates the start
        if next(trial, None):
            course.optimizer, course.counters.sharp_steps = trial, 1
            course.penalties = replace(course.penalties, weight=course.options.perimeter or 0.0)
            return True
    return False


def descend_sharply(course: Course) -> bool:
    """The only stage once the steps on the fitted mesh have begun."""
    optimizer, counters = course.optimizer, course.counters
    before, was_feasible = optimizer.objective, _is_feasible(course)
    if counters.sharp_steps >= (SHARP_STEPS if was_feasible else SHARP_STEPS_WHILE_INFEASIBLE):
        return False
    try:
        if not next(optimizer, None):
            return False
    except SolveError:  # the last iterate stands
        return False
    counters.sharp_steps += 1
    slow = before - optimizer.objective < LEAST_SHARP_GAIN * abs(before)
    if slow and counters.sharp_steps > FEWEST_SHARP_STEPS and was_feasible and _is_feasible(course):
        optimizer.stop(StopReason.of(Outcome.FLAT))
    return True


def _is_feasible(course: Course) -> bool:
    return course.level.bounds.worst(course.phases) <= TOLERANCE


def _has_failed(course: Course) -> bool:
    outcome = StopReason.parsed(course.optimizer.stop_reason or "").outcome
    return outcome is not None and not outcome.converged


STAGES = (
    find_start,
    meet_constraints,
    review,
    correct_coarse_problem,
    descend,
    rearrange,
    refine,
    begin_sharp_steps,
)
