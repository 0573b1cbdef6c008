"""Phases to begin with, when the user's have no interface or lack a phase."""

from collections.abc import Iterable

import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import warn
from lemopt.geometry.mixture import blur_width
from lemopt.motion.rebuilding import rebuilt
from lemopt.motion.topology import components
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.gauss_newton import GaussNewton
from lemopt.problems.base import Problem
from lemopt.relaxation.designs import Relaxation, Round
from lemopt.relaxation.imaging import Image, image_of
from lemopt.relaxation.rounding import outlined, spotted, thresholded
from lemopt.strategy import moves
from lemopt.strategy.course import Course, Options
from lemopt.strategy.judge import Verdict
from lemopt.strategy.levels import Level
from lemopt.strategy.race import winner
from lemopt.strategy.ranking import ranked
from lemopt.strategy.search import TopologySearch

FINALISTS = 3  # of the random starts, which are raced; each costs a short optimization
RACES = 3  # at most; a race's winner meets simpler readings of itself in the next one
ALIKE = 1e-3  # starts this close in value count as one, which saves racing mirror images
# A start that is worse than the relaxed optimum by this share lacks details that its mesh cannot
# hold, so it is sought again on the next finer one. That takes several times as long.
UNRESOLVED = 0.25
SOUND = 0.03  # a rounding may be this much worse than the penalized mixture that it comes from
MENDABLE = 0.1  # a start may miss its constraints by this share, which the first steps mend


def lacks_a_start(course: Course) -> bool:
    """Tell whether the given phases have no interface, or lack one that is needed."""
    if not stack_of(course.given).has_interface:
        return True
    phases, level = course.phases, course.level
    if not course.options.nucleation or phases.volumes().all():
        return False
    unmet = level.bounds.worst(level.admissible(phases)) > TOLERANCE
    return unmet or TopologySearch(course).wants_absent_phase()


def first_guess(problem: Problem, empty: Envelope) -> tuple[Envelope, Image | None]:
    """The most promising of the relaxed starts, and the image that it was rounded from."""
    course = Course([Level(empty.mesh, problem, (), {})], empty, Options())
    starts = _relaxed_starts(course)
    return starts[0] if starts else empty, course.image


def take_best_start(course: Course) -> bool:
    """Race the relaxed starts, and the user's too if it has an interface."""
    given = stack_of(course.given).has_interface
    try:
        starts = _relaxed_starts(course)
    except NoFunctional:
        if not given:
            warn(
                "No start can be found, since the problem has no derivative by the fractions, as "
                "when it uses the tags of the fitted mesh. Give a start that has an interface."
            )
        return False
    if not starts:
        return False
    if given:
        starts.append(course.level.regions.imposed(course.given.transferred(course.level.mesh)))
    course.enter(course.index, starts[0], anchored=True)
    method = GaussNewton if course.level.problem.fraction_jacobian(course.phases) else None
    for race in range(RACES):
        if len(starts) == 1:
            break
        number, best = winner(course, starts, method)
        course.enter(course.index, best, anchored=True)
        is_new = number > 0 or race == 0
        starts = [best, *(_simpler_readings(course, best) if is_new else [])]
    return True


def _relaxed_starts(course: Course) -> list[Envelope]:
    """The most promising roundings of the relaxed problem's optimum, within the constraints."""
    level = course.level
    image = course.image = image_of(level.problem, course.phases, level.regions)
    if image is None:
        return _designs(course)
    if not image.ladder.between:
        return _distinct(course, [outlined(image)])
    # A mixture of two phases fits as well as the phase between them, so only a race can tell.
    starts = _distinct(course, spotted(image)) + _distinct(course, thresholded(image))[:1]
    # An image with softer edges keeps a shell around a core.
    softer = image_of(level.problem, course.phases, level.regions, knee=np.inf)
    assert softer is not None
    return starts + _distinct(course, thresholded(softer))[:1]


def _simpler_readings(course: Course, phases: Envelope) -> list[Envelope]:
    """Other phases with about the same image: a dent in a layer may be imitating an inclusion."""
    image, stack = course.image, stack_of(phases)
    if image is None or not image.ladder.between:
        return []
    logs = stack.grid.vertex_means(stack.fractions @ np.log(image.ladder.values))
    *_, reread = spotted(Image(stack.grid, logs, image.ladder))
    before, after = _phases_of_pieces(phases), _phases_of_pieces(reread)
    found = []
    if moves.entangled(phases):
        found += [moves.simplified(phases), reread]
    elif after != before:
        found.append(reread)
    # A new piece may make an old one needless.
    if len(after) > len(before) and (pieces := moves.small_pieces(reread)):
        found.append(moves.without(reread, pieces[0]))
    return _distinct(course, found)


def _phases_of_pieces(phases: Envelope) -> list[int]:
    return sorted(piece.phase for piece in components(stack_of(phases)))


def _designs(course: Course) -> list[Envelope]:
    """The course moves on to a finer level if the designs need it."""
    level = course.level
    relaxation = Relaxation(level.problem, course.phases, level.constraints, level.regions)
    verdicts = [_best_rounding(course, rounds) for rounds in relaxation.optima()]
    verdicts.sort(key=_promise)
    loss = verdicts[0].value - relaxation.bound
    unresolved = len(verdicts) == 1 and loss > UNRESOLVED * abs(relaxation.bound)
    if unresolved and course.is_design and _finer_level_resolves_more(course):
        finer = course.levels[course.index + 1].mesh
        course.enter(course.index + 1, course.given.transferred(finer))
        return _designs(course)
    starts, last_value = [], np.inf
    for verdict in verdicts:
        if abs(verdict.value - last_value) > ALIKE * abs(verdict.value):
            starts.append(verdict.phases)
        last_value = verdict.value
    return starts[: 1 if course.judge.is_sharp(course.phases) else FINALISTS]


def _best_rounding(course: Course, rounds: Iterable[Round]) -> Verdict:
    """Raise the penalty until the sharp design is as good as the penalized mixture.

    Until then the rounding has lost something that was grey, such as the path of a load.
    """
    verdicts = []
    for value, roundings in rounds:
        for rounding in roundings:
            phases = course.level.admissible(envelope_of(rebuilt(stack_of(rounding))))
            verdicts.append(course.judge.verdict(phases, course.penalties))
            if _promise(verdicts[-1]) <= (MENDABLE, value + SOUND * abs(value)):
                return verdicts[-1]
    return min(verdicts, key=_promise)


def _promise(verdict: Verdict) -> tuple[float, float]:
    return max(verdict.violation, MENDABLE), verdict.value


def _finer_level_resolves_more(course: Course) -> bool:
    widths = [blur_width(Simplices.of(level.mesh)) for level in course.levels[course.index :]]
    return len(widths) > 1 and widths[1] < widths[0]


def _distinct(course: Course, candidates: Iterable[Envelope]) -> list[Envelope]:
    """The best first, and without any that are alike in value."""
    starts, last_score = [], np.inf
    for proposal in ranked(course, (envelope_of(rebuilt(stack_of(c))) for c in candidates)):
        if abs(proposal.score - last_score) > ALIKE * abs(proposal.score):
            starts.append(proposal.phases)
        last_score = proposal.score
    return starts
