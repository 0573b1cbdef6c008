"""Mirror descent on the shares of the phases, after Keith and Surowiec's SiMPL method.

The shares are softmax(−φ). As φ grows they tend to its lower envelope.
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
from lemopt.optimize.frozen import Frozen
from lemopt.problems.base import Problem
from lemopt.relaxation.mixing import mixed

DEEPEST = 10.0  # of φ above its envelope; deeper gives purer phases, which cannot change back
LONGEST = 1.0  # mean step in φ where phases mix; a longer one decides the layout too early
SETTLED = 2e-4  # a descent ends when three steps gain less, relative; rounding loses more anyway
MOST_PULL = 1e3  # of a constraint on φ; without a limit, one that cannot be met would overflow


@dataclass(frozen=True)
class Point:
    levels: np.ndarray  # φ
    shares: np.ndarray
    phases: Envelope


class MirrorDescent:
    """Shares live on the vertices. The problem sees them blurred, which sets the least size."""

    def __init__(self, grid: Simplices, blur: Blur, frozen: Frozen, levels: np.ndarray) -> None:
        self._grid, self._blur, self._frozen = grid, blur, frozen
        self._masses = grid.vertex_volumes[:, None]
        self.point = self._point(levels)

    def seen(self, shares: np.ndarray | None = None) -> np.ndarray:
        """The blurred shares, with the frozen regions filled."""
        shares = self.point.shares if shares is None else shares
        blurred = np.maximum(self._blur(shares * self._masses), 0)
        blurred /= blurred.sum(axis=1, keepdims=True)
        return self._frozen.filled(blurred, np.eye(shares.shape[1]))

    def densities(self, by_fractions: np.ndarray) -> np.ndarray:
        """From ∂/∂fractions to the derivative for a unit of volume of the shares."""
        loads = self._grid.vertex_sums(by_fractions) / (self._grid.dim + 1)
        slopes = self._blur(loads * ~self._frozen.pinned[:, None])
        return slopes - slopes.mean(axis=1, keepdims=True)

    def meet(self, bounds: Bounds) -> None:
        """Move to the nearest shares within the constraints."""
        if not len(bounds):
            return
        for _ in range(3):  # each pass meets their linearization
            self.point = self._stepped(self.point.levels, bounds, *self._rows(bounds))[0]

    def run(self, problem: Problem, bounds: Bounds, steps: int) -> float:
        """Descend, and return the objective."""
        values, length = [problem.value(self.point.phases)], np.inf
        for _ in range(steps):
            here = self.point
            slopes = self.densities(problem.fraction_derivative(here.phases))
            residuals, rows = self._rows(bounds)
            if not (pace := self._pace(slopes)):
                break
            length = min(2 * length, LONGEST / pace)
            for _ in range(6):
                trial, pulls = self._stepped(here.levels + length * slopes, bounds, residuals, rows)
                try:
                    value = problem.value(trial.phases)
                except SolveError:
                    value = np.inf
                breach = np.abs(
                    bounds.violations(np.array([bounds.residuals(trial.phases), residuals]))
                )
                if value + 1.5 * np.abs(pulls) @ (breach[0] - breach[1]) / length < values[-1]:
                    break
                length /= 3
            else:
                break
            self.point = trial
            values.append(value)
            if len(values) > 6 and np.ptp(values[-4:]) < SETTLED * abs(value):
                break
        return values[-1]

    def _pace(self, slopes: np.ndarray) -> float:
        """The typical difference between the slopes of phases that share a place."""
        shares = self.point.shares
        gaps = np.abs(slopes - (slopes * shares).sum(axis=1, keepdims=True))
        weights = self._masses * shares
        return self._grid.dot(weights, gaps) / self._grid.dot(weights, 1 - shares)

    def _rows(self, bounds: Bounds) -> tuple[np.ndarray, np.ndarray]:
        rows = [self.densities(row) for row in bounds.by_fractions(self.point.phases)]
        shape = (len(bounds), *self.point.shares.shape)
        return bounds.residuals(self.point.phases), np.reshape(rows, shape)

    def _stepped(
        self, levels: np.ndarray, bounds: Bounds, residuals: np.ndarray, rows: np.ndarray
    ) -> tuple[Point, np.ndarray]:
        """Add the multiples of the constraints' rows that clear their linearized residuals."""
        if not len(bounds):
            return self._point(levels), np.zeros(0)
        grid, own = self._grid, slice(self._grid.owned)
        masses = self._masses[own]
        sizes = np.array([grid.dot(np.abs(row), self._masses * np.ones_like(row)) for row in rows])
        sizes = np.where(sizes > 0, sizes, 1.0) / grid.volume
        units = (rows[:, own] / sizes[:, None, None]).reshape(len(rows), -1)
        aims = (
            total(grid.comm, units @ (masses * self.point.shares[own]).ravel()) - residuals / sizes
        )

        def dual(pulls: np.ndarray) -> tuple[float, np.ndarray]:
            shares, logs = _softmin(levels[own] + (pulls @ units).reshape(levels[own].shape))
            sums = total(
                grid.comm, np.append(units @ (masses * shares).ravel(), masses[:, 0] @ logs)
            )
            return (sums[-1] + pulls @ aims) / grid.volume, (aims - sums[:-1]) / grid.volume

        limits = [(-MOST_PULL if equality else 0, MOST_PULL) for equality in bounds.equality]
        options = {"gtol": 1e-7, "ftol": 1e-15, "maxiter": 60}
        pulls = (
            scipy.optimize.minimize(dual, 0 * aims, jac=True, bounds=limits, options=options).x
            / sizes
        )
        return self._point(levels + np.tensordot(pulls, rows, 1)), pulls

    def _point(self, levels: np.ndarray) -> Point:
        levels = np.minimum(levels - levels.min(axis=1, keepdims=True), DEEPEST)
        shares = _softmin(levels)[0]
        return Point(levels, shares, mixed(self._grid, self._grid.cell_means(self.seen(shares))))


def _softmin(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """softmax(−φ), and the logarithm of its denominator."""
    columns = np.ascontiguousarray(levels.T)  # numpy reduces a short last axis slowly
    least = columns.min(axis=0)
    weights = np.exp(least - columns)
    sums = weights.sum(axis=0)
    return (weights / sums).T, np.log(sums) - least
