"""Backtracking along the transport, on the merit function J + Σ μ|violation|."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lemopt.core.simplices import reach
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError
from lemopt.geometry.stack import Stack
from lemopt.motion.characteristics import stepped
from lemopt.motion.rebuilding import has_junctions, rebuilt
from lemopt.motion.redistancing import distortion, redistanced
from lemopt.optimize.constraints import Bounds
from lemopt.optimize.direction import Direction, penalties
from lemopt.optimize.restrictions import Restrictions

DISTORTION = 0.35  # of the stack's slopes, above which it is redistanced
ARMIJO = 1e-4  # the usual share of the predicted gain that a step must make
SHORTEST = 1e-5  # step worth trying, in cells

Repair = Callable[[Stack], Stack]


@dataclass(frozen=True)
class Move:
    """An accepted step. `ratio` is its gain over the prediction: 1/2 at the best length."""

    phases: Envelope
    step: np.ndarray
    fraction: float
    length: float
    ratio: float


class LineSearch:
    """It repairs the stack within a trial step, so that the merit function never rises."""

    def __init__(self, bounds: Bounds, restrictions: Restrictions) -> None:
        self._bounds, self._restrictions = bounds, restrictions
        self.calm = 0.0  # the distortion that redistancing last left, or failed on

    def __call__(
        self,
        value: Callable[[Envelope], float],
        phases: Envelope,
        objective: float,
        residuals: np.ndarray,
        direction: Direction,
        tend: bool,
    ) -> Move | None:
        bounds, weights = self._bounds, penalties(direction.multipliers)

        def penalty(values: np.ndarray) -> float:
            return float(weights @ np.abs(bounds.violations(values - direction.unreachable)))

        stack = stack_of(phases)
        merit, length = objective + penalty(residuals), reach(stack.grid, direction.velocity)
        distorted = distortion(stack)
        repair: Repair | None = None
        if tend and has_junctions(stack):
            repair = rebuilt
        elif distorted > max(DISTORTION, 1.2 * self.calm):
            repair = redistanced
        fraction = 1.0
        while fraction * length > SHORTEST * stack.grid.spacing:
            trial, step = self._trial(phases, residuals, direction, fraction, repair)
            try:
                gain = value(trial) + penalty(bounds.residuals(trial)) - merit
            except SolveError:
                if fraction < 1e-3:
                    raise
                gain = np.inf  # a nonlinear solve may fail for a long step and not for a short one
            ratio = gain / (fraction * direction.slope)
            if repair is redistanced:
                self.calm = distortion(stack_of(trial)) if ratio >= ARMIJO else distorted
            if ratio >= ARMIJO:
                return Move(trial, step, fraction, fraction * length, ratio)
            if not repair:  # otherwise the repair may be at fault: try without it first
                fraction *= np.clip(0.5 / (1 - ratio), 0.1, 0.5) if np.isfinite(ratio) else 0.1
            repair = None
        return None

    def _trial(
        self,
        phases: Envelope,
        residuals: np.ndarray,
        direction: Direction,
        fraction: float,
        repair: Repair | None,
    ) -> tuple[Envelope, np.ndarray]:
        """Transport the phases, correcting the step for the curvature of the constraints."""
        stack, bounds, imposed = stack_of(phases), self._bounds, self._restrictions.imposed
        grid, step = stack.grid, fraction * direction.velocity
        allowed = bounds.violations(residuals + fraction * direction.change)
        for corrections_left in (2, 1, 0):
            trial = imposed(envelope_of(stepped(stack, grid.with_halo(step))))
            if repair:
                trial = imposed(envelope_of(repair(stack_of(trial))), like=trial)
            excess = bounds.residuals(trial) - allowed
            if not corrections_left or np.all(np.abs(bounds.violations(excess)) < 1e-7):
                break
            correction = np.tensordot(
                bounds.multipliers(direction.gram, excess), direction.normals, 1
            )
            if reach(grid, correction) > reach(grid, step):
                break
            step = step - correction
        return trial, step
