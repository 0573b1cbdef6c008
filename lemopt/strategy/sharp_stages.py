"""The stages by which a design's sharp value rules the run. Mixed cells are only a fast guide."""

from contextlib import suppress
from dataclasses import replace

from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError, unheard, warn
from lemopt.motion.fairing import faired
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.problems.measures import Perimeter
from lemopt.problems.refined import refined
from lemopt.strategy.course import PLAIN_TOLERANCE, Course
from lemopt.strategy.levels import Level
from lemopt.strategy.limits import shifted
from lemopt.strategy.moves import without_specks
from lemopt.strategy.penalties import FIRMER, MOST_FIRMNESS

CHECK_INTERVAL = 5  # steps on mixed cells between two sharp values, which cost 3 to 15 steps each
# A gain is real if it exceeds this share of what the perimeter weight charges for all interfaces,
# which is the gain of moving them by 0.006 cells. A smaller share spends more steps on less.
LEAST_GAIN = 0.03
# Steps without a real gain after which a descent ends: on mixed cells, on the fitted mesh, and on
# the fitted mesh if it has gained nothing there. L-BFGS needs a few steps to gather speed.
PATIENCE, SHARP_PATIENCE, FIRST_SHARP_PATIENCE = 10, 6, 3
PATIENCE_WHILE_UNMET = 25  # after these steps that come no nearer, the limits cannot be met
SHIFT_INTERVAL = 3  # steps on the fitted mesh between two corrections of the soft limits
SPECKS_WORTH = 3  # least gains; specks that together gain less than this are removed


def check_sharp_value(course: Course) -> bool:
    """Now and then, show the design to the judge. This makes no iterate."""
    counters, judge = course.counters, course.judge
    due = judge.best is None or counters.steps_since_verdict >= CHECK_INTERVAL
    if due and (judge.is_sharp(course.phases) or course.level.thickness.widths):
        verdict = judge.verdict(course.phases, course.penalties)
        judge.record(verdict, counters.steps_since_verdict, _least_gain(course))
        if counters.steps_since_verdict:
            press_for_thickness(course)
            _shift_limits(course, course.level)
        counters.steps_since_verdict = 0
    return False


def gains_have_stopped(course: Course) -> bool:
    """Tell whether the steps on this mesh's mixed cells no longer improve the sharp design."""
    return course.judge.idle_steps >= PATIENCE


def best_design(course: Course) -> Envelope:
    """The best of the present phases and those that the judge has seen."""
    judge, phases = course.judge, course.phases
    if not course.is_design:
        return phases
    best = judge.verdict(phases, course.penalties)
    if judge.best is not None and judge.best.rank < best.rank:
        best = judge.best
    if judge.is_sharp(phases) and (clean := without_specks(best.phases)) is not best.phases:
        verdict = judge.verdict(course.level.admissible(clean), course.penalties)
        if verdict.rank <= (best.rank[0], best.value + SPECKS_WORTH * _least_gain(course)):
            best = verdict
    return best.phases


def final_design(course: Course, start: Envelope) -> Envelope:
    """The best design, or the start if that is feasible and better."""
    course.judge.become_strict(course.penalties)
    phases, level, judge = best_design(course), course.level, course.judge
    if not course.is_design:
        return phases
    if judge.is_sharp(phases):
        phases = _within_limits_when_refined(course, phases)
    start = level.regions.imposed(start.transferred(phases.mesh))
    if level.bounds.worst(start) > TOLERANCE:
        return phases
    verdicts = (judge.verdict(each, course.penalties) for each in (phases, start))
    return min(verdicts, key=lambda verdict: verdict.rank).phases


