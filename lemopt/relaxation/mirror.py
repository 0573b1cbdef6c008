"""Mirror descent on the shares of the phases, after Keith and Surowiec's SiMPL method.

The shares are softmax(−φ). As φ grows they tend to its lower envelope. Each vertex has its own step
length, as in the optimality criteria method, because slopes can vary by orders of magnitude.
"""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads its optimizers only for the runs that use them

from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope
from lemopt.errors import SolveError
from lemopt.linear.metric import Blur
from lemopt.optimize.constraints import Bounds
from lemopt.optimize.restrictions import Restrictions
from lemopt.problems.base import Problem
from lemopt.relaxation.mixing import mixed

DEEPEST = 10.0  # of φ above its envelope; deeper gives purer phases, which cannot change back
LONGEST = 2.0  # step in φ; a longer one decides the layout too early
# A descent ends after STEPS, or when three steps gain less than SETTLED, relative. More steps would
# refine details that the descent with interfaces changes anyway.
STEPS, SETTLED = 25, 3e-3
FAINT = 0.1  # slopes below this share of the typical one get shorter steps, as they may be noise
MOST_PULL = 1e3  # of a constraint on φ; without a limit, one that cannot be met would overflow


@dataclass(frozen=True)
class Point:
    levels: np.ndarray  # φ
    shares: np.ndarray
    blurred: np.ndarray  # the shares blurred, which sets the least size
    projected: np.ndarray  # and then pushed towards 0 and 1
    phases: Envelope  # what the problem sees


@dataclass(frozen=True)
class Linearization:
    """Of the constraints at a point. `rows` are derivatives for a unit of volume of the shares."""

    bounds: Bounds
    residuals: np.ndarray
    rows: np.ndarray


