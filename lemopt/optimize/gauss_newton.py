"""Levenberg–Marquardt steps for least-squares problems."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lemopt.core.aliases import Shape
from lemopt.core.simplices import reach
from lemopt.envelope import Envelope
from lemopt.linear.metric import DEFAULT_METRIC, Metric
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.descent import Descent
from lemopt.optimize.direction import products
from lemopt.optimize.line_search import Move
from lemopt.problems.base import Problem

KRYLOV_SIZE = 25  # about as many modes of a shape as noisy data determine
# A damped step needs fewer. The space stops growing once its last two vectors make up less than
# this share of the step, which is checked after every fourth.
SETTLED = 0.02
FIRST_DAMPING = 1e-2  # a first step moves only the best-determined modes


class GaussNewton(Descent):
    """Levenberg–Marquardt steps for a least-squares problem, on one mesh.

    Each step solves (JᵀJ + μB) θ = −dJ, where B is the metric. The damping μ falls while the linear
    model predicts well.

    Parameters
    ----------
    problem
        A LeastSquares, VoltageFit or ElectrodeFit, perhaps plus Perimeter or Volume terms.
    phases
        The start. It must have an interface, and every phase that the result needs.
    iterations
        The most iterations to make.
    tolerance
        It stops when three iterations lower the objective by less than this share of it.
    constraints
        The Constraints to meet.
    frozen
        Shapes by phase number. The phase always covers the set where its shape is negative.
    metric
        The inner product of the velocities.
    max_step
        The farthest that a point moves in one iteration, as a share of the domain's size.

    Raises
    ------
    InputError
        If an option is invalid; or, at the first iteration, if the problem has no Jacobian.
    """

    window = 3
    trial_budget = 50

    def __init__(
        self,
        problem: Problem,
        phases: Envelope,
        *,
        iterations: int = 100,
        tolerance: float = 1e-4,
        constraints: Sequence[Constraint] = (),
        frozen: Mapping[int, Shape] | None = None,
        metric: Metric = DEFAULT_METRIC,
        max_step: float = 0.04,
    ) -> None:
        super().__init__(
            problem,
            phases,
            iterations=iterations,
            tolerance=tolerance,
            constraints=constraints,
            frozen=frozen,
            metric=metric,
            max_step=max_step,
            derivative="cut-cell",
        )
        self._damping = FIRST_DAMPING  # relative to the largest curvature

    def state(self) -> dict[str, Any]:
        return super().state() | {"damping": self._damping}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._damping = state["damping"]

    def _forget(self) -> bool:
        self._damping = FIRST_DAMPING
        return False

    def _adapt(self, move: Move) -> None:
        super()._adapt(move)
        ratio = move.ratio
        factor = 4 if move.fraction < 1 else 1 / 4 if ratio > 0.35 else 1 if ratio > 0.15 else 2
        self._damping = float(np.clip(self._damping * factor, 1e-9, 1e3))

    def _inverse(self, derivatives: np.ndarray) -> tuple[np.ndarray, bool]:
        """Invert within a Krylov space, where every damping costs only a small dense solve."""
        basis, hessian = self._krylov_space(derivatives)
        curvatures, modes = np.linalg.eigh(hessian)
        if not curvatures.max(initial=0) > 0:
            return super()._inverse(derivatives)
        loads = products(self._grid, derivatives, basis) @ modes
        while True:
            damped = np.maximum(curvatures, 0) + self._damping * curvatures[-1]
            velocities = np.tensordot((loads / damped) @ modes.T, basis, 1)
            if reach(self._grid, velocities[0]) <= self._longest or self._damping > 1e3:
                return velocities, True
            self._damping *= 2

    def _krylov_space(self, derivatives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return B-orthonormal velocities, and the Hessian among them."""
        grid, hessian = self._grid, self.problem.cut_cell_hessian(self.phases)
        size = KRYLOV_SIZE + len(derivatives)
        basis, duals, images = (np.empty((size, grid.owned, grid.dim)) for _ in range(3))
        waiting, count = list(derivatives), 0
        while waiting and count < size:
            dual, removed = waiting.pop(0), 0.0
            for _ in range(2):  # once is not enough against rounding
                shares = products(self._grid, dual[None], basis[:count])[0]
                dual, removed = (
                    dual - np.tensordot(shares, duals[:count], 1),
                    removed + shares @ shares,
                )
            velocity = self._riesz(dual)
            square = grid.dot(dual, velocity)
            if square > 1e-20 * removed:
                basis[count], duals[count] = velocity / np.sqrt(square), dual / np.sqrt(square)
                image = grid.halo.combine(hessian(grid.with_halo(basis[count])))
                images[count] = image[: grid.owned]
                waiting.append(images[count])
                count += 1
                is_due = count % (4 * len(derivatives)) == 0
                if is_due and self._holds_the_steps(basis[:count], images[:count], derivatives):
                    break
        return basis[:count], products(self._grid, basis[:count], images[:count])

    def _holds_the_steps(
        self, basis: np.ndarray, images: np.ndarray, derivatives: np.ndarray
    ) -> bool:
        hessian = products(self._grid, basis, images)
        damped = hessian + self._damping * np.linalg.norm(hessian, 2) * np.eye(len(basis))
        steps = np.linalg.lstsq(damped, products(self._grid, basis, derivatives), rcond=None)[0]
        newest = steps[-2 * len(derivatives) :]
        return all(np.linalg.norm(newest, axis=0) < SETTLED * np.linalg.norm(steps, axis=0))
