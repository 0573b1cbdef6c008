"""Phases to begin with, when the user's have no interface or lack a phase."""

from collections.abc import Callable, Iterable
from weakref import finalize

import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import warn
from lemopt.motion.rebuilding import rebuilt
from lemopt.motion.topology import components
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.frozen import Frozen
from lemopt.optimize.gauss_newton import GaussNewton
from lemopt.optimize.lbfgs import LBFGS
from lemopt.problems.base import Problem, terms_of
from lemopt.problems.curvature import jacobian_of
from lemopt.problems.ladder import Ladder
from lemopt.relaxation.designs import relaxed_designs
from lemopt.relaxation.imaging import Imaging
from lemopt.relaxation.mixing import is_geometric
from lemopt.relaxation.rounding import outlined, spotted, thresholded
from lemopt.strategy import moves
from lemopt.strategy.course import Course
from lemopt.strategy.levels import Level
from lemopt.strategy.race import ranked, winner
from lemopt.strategy.search import TopologySearch

FINALISTS = 3  # of the random starts, which are raced
ROUNDS = 3  # of races, while a simpler reading of the winner beats it

Image = tuple[Simplices, np.ndarray]  # the logarithm of a coefficient, as a vertex array
_images: dict[int, Image] = {}  # kept for the outputs, by the problem's id: it may have no hash


def lacks_a_start(course: Course) -> bool:
    """Tell whether the given phases have no interface, or lack one that is needed."""
    if not stack_of(course.given).has_interface:
        return True
    phases, level = course.optimizer.phases, course.level
    if not course.nucleation or phases.volumes().all():
        return False
    unmet = level.bounds.worst(level.admissible(phases)) > TOLERANCE
    return unmet or TopologySearch(course).wants_absent_phase()


def relaxed_starts(course: Course) -> list[Envelope]:
    """The most promising roundings of the relaxed problem's optimum, within the constraints."""
    level, like = course.level, course.optimizer.phases
    if (ladder := _ladder(level.problem, like)) is None:
        designs = relaxed_designs(level.problem, like, level.constraints, level.regions)
        return _ranked(course, designs)[:FINALISTS]
    grid = stack_of(like).grid
    image = Imaging(level.problem, grid, ladder, level.regions).image()
    _keep(course.levels[-1].problem, (grid, image))
    if not ladder.between:
        return _ranked(course, [outlined(grid, image, ladder)])
    # An imitation fits well at first, so only a race can tell which reading is right.
    spots, plain = (_ranked(course, read(grid, image, ladder)) for read in (spotted, thresholded))
    return spots + plain[:1]


def first_guess(problem: Problem, empty: Envelope) -> Envelope:
    """The first of the relaxed starts."""
    course = Course([Level(empty.mesh, problem, (), {})], empty, LBFGS, None, None, False)
    return [*relaxed_starts(course), empty][0]


def relaxed_image(
    problem: Problem, stand_in: Callable[[], tuple[Problem, Envelope]]
) -> Image | None:
    """That which gave the problem its start, or else a stand-in's, on the mesh of its phases."""
    if id(problem) not in _images:
        cheaper, like = stand_in()
        if not (ladder := _ladder(cheaper, like)):
            return None
        grid = stack_of(like).grid
        _keep(problem, (grid, Imaging(cheaper, grid, ladder, Frozen(grid, None)).image()))
    return _images[id(problem)]


def take_best_start(course: Course) -> bool:
    """Race the relaxed starts, and the user's too if it has an interface."""
    given = stack_of(course.given).has_interface
    try:
        starts = relaxed_starts(course)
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
        starts.append(course.optimizer.phases)
    terms = [term for _, term in terms_of(course.level.problem) if not is_geometric(term)]
    method = GaussNewton if terms and all(map(jacobian_of, terms)) else None
    for number in range(ROUNDS):
        course.enter(0, starts[0], anchored=True)
        if len(starts) == 1:
            return True
        index, best = winner(course, starts, method)
        starts = [best, *(_rereadings(course, best) if index or not number else [])]
    course.enter(0, starts[0], anchored=True)
    return True


def _keep(problem: Problem, image: Image) -> None:
    _images[id(problem)] = image
    finalize(problem, _images.pop, id(problem), None)


def _ladder(problem: Problem, phases: Envelope) -> Ladder | None:
    materials = problem.guidance(phases).materials
    ladder = materials if isinstance(materials, Ladder | None) else Ladder(materials)
    return ladder if ladder and ladder.distinct else None


def _rereadings(course: Course, phases: Envelope) -> list[Envelope]:
    """Simpler phases that look alike: a bay or a stalk may be standing in for an inclusion."""
    ladder, stack = _ladder(course.level.problem, course.optimizer.phases), stack_of(phases)
    if not (ladder and ladder.between):
        return []
    image = stack.grid.vertex_means(stack.fractions @ np.log(ladder))
    *_, reread = spotted(stack.grid, image, ladder)
    entangled = moves.entangled(phases)
    found = [moves.simplified(phases)] if entangled else []
    if entangled or _census(reread) != _census(phases):
        found.append(reread)
    if len(_census(reread)) > len(_census(phases)):  # the new piece may make an old one needless
        found += [moves.without(reread, piece) for piece in moves.small_pieces(reread)[:1]]
    return _ranked(course, found)


def _census(phases: Envelope) -> list[int]:
    return sorted(piece.phase for piece in components(stack_of(phases)))


def _ranked(course: Course, found: Iterable[Envelope]) -> list[Envelope]:
    fresh = (envelope_of(rebuilt(stack_of(phases))) for phases in found)
    return ranked(course, map(course.level.admissible, fresh))
