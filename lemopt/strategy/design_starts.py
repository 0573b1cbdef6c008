"""Starts from the optimum of the relaxed problem, which the judge chooses among."""

from collections.abc import Iterable, Iterator

import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.mixture import blur_width
from lemopt.motion.rebuilding import rebuilt
from lemopt.motion.redistancing import opened
from lemopt.relaxation.designs import Relaxation, Round
from lemopt.strategy.course import Course
from lemopt.strategy.judge import Verdict
from lemopt.strategy.levels import Level
from lemopt.strategy.ranking import ALIKE

FINALISTS = 3  # of the random starts, which are raced; each costs a short optimization
# A start that is worse than the relaxed optimum by this share lacks details that its mesh cannot
# hold, so it is sought again on the next finer one. That takes several times as long.
UNRESOLVED = 0.25
SOUND = 0.03  # a rounding may be this much worse than the penalized mixture that it comes from
MENDABLE = 0.1  # a start may miss its constraints by this share, which the first steps mend
PRUNED = 0.7  # of a least thickness; a part that is thicker than this is better widened


def design_starts(course: Course) -> list[Envelope]:
    """The best first. The course moves on to a finer level if the designs need it."""
    level, width = course.level, _blur_width(course, course.level)
    relaxation = Relaxation(level.problem, course.phases, level.constraints, level.regions, width)
    verdicts = [_best_rounding(course, rounds) for rounds in relaxation.optima()]
    verdicts.sort(key=_promise)
    loss = verdicts[0].value - relaxation.bound
    unresolved = len(verdicts) == 1 and loss > UNRESOLVED * abs(relaxation.bound)
    if unresolved and course.is_design and _finer_level_resolves_more(course):
        finer = course.levels[course.index + 1].mesh
        course.enter(course.index + 1, course.given.transferred(finer))
        return design_starts(course)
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
        for phases in _candidates(course, roundings):
            verdicts.append(_verdict(course, phases))
            if _promise(verdicts[-1]) <= (MENDABLE, value + SOUND * abs(value)):
                return verdicts[-1]
    return min(verdicts, key=_promise)


def _candidates(course: Course, roundings: Iterable[Envelope]) -> Iterator[Envelope]:
    """With a least thickness, each is first tried without its thinnest parts."""
    for rounding in roundings:
        whole = pruned = rebuilt(stack_of(rounding))
        for phase, width in _least_widths(course, course.level).items():
            pruned = opened(pruned, PRUNED * width / 2 * (np.arange(whole.count) == phase))
        for stack in [whole] if pruned is whole else [pruned, whole]:
            yield course.level.admissible(envelope_of(stack))


def _verdict(course: Course, phases: Envelope) -> Verdict:
    """Its value counts the thickness that is missing, which the descent will have to pay for."""
    penalties = course.penalties_near(phases)
    verdict = course.judge.verdict(phases, penalties)
    missing = sum(w * term.value(verdict.phases) for w, term in penalties.thickness_terms() if w)
    return verdict._replace(value=verdict.value + missing)


def _promise(verdict: Verdict) -> tuple[float, float]:
    return max(verdict.violation, MENDABLE), verdict.value


def _finer_level_resolves_more(course: Course) -> bool:
    widths = [_blur_width(course, level) for level in course.levels[course.index :]]
    return len(widths) > 1 and widths[1] < widths[0]


def _blur_width(course: Course, level: Level) -> float:
    thickest = max(_least_widths(course, level).values(), default=0)
    return blur_width(Simplices.of(level.mesh), thickest)


def _least_widths(course: Course, level: Level) -> dict[int, float]:
    """The user's, or else those that the problem needs on this level."""
    finer = Simplices.of(level.mesh).spacing / course.spacing
    needed = {phase: finer * w for phase, w in course.penalties.guidance.resolution.items()}
    return needed | level.thickness.widths
