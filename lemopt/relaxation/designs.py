"""Starts for any problem, from shares of the phases that are driven towards 0 and 1."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lemopt.core.parallel import largest
from lemopt.derivatives.slopes import smooth_field
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError
from lemopt.geometry.stack import Stack
from lemopt.geometry.starts import powers, scattered
from lemopt.optimize.constraints import Bounds, Constraint
from lemopt.optimize.restrictions import Restrictions
from lemopt.problems.base import Problem
from lemopt.relaxation.mirror import STEPS, MirrorDescent
from lemopt.relaxation.mixing import Relaxed, mixed, wavy

# The first round has no penalty. It is nearly convex, and chooses the layout. In the next ones rise
# SIMP's power, the steepness of the projection towards 0 and 1, and the width of the blur. Without
# the mild ones, heat sinks lose a tenth to fewer branches. The last two are seldom needed.
ROUNDS = ((1.5, 1, 1), (2, 1, 1), (3, 2, 1), (4, 2, 1.5), (5, 3, 2))
FULL_POWER = 3  # from here on a mixture is no better than a real composite, so it is rounded
HALVINGS = 3  # of the change between two rounds, at most
# Random starts, without and with equations to solve. More find the best layout more often.
FREE_STARTS, COSTLY_STARTS = 16, 3


class Round(NamedTuple):
    value: float  # with the penalty
    phases: Envelope  # in which each place has gone to its largest share


class Relaxation:
    """A design problem on mixtures, on the mesh of `like`, which are blurred over `width`.

    `bound` is its value with no penalty.
    """

    def __init__(
        self,
        problem: Problem,
        like: Envelope,
        constraints: Sequence[Constraint],
        restrictions: Restrictions,
        width: float,
    ) -> None:
        grid, count = stack_of(like).grid, len(like)
        self._grid, self._count = grid, count
        self._constraints = constraints
        self._descent_from = partial(MirrorDescent, grid, restrictions, width=width)
        even = mixed(grid, np.full((len(grid.cells), count), 1 / count))
        self._objective = Relaxed(problem, even)
        self._limited = [Relaxed(c.functional, even, _wants_less(c)) for c in constraints]
        self._is_physical = any(each.is_physical for each in [self._objective, *self._limited])
        self._worst = 0
        self._descent = self._descent_from(np.zeros((len(grid.points), count)))
        functionals = [problem, *(c.functional for c in constraints)]
        self._undecided = _is_undecided(functionals, self._descent.point.phases)
        objective, bounds = self._penalized(1, 0)
        self.bound = self._descent.run(objective, bounds, steps=1 if self._undecided else STEPS)
        if self._is_physical:
            self._worst = max(self._cheapest(bounds), key=self._lagrangian)

    def optima(self) -> Iterator[Iterator[Round]]:
        """Yield the rounds of one descent, or of several if nothing tells the phases apart."""
        grid, count, random = self._grid, self._count, np.random.default_rng(0)
        if not self._undecided:
            yield self._rounds(self._descent, ROUNDS)
        elif self._is_physical:
            for _ in range(COSTLY_STARTS):
                levels = np.column_stack([smooth_field(grid, random)[:, 0] for _ in range(count)])
                # A mild penalty would only lead back to the even mixture.
                yield self._rounds(self._descent_from(4 * levels), ROUNDS[2:])
        else:
            for _ in range(FREE_STARTS):
                levels = powers(grid, scattered(grid, count, random)) * 4 * count / grid.length
                yield self._rounds(self._descent_from(levels), [(1, 1, 1)] * 3)

    def _rounds(
        self, descent: MirrorDescent, rounds: Sequence[tuple[float, float, float]]
    ) -> Iterator[Round]:
        last = np.ones(3)
        for number, settings in enumerate(map(np.array, rounds), start=1):
            value, last = self._continued(descent, last, settings, HALVINGS), settings
            if settings[0] >= FULL_POWER or number == len(rounds):
                yield Round(value, self._rounded(descent.point.blurred))

    def _continued(
        self, descent: MirrorDescent, last: np.ndarray, settings: np.ndarray, halvings: int
    ) -> float:
        """Make a round. If its penalty weakens the mixture too much to solve, go halfway first."""
        power, steepness, widening = settings.tolist()
        descent.project(steepness, widening)
        try:
            return descent.run(*self._penalized(power, self._worst))
        except SolveError:
            if not halvings:
                raise
        middle = (last + settings) / 2
        self._continued(descent, last, middle, halvings - 1)
        return self._continued(descent, middle, settings, halvings - 1)

    def _rounded(self, shares: np.ndarray) -> Envelope:
        """The worst phase must outweigh all others together, or it would seep in between them."""
        levels = -shares
        if self._is_physical:
            better = np.delete(shares, self._worst, axis=1)
            levels[:, self._worst] += better.sum(axis=1) - better.max(axis=1)
        return envelope_of(Stack(self._grid, levels * self._grid.spacing))

    def _penalized(self, power: float, worst: int) -> tuple[Problem, Bounds]:
        functionals = (relaxed.at(power, worst) for relaxed in self._limited)
        rules = [replace(c, functional=f) for c, f in zip(self._constraints, functionals)]
        return self._objective.at(power, worst), Bounds(rules)

    def _cheapest(self, bounds: Bounds) -> list[int]:
        """The phases that cost least in the Lagrangian's linear terms, as a void does."""
        rows = bounds.gradients([each.prices for each in self._limited])
        prices = self._objective.prices + sum(map(np.multiply, self._descent.multipliers, rows))
        return np.flatnonzero(prices <= prices.min() + 1e-6 * np.ptp(prices)).tolist()

    def _lagrangian(self, worst: int) -> float:
        """The worst phase is the one that harms most when mixtures act more like it."""
        (objective, bounds), phases = self._penalized(2, worst), self._descent.point.phases
        return objective.value(phases) + self._descent.multipliers @ bounds.residuals(phases)


def _wants_less(constraint: Constraint) -> float:
    return -1 if constraint.at_least is not None and constraint.at_most is None else 1


def _is_undecided(functionals: Sequence[Problem], even: Envelope) -> bool:
    """Tell whether two phases are alike in where they are wanted, so that they would never part."""
    grid, uneven = stack_of(even).grid, wavy(even, 1)
    pairs = set(combinations(range(len(even)), 2))
    for functional in functionals:
        # Slopes that cancel at an even mixture leave only rounding, so another gives their size.
        size = largest(grid.comm, np.abs(functional.fraction_derivative(uneven)).T / grid.volumes)
        slopes = functional.fraction_derivative(even).T / grid.volumes
        for first, second in sorted(pairs):
            gaps = slopes[first] - slopes[second]
            if largest(grid.comm, gaps, -np.inf) + largest(grid.comm, -gaps, -np.inf) > 1e-6 * size:
                pairs.remove((first, second))
    return bool(pairs)
