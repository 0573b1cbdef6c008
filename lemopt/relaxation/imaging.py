"""An image of the one coefficient by which the phases of a misfit differ."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads its optimizers only for the runs that use them
from scipy.linalg import cho_factor, cho_solve

from lemopt.core.lattice import Lattice
from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.optimize.restrictions import Restrictions
from lemopt.problems.base import Problem, WeightedSum, as_sum
from lemopt.relaxation.ladder import Ladder
from lemopt.relaxation.mixing import mixed

# The image is only rounded to a start, so it ends early: after STEPS, or at this relative gain.
STEPS, SETTLED = 16, 0.002
FRESH = (0, 1, 2, 4, 7, 11)  # the steps that renew the Jacobian, which takes most of the time
LINEAR = 0.1  # unless no logarithm has changed by this much
# The total variation is smoothed below this slope of the logarithm, times the domain's size. That
# speeds up the steps, and blurs faint edges.
GENTLE = 1.0
# Above this slope the total variation grows ever more slowly. That separates close objects and
# gives small ones their contrast, but can hide a phase that lies between two others.
KNEE = 5.0
# For objects in a background, filling the domain costs HAZE interfaces, and logarithms below FAINT
# are pulled to zero. That removes artefacts, and with more it would remove mild objects.
HAZE, FAINT = 10.0, 0.1
# In a faint image an edge must cost as much as in a strong one, or the image is noise. So the
# weight, GENTLE and FAINT are in units of this many times the image's 4-norm, if that is below 1.
HEADROOM, LEAST_UNIT = 2.0, 1e-3
CHUNK = {2: 1500, 3: 500}  # cells whose rows of the Jacobian are held at a time: speed for memory


@dataclass(frozen=True)
class Point:
    logs: np.ndarray  # on the lattice, relative to phase 0
    phases: Envelope
    slopes: np.ndarray  # of the fractions, by the logarithm in each cell


@dataclass(frozen=True)
class Image:
    grid: Simplices
    logs: np.ndarray  # of the coefficient, as a vertex array
    ladder: Ladder


def image_of(
    problem: Problem, like: Envelope, restrictions: Restrictions | None = None
) -> Image | None:
    """On the mesh of `like`. None unless the problem's materials tell all phases apart."""
    grid, guidance = stack_of(like).grid, problem.guidance(like)
    if guidance.materials is None:
        return None
    ladder = Ladder(guidance.materials, guidance.materials_in_series)
    terms = [(weight, term) for weight, term in as_sum(problem).terms if not term.is_geometric]
    scale = max((abs(weight) for weight, _ in terms), default=0)
    if not ladder.distinct or not scale:
        return None
    misfit = WeightedSum([(weight / scale, term) for weight, term in terms])
    kept = Restrictions(grid, None) if restrictions is None else restrictions
    imaging = Imaging(misfit, grid, ladder, kept)
    return Image(grid, imaging.minimum(), ladder)


