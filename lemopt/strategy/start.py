"""Phases to begin with, when the user's have no interface or lack a phase."""

from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import warn
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.gauss_newton import GaussNewton
from lemopt.problems.base import Problem
from lemopt.relaxation.imaging import Image, image_of
from lemopt.strategy.course import Course, Options
from lemopt.strategy.design_starts import design_starts
from lemopt.strategy.image_starts import image_starts, simpler_readings
from lemopt.strategy.levels import Level
from lemopt.strategy.race import winner
from lemopt.strategy.search import TopologySearch

RACES = 3  # at most; a race's winner meets simpler readings of itself in the next one
# A start that lacks this share of a least thickness may have more members than can be that thick.
TOO_THIN = 0.5


def lacks_a_start(course: Course) -> bool:
    """Tell whether the given phases have no interface, lack one that is needed, or are too thin."""
    if not stack_of(course.given).has_interface:
        return True
    phases, level = course.phases, course.level
    if course.options.nucleation and level.thickness.violation(phases) > TOO_THIN:
        return True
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
                "No start can be found, since the problem has no derivative for mixtures of the "
                "phases. That needs fraction_derivative() or functional(), and none of the fitted "
                "mesh's tags. Give a start that has an interface."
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
        starts = [best, *(simpler_readings(course, best) if is_new else [])]
    return True


def _relaxed_starts(course: Course) -> list[Envelope]:
    """The most promising roundings of the relaxed problem's optimum, within the constraints."""
    level = course.level
    image = course.image = image_of(level.problem, course.phases, level.regions)
    if image is None:
        return design_starts(course)
    return image_starts(course, image)
