"""Starts from the optimum of the relaxed problem, which the judge chooses among."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError
from lemopt.geometry.mixture import blur_width
from lemopt.motion.rebuilding import rebuilt
from lemopt.motion.resolving import without_films
from lemopt.relaxation.designs import Relaxation, Round
from lemopt.strategy.course import Course
from lemopt.strategy.judge import Judge, Verdict
from lemopt.strategy.levels import Level

SOUND = 0.03  # a rounding may be this much worse than the penalized mixture that it comes from
MENDABLE = 0.1  # a start may miss its constraints by this share, which the first steps mend


class Start(NamedTuple):
    phases: Envelope
    loss: float  # relative, of the rounding against the best mixture; 0 after random starts


def relaxed_start(course: Course, judge: Judge) -> Start:
    level, width = course.level, _blur_width(course, course.level)
    relaxation = Relaxation(
        level.problem, course.phases, level.constraints, level.restrictions, width
    )
    found = (_best_rounding(course, judge, rounds) for rounds in relaxation.optima())
    if not (verdicts := sorted(filter(None, found), key=_promise)):
        raise SolveError("It fails on every rounding of the best mixture.")
    if not stack_of(course.given).has_interface and stack_of(course.phases).has_interface:
        # The frozen regions alone may be a better start than a poor rounding.
        verdicts[0] = min(verdicts[0], _verdict(course, judge, course.phases), key=_promise)
    loss = (verdicts[0].value - relaxation.bound) / (abs(relaxation.bound) or np.inf)
    return Start(verdicts[0].phases, loss if len(verdicts) == 1 else 0.0)


def finer_level_resolves_more(course: Course) -> bool:
    widths = [_blur_width(course, level) for level in course.levels[course.index :]]
    return len(widths) > 1 and widths[1] < widths[0]


def _best_rounding(course: Course, judge: Judge, rounds: Iterable[Round]) -> Verdict | None:
    """Raise the penalty until the sharp design is as good as the penalized mixture.

    Until then the rounding has lost something that was grey, such as the path of a load.
    """
    verdicts = []
    with suppress(SolveError):  # on a mixture, which ends the rounds
        for value, rounding in rounds:
            with suppress(SolveError):  # on this rounding, which rules it out
                phases = course.level.admissible(
                    envelope_of(rebuilt(without_films(stack_of(rounding))))
                )
                verdicts.append(_verdict(course, judge, phases))
                if _promise(verdicts[-1]) <= (MENDABLE, value + SOUND * abs(value)):
                    return verdicts[-1]
    return min(verdicts, key=_promise, default=None)


def _verdict(course: Course, judge: Judge, phases: Envelope) -> Verdict:
    """Its value counts the thickness that is missing, which the descent will have to pay for."""
    penalties = course.penalties_near(phases)
    verdict = judge.verdict(phases, penalties)
    missing = sum(w * term.value(verdict.phases) for w, term in penalties.thickness_terms() if w)
    return verdict._replace(value=verdict.value + missing)


def _promise(verdict: Verdict) -> tuple[float, float]:
    return max(verdict.violation, MENDABLE), verdict.value


def _blur_width(course: Course, level: Level) -> float:
    """For the user's least widths, or else for those that the problem needs on this level."""
    grid = Simplices.of(level.mesh)
    finer = grid.spacing / course.grid.spacing
    needed = {phase: finer * w for phase, w in course.penalties.guidance.resolution.items()}
    return blur_width(grid, max({**needed, **level.least_widths}.values(), default=0))
