"""A start for a foam: the best of several that have relaxed from random seeds."""

import numpy as np

from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.starts import from_seeds, scattered
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.lbfgs import LBFGS
from lemopt.strategy.course import Course

# Among many cells good and bad places even out, so all starts together have only so many cells.
STARTS, CELLS = 16, 160
ROUGHLY = 1e-3  # the tolerance of their descents


def foam_start(course: Course) -> Envelope:
    level, count, random = course.level, len(course.phases), np.random.default_rng(0)
    grid = stack_of(course.phases).grid
    starts = [
        envelope_of(from_seeds(grid, scattered(grid, count, random)))
        for _ in range(np.clip(CELLS // count, 1, STARTS))
    ]
    if len(starts) == 1:
        return starts[0]

    def relaxed(start: Envelope) -> Envelope:
        optimizer = LBFGS(level.problem, start, constraints=level.constraints, tolerance=ROUGHLY)
        return optimizer.run().phases

    def rank(phases: Envelope) -> tuple[float, float]:
        return max(level.bounds.worst(phases), TOLERANCE), level.problem.value(phases)

    return min(map(relaxed, starts), key=rank)
