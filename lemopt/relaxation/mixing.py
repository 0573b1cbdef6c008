"""Problems as they are on mixtures, where grey must not pay and interfaces are wide."""

from functools import partial

import numpy as np
import scipy  # which loads its optimizers only for the runs that use them
from scipy.special import expit

from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError
from lemopt.geometry.mixture import Mixture
from lemopt.optimize.metric import Metric, RieszMap
from lemopt.problems.base import Problem, WeightedSum, terms_of
from lemopt.problems.measures import Perimeter, Volume, tension_matrix

GREY_LOSS = 4.0  # an even mixture does this much worse than the better phase, as in SIMP with p = 2


def mixed(grid: Simplices, fractions: np.ndarray) -> Envelope:
    return envelope_of(Mixture(grid, fractions))


def is_geometric(problem: Problem) -> bool:
    return all(isinstance(term, Perimeter | Volume) for _, term in terms_of(problem))


class Blur:
    """(1 − width² Δ)⁻¹, from the integrals against the hat functions to a vertex array."""

    def __init__(self, grid: Simplices, width: float) -> None:
        self._grid, self.width = grid, width
        self._riesz = RieszMap.of(Metric((width / grid.length) ** 2, 1.0), grid)

    def __call__(self, loads: np.ndarray) -> np.ndarray:
        grid = self._grid
        return grid.with_halo(self._riesz(loads[: grid.owned]) / grid.volume)


class DiffusePerimeter(Problem):
    """2 / width × Σ tension ∫ χ_k blur(χ_l): the perimeter of wide phases, and more for grey."""

    def __init__(self, blur: Blur, tensions: np.ndarray) -> None:
        self._blur, self._tensions = blur, tensions * (1 - np.eye(len(tensions)))
        self._seen: Envelope | None = None

    def value(self, phases: Envelope) -> float:
        stack = stack_of(phases)
        local = np.vdot(stack.fractions, self.fraction_derivative(phases))
        return stack.grid.comm.allreduce(local) / 2

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        if phases is not self._seen:
            stack = stack_of(phases)
            grid, volumes = stack.grid, stack.grid.volumes[:, None]
            near = self._blur(grid.vertex_sums(stack.fractions * volumes) / (grid.dim + 1))
            self._slopes = 2 / self._blur.width * volumes * grid.cell_means(near) @ self._tensions
            self._seen = phases
        return self._slopes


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

    def __init__(self, problem: Problem, phases: Envelope, blur: Blur, sign: float = 1.0) -> None:
        self._count, self._blur = len(phases), blur
        self._terms = [
            (weight, term, None if is_geometric(term) else _mixing(term, phases, sign * weight))
            for weight, term in terms_of(problem)
        ]

    def at(self, severity: float) -> Problem:
        """The problem with its odds against mixtures multiplied by `severity`."""

        def relaxed(term: Problem, mixing: tuple[int, float] | None) -> Problem:
            if isinstance(term, Perimeter):
                return DiffusePerimeter(self._blur, tension_matrix(term, self._count))
            return Penalized(term, mixing[0], severity * mixing[1]) if mixing else term

        return WeightedSum([(weight, relaxed(term, how)) for weight, term, how in self._terms])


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
