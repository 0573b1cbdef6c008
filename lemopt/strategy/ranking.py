"""Comparing phases that the strategy has proposed, as starts or as changes of topology."""

from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError
from lemopt.motion.rebuilding import rebuilt
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.stalls import proposed_value
from lemopt.strategy.course import Course


class Proposal(NamedTuple):
    infeasible: bool
    score: float  # the regularized objective, and the cost of the pieces
    phases: Envelope

    @property
    def rank(self) -> tuple[bool, float]:
        return self.infeasible, self.score


def scored(course: Course, phases: Envelope, violation: float = TOLERANCE) -> Proposal:
    """`violation` is how far, relative to their bounds, the phases may miss the constraints."""
    score = proposed_value(course.optimizer.problem, phases)
    if np.isfinite(score):
        score += course.penalties.of_pieces(phases, course.phases)
        with suppress(SolveError):  # of a constraint, which rules the phases out too
            return Proposal(course.level.bounds.worst(phases) > violation, score, phases)
    return Proposal(True, np.inf, phases)


def ranked(
    course: Course, candidates: Iterable[Envelope], violation: float = TOLERANCE
) -> list[Proposal]:
    """Bring each within the constraints, and order them. Those with no solution are dropped."""
    proposals = (scored(course, course.level.admissible(c), violation) for c in candidates)
    return sorted((p for p in proposals if np.isfinite(p.score)), key=lambda p: p.rank)


def most_promising(course: Course, roundings: Iterable[Envelope]) -> Proposal | None:
    """Of some roundings of one image, on a fresh stack."""
    found = ranked(course, (envelope_of(rebuilt(stack_of(each))) for each in roundings))
    return found[0] if found else None
