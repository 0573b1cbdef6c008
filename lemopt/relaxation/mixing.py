"""Problems as they are on mixtures, which must do worse than pure phases."""

from functools import partial

import numpy as np
import scipy  # which loads its optimizers only for the runs that use them
from scipy.special import expit

from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError
from lemopt.geometry.mixture import Mixture
from lemopt.problems.base import Problem, WeightedSum, as_sum

# An even mixture does this much worse than the better phase, as in SIMP with p = 2. With less the
# phases stay mixed, and with more they part before the layout has formed.
GREY_LOSS = 4.0


def mixed(grid: Simplices, fractions: np.ndarray) -> Envelope:
    return envelope_of(Mixture(grid, fractions))


class Penalized(Problem):
    """A problem that sees less of each phase in a mixture, and more of the `worst`.

    Beside the worst alone it sees χ / (χ + odds (1 − χ)), which is Stolpe and Svanberg's RAMP.
    Odds below one thin a phase that is too strong in a mixture, as Brinkman's friction is.
    """

    def __init__(self, problem: Problem, worst: int, odds: float) -> None:
        self._problem, self._worst, self._odds = problem, worst, odds
        self._seen: Envelope | None = None

    def value(self, phases: Envelope) -> float:
        return self._problem.value(self._effective(phases))

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        slopes = self._problem.fraction_derivative(self._effective(phases))
        gains = (slopes - slopes[:, [self._worst]]) / self._sums
        return gains - (gains * stack_of(phases).fractions / self._sums) @ self._weights.T

    def _effective(self, phases: Envelope) -> Envelope:
        if phases is not self._seen:
            stack = stack_of(phases)
            self._weights = np.full((stack.count, stack.count), max(self._odds, 1.0))
            self._weights[self._worst] = self._odds
            np.fill_diagonal(self._weights, 1.0)
            self._sums = stack.fractions @ self._weights
            shares = stack.fractions / self._sums
            shares[:, self._worst] += 1 - shares.sum(axis=1)
            self._seen, self._mixture = phases, mixed(stack.grid, shares)
        return self._mixture


class Relaxed:
    """A problem on mixtures like `phases`. `sign` is −1 if its larger values are the better."""

    def __init__(self, problem: Problem, phases: Envelope, sign: float = 1.0) -> None:
        self._terms = [
            (weight, term, None if term.is_geometric else _mixing(term, phases, sign * weight))
            for weight, term in as_sum(problem).terms
        ]

    def at(self, severity: float) -> Problem:
        """The problem with its odds against mixtures multiplied by `severity`."""
        terms = []
        for weight, term, mixing in self._terms:
            if mixing is not None:
                worst, odds = mixing
                term = Penalized(term, worst, severity * odds)
            terms.append((weight, term))
        return WeightedSum(terms)


def _mixing(problem: Problem, phases: Envelope, sign: float) -> tuple[int, float] | None:
    """The worst phase and the odds, or None if mixtures are best left as they are."""
    stack, half_mix = stack_of(phases), problem.guidance(phases).half_mix
    pure = np.eye(stack.count)

    def value(shares: np.ndarray) -> float:
        fractions = np.tile(shares, (len(stack.fractions), 1))
        return np.sign(sign) * problem.value(mixed(stack.grid, fractions))

    try:
        values = [value(shares) for shares in pure]
        best, worst = int(np.argmin(values)), int(np.argmax(values))
        if half_mix is not None:
            return worst, (1 - half_mix) / half_mix

        def excess(target: float, log_odds: float) -> float:
            return value(pure[best] + expit(log_odds) * (pure[worst] - pure[best])) - target

        low, high = values[best], values[worst]
        linear = abs(excess((low + high) / 2, 0.0)) <= 1e-9 * (high - low)
        if linear or not low * high > 0 or np.isclose(low, high, atol=0):
            return None
        target = low * np.clip(np.sqrt(high / low), 1 / GREY_LOSS, GREY_LOSS)
        if not excess(target, -16) < 0 < excess(target, 16):
            return None
        return worst, float(
            np.exp(scipy.optimize.brentq(partial(excess, target), -16, 16, xtol=0.05))
        )
    except SolveError:  # a phase that cannot fill the domain alone
        return None
