"""A start for a foam: the best of several that have relaxed from random seeds."""

import numpy as np

from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.starts import from_seeds, scattered
from lemopt.optimize.base import Step
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.lbfgs import LBFGS
from lemopt.strategy.course import Course

# Among many cells good and bad places even out, so all starts together have only so many cells.
STARTS, CELLS = 32, 320
ROUGHLY = 1e-3  # the tolerance of their descents
# For each seed. More spread the seeds well, and they then relax into the same few patterns.
SAMPLES = 5


def foam_start(course: Course) -> Envelope:
    level, count, random = course.level, len(course.phases), np.random.default_rng(0)
    grid, starts = stack_of(course.phases).grid, min(CELLS // count, STARTS)
    if starts < 2:
        return envelope_of(from_seeds(grid, scattered(grid, count, random)))

    def relaxed() -> Step:
        start = envelope_of(from_seeds(grid, scattered(grid, count, random, SAMPLES)))
        return LBFGS(level.problem, start, constraints=level.constraints, tolerance=ROUGHLY).run()

    def rank(end: Step) -> tuple[float, float]:
        return max(level.bounds.worst(end.phases), TOLERANCE), end.objective

    return min((relaxed() for _ in range(starts)), key=rank).phases