def begin_sharp_steps(course: Course) -> bool:
    """Go back to the best design, and take a step from it on the fitted mesh."""
    outcome = StopReason.parsed(course.optimizer.stop_reason or "").outcome
    if (outcome and not outcome.converged) or not course.judge.is_sharp(course.phases):
        return False
    phases = best_design(course)
    penalties = course.penalties_near(phases).on_fitted_mesh()
    course.judge.become_strict(penalties)
    try:
        with unheard():
            trial = course.optimizer_from(phases, penalties, sharp=True)
            trial.expect_step(course.spacing / 4)  # as a rule, a longer one costs a second solve
            trial.tolerance = 0.0  # the judge says when to stop
            next(trial)  # which only evaluates the start
            next(trial, None)
    except Exception as error:  # a problem may fail in any way on a mesh that its author never saw
        warn(f"The last steps, with sharp interfaces, were skipped, as a solve failed: {error}")
        return False
    course.optimizer, course.penalties = trial, penalties
    course.counters.sharp_steps = 1
    course.judge.count_from_best()
    return True


def descend_sharply(course: Course) -> bool:
    """The only stage once the steps on the fitted mesh have begun."""
    optimizer, judge = course.optimizer, course.judge
    judge.record(judge.verdict(course.phases, course.penalties), 1, _least_gain(course))
    if course.counters.sharp_steps % CHECK_INTERVAL == 0:
        press_for_thickness(course)
    if course.counters.sharp_steps % SHIFT_INTERVAL == 0:
        _shift_limits(course, judge.level(course.phases))
        _fair(course)
    has_gained = judge.idle_steps < course.counters.sharp_steps
    patience = SHARP_PATIENCE if has_gained else FIRST_SHARP_PATIENCE
    if judge.best is None or judge.best.rank[0]:
        patience = PATIENCE_WHILE_UNMET
    elif course.options.tolerance is not None or course.level.soft_limits:
        patience = PATIENCE
    if judge.idle_steps >= patience:
        optimizer.stop(StopReason.of(Outcome.FLAT))
    try:
        if not next(optimizer, None):
            return False
    except SolveError:  # the best design so far stands
        return False
    course.counters.sharp_steps += 1
    return True


def press_for_thickness(course: Course) -> bool:
    """Raise the penalty for a least thickness if the phases miss it. Tell whether it rose."""
    if course.firmness >= MOST_FIRMNESS or not course.level.thickness.violation(course.phases):
        return False
    course.firmness *= FIRMER
    weight = FIRMER * course.penalties.thickness_weight
    course.penalize(replace(course.penalties, thickness_weight=weight))
    return True


def _fair(course: Course) -> None:
    """Otherwise a descent on a local value, such as a stress, would tune the outline's kinks."""
    if course.penalties.guidance.resolution:
        optimizer = course.optimizer
        phases = course.level.admissible(envelope_of(faired(stack_of(course.phases))))
        with suppress(SolveError):
            optimizer.problem.value(phases)
            optimizer.phases = phases
            optimizer.switch(optimizer.problem)


def _shift_limits(course: Course, level: Level) -> None:
    """Press harder on each soft limit that this level's value misses, and ease the others."""
    if course.penalties.limits:
        with suppress(SolveError):
            limits = shifted(course.penalties.limits, level, course.phases)
            course.penalize(replace(course.penalties, limits=limits))


def _within_limits_when_refined(course: Course, phases: Envelope) -> Envelope:
    """A coarse mesh is too stiff even when it is fitted, so a part may need a little more."""
    level, rules = course.level, []
    if level.soft_limits:  # a peak does not follow an even growth
        return phases
    for constraint in level.constraints:
        if (functional := refined(constraint.functional, phases)) is None:
            return phases
        rules.append(replace(constraint, functional=functional))
    with suppress(SolveError):
        if (finer := replace(level, constraints=rules)).bounds.worst(phases) > TOLERANCE:
            mended = finer.admissible(phases, within=TOLERANCE / 2)
            if course.judge.level(phases).bounds.worst(mended) <= TOLERANCE:
                return mended
    return phases


def _least_gain(course: Course) -> float:
    size, tolerance = abs(course.optimizer.objective), course.options.tolerance
    if tolerance is not None:
        return tolerance * size
    grid = course.grid
    lengths = Perimeter().value(course.phases) / grid.length ** (grid.dim - 1)
    return max(LEAST_GAIN * course.penalties.interface_cost * lengths, PLAIN_TOLERANCE * size)