class MirrorDescent:
    """Shares live on the vertices. `multipliers` are those of the last step."""

    def __init__(
        self, grid: Simplices, restrictions: Restrictions, levels: np.ndarray, width: float
    ) -> None:
        self._grid, self._restrictions, self._width = grid, restrictions, width
        self._blur, self._steepness = Blur(grid, width), 1.0
        self._masses = grid.vertex_volumes[:, None]
        self._frozen = restrictions.fractions(levels.shape[1])
        self._free = 1 - self._frozen.sum(axis=1, keepdims=True)
        self.point, self.multipliers = self._point(levels), np.zeros(0)

    def project(self, steepness: float, widening: float) -> None:
        """From now on, widen the blur, and raise the blurred shares to the power `steepness`."""
        self._steepness = steepness
        self._blur = Blur(self._grid, widening * self._width)
        self.point = self._point(self.point.levels)

    def densities(self, by_fractions: np.ndarray) -> np.ndarray:
        """From ∂/∂fractions to the derivative for a unit of volume of the shares."""
        grid, point = self._grid, self.point
        loads = grid.vertex_sums(self._free * by_fractions) / (grid.dim + 1)
        loads -= np.sum(loads * point.projected, axis=1, keepdims=True)
        loads *= self._steepness * point.projected / point.blurred
        slopes = self._blur(loads) * ~self._restrictions.inner[:, None]
        for mirror in self._restrictions.mirrors:
            slopes = (slopes + mirror.reflected(slopes)) / 2
        return slopes - slopes.mean(axis=1, keepdims=True)

    def run(self, problem: Problem, bounds: Bounds, steps: int = STEPS) -> float:
        """Come within the constraints, descend, and return the objective."""
        self._meet(bounds)
        values, length = [problem.value(self.point.phases)], np.inf
        for _ in range(steps):
            slopes = self.densities(problem.fraction_derivative(self.point.phases))
            if not (typical := self._typical_gap(slopes)):
                break
            linear = self._linearized(bounds)
            sizes = np.abs(slopes).max(axis=1) + FAINT * typical
            sizes += np.abs(self.multipliers) @ np.abs(linear.rows).max(axis=2)
            longest = min(2 * length, LONGEST)
            if not (length := self._step(problem, slopes, linear, 1 / sizes[:, None], longest)):
                break
            values.append(problem.value(self.point.phases))
            if len(values) > 6 and np.ptp(values[-4:]) < SETTLED * abs(values[-1]):
                break
        return values[-1]

    def _meet(self, bounds: Bounds) -> None:
        if len(self.multipliers) != len(bounds):
            self.multipliers = np.zeros(len(bounds))
        for _ in range(3 if len(bounds) else 0):  # each pass meets their linearization
            rates = np.ones_like(self._masses)
            self.point, _ = self._pulled(self.point.levels, self._linearized(bounds), rates)

    def _step(
        self,
        problem: Problem,
        slopes: np.ndarray,
        linear: Linearization,
        rates: np.ndarray,
        length: float,
    ) -> float:
        """Backtrack on J + Σ μ|violation|. Return the length of the step, or 0 if none gains."""
        bounds, before = linear.bounds, problem.value(self.point.phases)
        for _ in range(6):
            trial, pulls = self._pulled(self.point.levels + length * rates * slopes, linear, rates)
            try:
                gain = before - problem.value(trial.phases)
                breach = np.abs(bounds.violations(bounds.residuals(trial.phases)))
            except SolveError:
                length /= 3
                continue
            breach -= np.abs(bounds.violations(linear.residuals))
            if gain > 1.5 * np.abs(pulls / length) @ breach:
                self.point, self.multipliers = trial, pulls / length
                return length
            length /= 3
        return 0.0

    def _typical_gap(self, slopes: np.ndarray) -> float:
        """Between the slopes of phases that share a place."""
        shares = self.point.shares
        gaps = np.abs(slopes - (slopes * shares).sum(axis=1, keepdims=True))
        weights = self._masses * shares
        return self._grid.dot(weights, gaps) / self._grid.dot(weights, 1 - shares)

    def _linearized(self, bounds: Bounds) -> Linearization:
        rows = [self.densities(row) for row in bounds.by_fractions(self.point.phases)]
        shape = (len(bounds), *self.point.shares.shape)
        return Linearization(bounds, bounds.residuals(self.point.phases), np.reshape(rows, shape))

    def _pulled(
        self, levels: np.ndarray, linear: Linearization, rates: np.ndarray
    ) -> tuple[Point, np.ndarray]:
        """Add the multiples of rates × rows that clear the linearized residuals, and return both.

        The multiples minimize a convex dual function, whose gradient is those residuals.
        """
        if not len(linear.bounds):
            return self._point(levels), np.zeros(0)
        comm, own = self._grid.comm, slice(self._grid.owned)
        masses, rows = (self._masses / rates)[own], (linear.rows * rates)[:, own]
        mass = total(comm, masses.sum())
        masses = masses / mass
        sizes = total(comm, np.sum(np.abs(rows) * masses, axis=(1, 2)))
        sizes = np.where(sizes > 0, sizes, 1.0)
        units = rows.reshape(len(rows), masses.size * levels.shape[1]) / sizes[:, None]

        def moments(shares: np.ndarray) -> np.ndarray:
            return total(comm, units @ (masses * shares).ravel())

        aims = moments(self.point.shares[own]) - linear.residuals / (sizes * mass)

        def dual(pulls: np.ndarray) -> tuple[float, np.ndarray]:
            shares, logs = _softmin(levels[own] + (pulls @ units).reshape(levels[own].shape))
            return total(comm, masses[:, 0] @ logs) + pulls @ aims, aims - moments(shares)

        limits = [(-MOST_PULL if equality else 0, MOST_PULL) for equality in linear.bounds.equality]
        options = {"gtol": 1e-7, "ftol": 1e-15, "maxiter": 60}
        found = scipy.optimize.minimize(dual, 0 * aims, jac=True, bounds=limits, options=options)
        pulls = found.x / sizes
        return self._point(levels + rates * np.tensordot(pulls, linear.rows, 1)), pulls

    def _point(self, levels: np.ndarray) -> Point:
        for mirror in self._restrictions.mirrors:
            levels = mirror.copied(levels)
        levels = np.minimum(levels - levels.min(axis=1, keepdims=True), DEEPEST)
        shares = _softmin(levels)[0]
        filled = self._restrictions.filled(shares.copy(), np.eye(shares.shape[1]))
        blurred = _normalized(np.maximum(self._blur(filled * self._masses), 1e-12))
        projected = _normalized(blurred**self._steepness)
        phases = mixed(self._grid, self._frozen + self._free * self._grid.cell_means(projected))
        return Point(levels, shares, blurred, projected, phases)


def _normalized(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)


def _softmin(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """softmax(−φ), and the logarithm of its denominator."""
    columns = np.ascontiguousarray(levels.T)  # numpy reduces a short last axis slowly
    least = columns.min(axis=0)
    weights = np.exp(least - columns)
    sums = weights.sum(axis=0)
    return (weights / sums).T, np.log(sums) - least
