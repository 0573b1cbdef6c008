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

# Factors on the penalty against mixtures. It is mild at first, so that the layout is chosen while
# the problem is nearly convex. With a constant penalty, designs come out up to 2 % worse.
SEVERITIES = (0.4, 0.8, 1.6, 3.2)
STEPS = 20  # at each severity; more would refine details that the sharp descent changes anyway
# Random starts, without and with equations to solve. More find the best layout more often.
FREE_STARTS, COSTLY_STARTS = 16, 4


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
    limited = []
    for constraint in constraints:
        wants_more = constraint.at_least is not None and constraint.at_most is None
        limited.append(Relaxed(constraint.functional, even, -1 if wants_more else 1))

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
