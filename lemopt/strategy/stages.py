"""The default strategy. Each iteration is made by the first stage that has something to do."""

from contextlib import suppress

from lemopt.envelope import stack_of
from lemopt.errors import SolveError
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.problems.sharp import sharp_twin
from lemopt.strategy.course import Course
from lemopt.strategy.moves import smoothed
from lemopt.strategy.search import TopologySearch
from lemopt.strategy.start import lacks_a_start, take_best_start

APPROACH = 5  # iterations; in one leap, thin parts would be lost
ROUND = 2  # windows of iterations between reviews
SETTLING = 4  # windows in which a start finds its rough shapes
FLATTERY = 0.005  # relative: with less, steps on the fitted mesh gain too little for their cost
SHARP_STEPS, CREEP = 20, 1e-4  # at most; they also end with one that gains less than this


def find_start(course: Course) -> bool:
    """With no interface, or without a phase that is needed, begin from the relaxed problem."""
    return course.iteration == 0 and lacks_a_start(course) and take_best_start(course)


def meet_constraints(course: Course) -> bool:
    """Come within the constraints in the first few iterations, a step and an offset at a time."""
    left, level = APPROACH - course.iteration, course.level
    if left < 1 or level.bounds.worst(course.optimizer.phases) <= TOLERANCE:
        return False
    stepped, optimizer = descend(course), course.optimizer
    nearer = level.admissible(optimizer.phases, 1 / left)
    if nearer is not optimizer.phases:
        optimizer.switch(optimizer.problem, nearer)
        return True
    return stepped


def review(course: Course) -> bool:
    """Now and then, lower the weight, and take a change of topology that pays at once."""
    window = course.optimizer.window
    # Early looks come sooner, before other phases bend to stand in for a missing piece.
    if course.since_review < min(ROUND * window, max(window // 3, course.iteration // 2)):
        return False
    course.since_review = 0
    course.lower_weight()
    return _quick_change(course)


def anchor(course: Course) -> bool:
    """As the shapes settle, correct the coarse problem for them, or pieces would fit its error."""
    due = course.spent and course.spent % (SETTLING * course.optimizer.window) == 0
    coarse = course.guidance.stand_in and course.index + 1 < len(course.levels)
    if not (due and coarse) or course.spent >= course.allowance() or course.optimizer.stop_reason:
        return False
    return course.renew_stand_in()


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
    trials = [search.simplification, search.adaptation]
    return search.take(search.removal, *trials * course.affords_trials())


def refine(course: Course) -> bool:
    """Move to the next finer mesh."""
    if course.index + 1 == len(course.levels):
        return False
    finer = course.levels[course.index + 1]
    phases = course.optimizer.phases.transferred(finer.mesh)
    if course.noise:
        phases = finer.admissible(smoothed(phases))
    course.enter(course.index + 1, phases, anchored=bool(course.anchor or course.guidance.stand_in))
    course.optimizer.expect_step(stack_of(phases).grid.spacing / 4)
    return True


def tidy(course: Course) -> bool:
    """At the end, take off the thin parts whose gain comes from the mesh's or the model's error."""
    outcome = StopReason.parsed(course.optimizer.stop_reason or "").outcome
    guidance = course.guidance
    wanted = course.judged_by_noise and (guidance.piece_cost or not guidance.materials)
    if course.finished or not wanted or (outcome and not outcome.converged):
        return False
    search = TopologySearch(course)
    course.finished = search.take(search.rounding if guidance.materials else search.shaving)
    return course.finished


def sharpen(course: Course) -> bool:
    """If cut cells flatter a design, begin its last steps, on the fitted mesh."""
    problem, phases = course.level.problem, course.optimizer.phases
    outcome = StopReason.parsed(course.optimizer.stop_reason or "").outcome
    with suppress(SolveError):  # the mesh is ours, so its failure is not the user's
        if (not outcome or outcome.converged) and (twin := sharp_twin(problem)):
            mixed = problem.value(phases)
            return abs(twin.value(phases) - mixed) > FLATTERY * abs(mixed) and course.sharpen()
    return False


def descend_sharply(course: Course) -> bool:
    """The only stage once those steps have begun. Unmet constraints get twice as many."""
    optimizer, before = course.optimizer, course.optimizer.objective
    met = course.level.bounds.worst(optimizer.phases) <= TOLERANCE
    with suppress(SolveError):
        if course.spent < SHARP_STEPS * (2 - met) and next(optimizer, None):
            course.spent += 1
            creeping = course.spent > 3 and before - optimizer.objective < CREEP * abs(before)
            if creeping and met and course.level.bounds.worst(optimizer.phases) <= TOLERANCE:
                optimizer.stop(StopReason.of(Outcome.FLAT))
            return True
    return False


def _quick_change(course: Course) -> bool:
    search = TopologySearch(course)
    if course.index:
        return search.take(search.removal)
    # The long first steps leave a tangle, which is cheaper to undo than to converge.
    settled = course.iteration >= ROUND * course.optimizer.window and course.affords_trials()
    return search.take(search.removal, *[search.simplification] * settled, search.birth)


STAGES = (
    find_start,
    meet_constraints,
    review,
    anchor,
    descend,
    reweigh,
    rearrange,
    refine,
    tidy,
    sharpen,
)
