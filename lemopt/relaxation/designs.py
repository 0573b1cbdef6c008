"""Starts for any problem, from shares of the phases that are driven towards 0 and 1."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from lemopt.core.parallel import largest
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.mixture import blur_width
from lemopt.geometry.starts import from_seeds, scattered
from lemopt.linear.metric import Blur
from lemopt.optimize.constraints import Bounds, Constraint
from lemopt.optimize.frozen import Frozen
from lemopt.problems.base import Problem
from lemopt.relaxation.mirror import MirrorDescent
from lemopt.relaxation.mixing import Relaxed, mixed

SEVERITIES = (0.4, 0.8, 1.6, 3.2)  # mild at first, so that the layout is chosen while it is convex
STEPS = 20  # at each severity
FREE_STARTS, COSTLY_STARTS = 16, 4  # random ones, without and with equations to solve


def relaxed_designs(
    problem: Problem,
    like: Envelope,
    constraints: Sequence[Constraint],
    frozen: Frozen,
) -> Iterator[Envelope]:
    """Yield rounded optima: one from an even mixture, or several if nothing tells phases apart."""
    grid, count = stack_of(like).grid, len(like)
    blur = Blur(grid, blur_width(grid))
    even = mixed(grid, np.full((len(grid.cells), count), 1 / count))
    objective = Relaxed(problem, even)
    limited = [
        Relaxed(c.functional, even, -1 if c.at_least is not None and c.at_most is None else 1)
        for c in constraints
    ]

    def bounds(severity: float) -> Bounds:
        return Bounds([replace(c, functional=f.at(severity)) for c, f in zip(constraints, limited)])

    starts = [np.zeros((len(grid.points), count))]
    descent = MirrorDescent(grid, blur, frozen, starts[0])
    if _undecided(descent, objective.at(1), bounds(1)):
        free = problem.is_geometric and all(c.functional.is_geometric for c in constraints)
        random = np.random.default_rng(0)
        starts = [
            from_seeds(grid, scattered(grid, count, random)) * 4 * count / grid.length
            for _ in range(FREE_STARTS if free else COSTLY_STARTS)
        ]
    for levels in starts:
        descent = MirrorDescent(grid, blur, frozen, levels)
        for severity in SEVERITIES:
            total, within = objective.at(severity), bounds(severity)
            descent.meet(within)
            descent.run(total, within, STEPS)
        shares = grid.blurred(descent.seen(), grid.spacing)  # or the edges would be staircases
        yield envelope_of(stack_of(like).with_values(-shares * grid.spacing))


def _undecided(descent: MirrorDescent, problem: Problem, bounds: Bounds) -> bool:
    """Tell whether two phases are alike in where they are wanted, so that they would never part."""
    phases = descent.point.phases
    grid = stack_of(phases).grid
    parts = [problem.fraction_derivative(phases), *bounds.by_fractions(phases)]

    def varies(part: np.ndarray, first: int, second: int) -> bool:
        gaps = (part[:, first] - part[:, second]) / grid.volumes
        spread = largest(grid.comm, gaps, -np.inf) + largest(grid.comm, -gaps, -np.inf)
        return spread > 1e-6 * largest(grid.comm, np.abs(part).T / grid.volumes)

    pairs = combinations(range(len(phases)), 2)
    return any(not any(varies(part, *pair) for part in parts) for pair in pairs)
