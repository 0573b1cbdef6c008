"""Problems as they are on mixtures, which must do worse than pure phases."""

from functools import cache, partial

import numpy as np
import scipy  # which loads its optimizers only for the runs that use them
from scipy.special import expit

from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.derivatives.slopes import smooth_field
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError
from lemopt.geometry.mixture import Mixture
from lemopt.problems.base import Problem, WeightedSum, as_sum

SQUARE_ODDS = 3.0  # at the power 2, an even mixture acts as 1 part of the better phase in 4
# The share of the penalty that applies between two of the better phases. With none, one material
# coats another, and with all of it, they avoid each other: a two-material beam is 2 % softer.
INNER_PENALTY = 0.15


def mixed(grid: Simplices, fractions: np.ndarray) -> Envelope:
    return envelope_of(Mixture(grid, fractions))


def wavy(even: Envelope, sign: float) -> Envelope:
    """A mixture that departs from an even one by a few long waves, or by their opposite."""
    stack, random = stack_of(even), np.random.default_rng(0)
    fields = [smooth_field(stack.grid, random)[:, 0] for _ in range(stack.count)]
    waves = np.tanh(stack.grid.cell_means(np.column_stack(fields)))
    waves -= waves.mean(axis=1, keepdims=True)
    return mixed(stack.grid, stack.fractions * (1 + sign * waves / 4))


class Remixed(Problem):
    """A problem that sees other fractions than it is given. A subclass says which."""

    def __init__(self, problem: Problem, worst: int) -> None:
        self._problem, self._worst = problem, worst
        self._last: tuple[Envelope, Envelope] | None = None

    def value(self, phases: Envelope) -> float:
        return self._problem.value(self._seen(phases))

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        slopes = self._problem.fraction_derivative(self._seen(phases))
        others = self._others(stack_of(phases).fractions)
        return self._others(self._chained(others, slopes - slopes[:, [self._worst]]))

    def _remixed(self, others: np.ndarray) -> np.ndarray:
        """Map the fractions of all phases but the worst, which takes the rest."""
        raise NotImplementedError

    def _chained(self, others: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Turn slopes by the results of `_remixed` into those by its arguments."""
        raise NotImplementedError

    def _others(self, columns: np.ndarray) -> np.ndarray:
        return columns * (np.arange(columns.shape[1]) != self._worst)

    def _seen(self, phases: Envelope) -> Envelope:
        if self._last is None or self._last[0] is not phases:
            stack = stack_of(phases)
            shares = self._remixed(self._others(stack.fractions))
            shares[:, self._worst] = np.maximum(1 - shares.sum(axis=1), 0)
            self._last = phases, mixed(stack.grid, shares)
        return self._last[1]


class Powered(Remixed):
    """SIMP: the share s of the better phases acts as s^power, so faint traces of them are useless.

    Among themselves they mix with a milder power.
    """

    def __init__(self, problem: Problem, worst: int, power: float) -> None:
        super().__init__(problem, worst)
        self._power, self._inner_power = power, 1 + INNER_PENALTY * (power - 1)

    def _remixed(self, others: np.ndarray) -> np.ndarray:
        sums, parts = _split(others)
        return sums**self._power * parts**self._inner_power

    def _chained(self, others: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        (sums, parts), outer, inner = _split(others), self._power, self._inner_power
        by_sums = (outer - inner) * np.sum(parts**inner * slopes, axis=1, keepdims=True)
        return sums ** (outer - 1) * (inner * parts ** (inner - 1) * slopes + by_sums)


class Ramped(Remixed):
    """Stolpe and Svanberg's RAMP: the share s of the better phases acts as s / (s + odds (1 − s)).

    Odds below one thin a worst phase that is too strong in a mixture, as Brinkman's friction is.
    """

    def __init__(self, problem: Problem, worst: int, odds: float) -> None:
        super().__init__(problem, worst)
        self._odds = odds

    def _remixed(self, others: np.ndarray) -> np.ndarray:
        return others / self._divisors(others)

    def _chained(self, others: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        mean = np.sum(slopes * self._remixed(others), axis=1, keepdims=True)
        return (slopes - (1 - self._odds) * mean) / self._divisors(others)

    def _divisors(self, others: np.ndarray) -> np.ndarray:
        return self._odds + (1 - self._odds) * others.sum(axis=1, keepdims=True)


class Relaxed:
    """A problem on mixtures like `even`. `sign` is −1 if its larger values are the better."""

    def __init__(self, problem: Problem, even: Envelope, sign: float = 1.0) -> None:
        self._plain: list[tuple[float, Problem]] = []  # measures, such as a volume or a mass
        self._physical: list[tuple[float, Problem]] = []
        self.prices = np.zeros(len(even))  # what the linear terms charge for a domain of each phase
        for weight, term in as_sum(problem).terms:
            if is_linear := _is_linear(term, even):
                slopes = term.fraction_derivative(even).sum(axis=0)
                self.prices += weight * total(even.mesh.comm, slopes)
            if is_linear or term.is_geometric:
                self._plain.append((weight, term))
            else:
                self._physical.append((weight, _calibrated(term, even, sign * weight)))

    @property
    def is_physical(self) -> bool:
        return bool(self._physical)

    def at(self, power: float, worst: int) -> Problem:
        penalized = [(weight, Powered(term, worst, power)) for weight, term in self._physical]
        return WeightedSum(self._plain + penalized)


def _split(others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sums = others.sum(axis=1, keepdims=True)
    return sums, others / np.where(sums > 0, sums, 1)


def _is_linear(problem: Problem, even: Envelope) -> bool:
    below, above = (problem.value(wavy(even, sign)) for sign in (-1, 1))
    middle = problem.value(even)
    return abs(below + above - 2 * middle) <= 1e-9 * max(abs(above - below), abs(middle))


def _calibrated(problem: Problem, even: Envelope, sign: float) -> Problem:
    """With the odds that make uniform mixtures act as they do in a compliance, if any can."""
    stack, half_mix = stack_of(even), problem.guidance(even).half_mix
    pure = np.eye(stack.count)

    def value(shares: np.ndarray) -> float:
        fractions = np.tile(shares, (len(stack.fractions), 1))
        return problem.value(mixed(stack.grid, fractions))

    try:
        values = [value(shares) for shares in pure]
        if half_mix is not None:
            worst = int(np.argmax(sign * np.array(values)))
            return Ramped(problem, worst, (1 - half_mix) / half_mix / SQUARE_ODDS)
        best, worst = int(np.argmin(values)), int(np.argmax(values))

        @cache  # brentq starts with the two ends, which are known
        def excess(target: float, log_odds: float) -> float:
            return value(pure[best] + expit(log_odds) * (pure[worst] - pure[best])) - target

        low, high = values[best], values[worst]
        linear = abs(excess((low + high) / 2, 0.0)) <= 1e-9 * (high - low)
        if linear or not 0 < low < high:
            return problem
        target = (1 + SQUARE_ODDS) / (1 / low + SQUARE_ODDS / high)
        if not excess(target, -16.0) < 0 < excess(target, 16.0):
            return problem
        log_odds = scipy.optimize.brentq(partial(excess, target), -16, 16, xtol=0.05)
        return Ramped(problem, worst, np.exp(log_odds) / SQUARE_ODDS)
    except SolveError:  # a phase that cannot fill the domain alone
        return problem