class Imaging:
    """Minimizes J + weight × the total variation of the coefficient's logarithm."""

    def __init__(
        self, problem: Problem, grid: Simplices, ladder: Ladder, restrictions: Restrictions
    ) -> None:
        self._problem, self._grid, self._ladder = problem, grid, ladder
        self._restrictions = restrictions
        self._lattice, self._base = grid.shared(Lattice), np.log(ladder.values[0])
        self._limits = tuple(ladder.logs[[0, -1]] - self._base)
        self._free = grid.cell_means(1.0 * restrictions.inner) < 0.99
        self._fixed = grid.cell_means(self._filled(np.zeros(len(grid.points))))

    def minimum(self) -> np.ndarray:
        """The logarithm, as a vertex array."""
        point = self._point(np.zeros(self._lattice.size))
        newton = self._problem.fraction_jacobian(point.phases) is not None
        stuck, linearized = False, np.full(self._lattice.size, np.inf)
        for step in range(STEPS):
            if stuck and step not in FRESH:  # with the same Jacobian, the step would fail again
                continue
            last, penalty = point, self._penalty(point)
            before = self._merit(point, penalty)
            if not newton:
                point = self._quasi_newton(point, penalty)
            else:
                if step in FRESH and np.abs(point.logs - linearized).max() > LINEAR:
                    curvature, linearized = self._curvature(point), point.logs
                point = self._newton(point, penalty, curvature)
            stuck = point is last
            settled = before - self._merit(point, penalty) <= SETTLED * abs(before)
            if settled and step in FRESH and self._unit(point) > 0.9 * self._unit(last):
                break
        return self._filled(self._lattice.to_vertices @ point.logs + self._base)

    def _filled(self, logs: np.ndarray) -> np.ndarray:
        return self._restrictions.filled(logs, np.log(self._ladder.values))

    def _point(self, logs: np.ndarray) -> Point:
        cells = np.where(self._free, self._lattice.to_cells @ logs + self._base, self._fixed)
        fractions, slopes = self._ladder.fractions(cells)
        return Point(logs, mixed(self._grid, fractions), slopes * self._free[:, None])

    def _penalty(self, point: Point) -> np.ndarray:
        """The matrix of a quadratic that touches the total variation here, from above."""
        grid = self._grid
        weight = self._problem.guidance(point.phases).perimeter_weight
        if not weight > 0:
            weight = 0.01 * abs(self._problem.value(point.phases)) / grid.length ** (grid.dim - 1)
        unit = self._unit(point)
        steepness = np.hypot(self._lattice.steepness(point.logs), unit * GENTLE / grid.length)
        easing = 1 + steepness * grid.length / KNEE
        edges = self._lattice.stiffness(weight / unit / steepness / easing)
        if self._ladder.between:
            return edges
        size = np.hypot(self._lattice.to_cells @ point.logs, unit * FAINT)
        haze = HAZE * weight / unit / grid.length / size / (1 + size)
        return edges + np.diag(self._lattice.masses(haze))

    def _unit(self, point: Point) -> float:
        if self._ladder.between or not point.logs.any():
            return 1.0
        return float(np.clip(HEADROOM * np.mean(point.logs**4) ** 0.25, LEAST_UNIT, 1))

    def _merit(self, point: Point, penalty: np.ndarray) -> float:
        return self._problem.value(point.phases) + point.logs @ penalty @ point.logs / 2

    def _gradient(self, point: Point, penalty: np.ndarray) -> np.ndarray:
        by_cells = (self._problem.fraction_derivative(point.phases) * point.slopes).sum(axis=1)
        return total(self._grid.comm, by_cells @ self._lattice.to_cells) + penalty @ point.logs

    def _curvature(self, point: Point) -> np.ndarray:
        grid, jacobian = self._grid, self._problem.fraction_jacobian(point.phases)
        assert jacobian is not None
        rows, count = None, 1 + grid.cell_count // CHUNK[grid.dim]
        for cells in np.array_split(np.arange(len(grid.cells)), count):
            by_cells, weights = jacobian(cells, point.slopes[cells]), self._lattice.to_cells[cells]
            if rows is None:
                rows = np.zeros((self._lattice.size, by_cells.shape[1]))
            nodes = np.unique(weights.indices)
            rows[nodes] += weights[:, nodes].T @ by_cells
        rows = total(grid.comm, rows)
        return rows @ rows.T

    def _newton(self, point: Point, penalty: np.ndarray, curvature: np.ndarray) -> Point:
        gradient, hessian = self._gradient(point, penalty), curvature + penalty
        hessian[np.diag_indices_from(hessian)] += 1e-4 * np.median(np.diag(penalty)) + 1e-300
        lower, upper = self._limits
        logs = point.logs
        held = ((logs <= lower) & (gradient > 0)) | ((logs >= upper) & (gradient < 0))
        step = np.zeros_like(logs)
        for _ in range(4):  # a node that would pass a limit stops there, and the others adapt
            free = np.flatnonzero(~held)
            loads = gradient + hessian @ (step * held)
            factor = cho_factor(hessian[free].take(free, axis=1).T, True, True, check_finite=False)
            wanted = step.copy()
            wanted[free] = -cho_solve(factor, loads[free], check_finite=False)
            step = np.clip(wanted, lower - logs, upper - logs)
            if not (passing := step != wanted).any():
                break
            held |= passing
        before = self._merit(point, penalty)
        trials = (self._point(np.clip(logs + step / 2**cuts, lower, upper)) for cuts in range(6))
        return next((trial for trial in trials if self._merit(trial, penalty) < before), point)

    def _quasi_newton(self, point: Point, penalty: np.ndarray) -> Point:
        scale = abs(self._merit(point, penalty)) or 1.0

        def scaled(logs: np.ndarray) -> tuple[float, np.ndarray]:
            trial = self._point(logs)
            return self._merit(trial, penalty) / scale, self._gradient(trial, penalty) / scale

        limits = [self._limits] * len(point.logs)
        options = {"maxiter": 25, "maxcor": 25, "gtol": 0}
        return self._point(
            scipy.optimize.minimize(scaled, point.logs, jac=True, bounds=limits, options=options).x
        )
