"""Bounds on values with kinks, such as a peak stress, which a descent follows as penalties."""

from collections.abc import Iterator, Sequence

from lemopt.envelope import Envelope
from lemopt.problems.base import Problem
from lemopt.problems.excess import Excess
from lemopt.strategy.levels import Level

INSIDE = 0.005  # the aim lies this far within a bound, so that most of the last iterates meet it


def soft_limits(level: Level, phases: Envelope, slope: float) -> list[Excess]:
    """A relative change of each is first priced as that of the smallest phase's volume is."""
    volumes = phases.volumes()
    return [Excess(*row, float(slope * volumes[volumes > 0].min())) for row in _rows(level)]


def shifted(limits: Sequence[Excess], level: Level, phases: Envelope) -> list[Excess]:
    return [
        limit.shifted(limit.residual(functional.value(phases)) + INSIDE)
        for limit, (functional, _, _) in zip(limits, _rows(level))
    ]


def _rows(level: Level) -> Iterator[tuple[Problem, float, float]]:
    for constraint in level.soft_limits:
        for bound, sign in ((constraint.at_most, 1.0), (constraint.at_least, -1.0)):
            if bound is not None:
                yield constraint.functional, bound, sign
