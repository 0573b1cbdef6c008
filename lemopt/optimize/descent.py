"""Gradient methods with a line search along the transport, under constraints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lemopt.core.parallel import largest, total
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import InputError, SolveError
from lemopt.motion.redistancing import distortion
from lemopt.motion.transport import transport
from lemopt.optimize.base import ITERATION_LIMIT, Optimizer
from lemopt.optimize.constraints import TOLERANCE, Bounds, Constraint
from lemopt.optimize.frozen import Frozen
from lemopt.optimize.metric import Metric, RieszMap
from lemopt.problems.base import Problem

CONVERGED = "converged: the objective no longer falls"
NO_DESCENT = "converged: no step lowers the objective"
STATIONARY = "the derivative is zero: there is no interface that can move"
UNMET = "constraints unmet"
INFEASIBLE = "the constraints cannot be met"

PATIENCE = 30  # iterations that a violated constraint may fail to improve for
DISTORTION = 0.35  # of the stack's slopes, above which it is redistanced
ARMIJO = 1e-4
KINK_SAMPLES = 3
SHORTEST = 1e-5  # step worth trying, in cells


@dataclass
class Direction:
    """A step of full length, with what the line search needs to judge its fractions."""

    velocity: np.ndarray
    slope: float  # of the merit function
    multipliers: np.ndarray
    unreachable: np.ndarray  # the part of the residuals that no step can clear
    change: np.ndarray  # of the residuals, to first order
    normals: np.ndarray  # H Aᵀ
    gram: np.ndarray  # A H Aᵀ


class Descent(Optimizer):
    """The common part of the gradient methods. A subclass supplies H, the inverse of its metric.

    With constraints a step solves the linearized quadratic program, and the line search lowers
    J + Σ μ|violation| with μ above the multipliers. Arrays hold owned vertices.
    """

    window = 10  # iterations over which progress is judged
    trial_budget = 800  # iterations after which Multilevel begins no more trials of topologies

    def __init__(
        self,
        problem: Problem,
        phases: Envelope,
        *,
        iterations: int,
        tolerance: float,
        constraints: Sequence[Constraint],
        frozen: Mapping[int, Any] | None,
        metric: Metric,
        max_step: float,
        derivative: str,
    ) -> None:
        if derivative not in ("cut-cell", "distributed"):
            raise InputError(f"derivative must be 'cut-cell' or 'distributed', not {derivative!r}.")
        if not max_step > 0:
            raise InputError(f"max_step must be positive, not {max_step}.")
        self._grid = stack_of(phases).grid
        self._frozen = Frozen(self._grid, frozen)
        super().__init__(problem, self._frozen.imposed(phases), iterations=iterations)
        self.tolerance, self.constraints = tolerance, constraints
        self._metric, self._derivative = metric, derivative
        self._bounds = Bounds(constraints)
        self._longest = max_step * self._grid.length
        self._length = self._longest / 2  # of the next step, while H has no scale of its own
        self._recent: list[float] = []
        self._violations: list[float] = []
        self._calm = 0.0  # the distortion that redistancing last left, or failed on

    def advance(self) -> Envelope | None:
        residuals = self._bounds.residuals(self.phases)
        if reason := self._settled(residuals):
            return self.stop(reason)
        derivatives = self._derivatives(self.phases)
        self._learn(derivatives)
        mixed, samples = derivatives, 0
        while True:
            direction = self._direction(mixed, residuals)
            found = self._search(direction, residuals) if direction.slope < 0 else None
            if found is not None:
                self._remember(found[1], mixed, direction.multipliers)
                return found[0]
            if self._forget():
                continue
            if not direction.slope < 0 or samples == KINK_SAMPLES:
                return self.stop(NO_DESCENT if direction.slope < 0 or samples else STATIONARY)
            mixed, samples = self._across_kink(mixed, direction.velocity), samples + 1

    def stop(self, reason: str) -> Any:
        super().stop(self.explained(reason))

    def explained(self, reason: str) -> str:
        """Add to a reason for stopping the constraints that are not met."""
        if not (unmet := self._bounds.unmet(self.phases)):
            return reason
        return (
            f"{reason} with {UNMET}: {unmet}"
            if reason == ITERATION_LIMIT
            else f"{INFEASIBLE}: {unmet}"
        )

    def admissible(self, phases: Envelope) -> Envelope:
        """Return the phases with the frozen regions filled."""
        return self._frozen.imposed(phases)

    def expect_step(self, length: float) -> None:
        """Try this length first, for a start that is already close."""
        self._length = min(length, self._length)

    def switch(self, problem: Problem, phases: Envelope | None = None) -> None:
        """Carry on with a changed problem, or from other phases on the same mesh."""
        self.problem, self.stop_reason = problem, None
        self._recent, self._violations = [], []
        if phases is not None:
            self.phases, self._length, self._calm = phases, self._longest / 2, 0.0
            self._forget()
        self.objective = problem.value(self.phases)

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "length": self._length,
            "recent": list(self._recent),
            "violations": list(self._violations),
            "calm": self._calm,
            "tolerance": self.tolerance,
            "scales": self._bounds.scales,
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._length, self._calm, self._bounds.scales = (
            state["length"],
            state["calm"],
            state["scales"],
        )
        self.tolerance = state["tolerance"]
        self._recent, self._violations = list(state["recent"]), list(state["violations"])

    def _inverse(self, derivatives: np.ndarray) -> tuple[np.ndarray, bool]:
        """Apply H to each derivative, and tell whether H has the scale of an inverse Hessian."""
        return self._riesz(derivatives), False

    def _learn(self, derivatives: np.ndarray) -> None:
        """Take in the derivatives at the new iterate."""

    def _remember(self, step: np.ndarray, derivatives: np.ndarray, multipliers: np.ndarray) -> None:
        """Take in the step just accepted, and the derivatives where it began."""

    def _forget(self) -> bool:
        """Drop what was learnt, and tell whether there was any."""
        return False

    @cached_property
    def _riesz(self) -> RieszMap:
        return RieszMap(self._metric, self._grid, self._frozen.pinned)

    def _derivatives(self, phases: Envelope) -> np.ndarray:
        """The derivative of the objective, then those of the constraints' rows."""
        name = "cut_cell_derivative" if self._derivative == "cut-cell" else "distributed_derivative"
        functionals = [self.problem, *(c.functional for c in self._bounds.constraints)]
        own, *others = (getattr(f, name)(phases).dat.data_ro for f in functionals)
        return np.stack([own, *self._bounds.gradients(others)])

    def _across_kink(self, derivatives: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """Blend in the derivative from just along a direction that failed, to the least norm.

        J has kinks where an interface runs along facets, as a start on a regular mesh often does.
        """
        step = self._grid.function(velocity * 1e-2 * self._grid.spacing / self._reach(velocity))
        change = self._derivatives(self.phases.transported(step)) - derivatives
        along = self._riesz(change[0])
        square = self._grid.dot(change[0], along)
        return derivatives + change * (
            np.clip(-self._grid.dot(derivatives[0], along) / square, 0, 1) if square else 0
        )

    def _products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The matrix of inner products of two stacks of vector fields."""
        size = self._grid.owned * self._grid.dim
        return total(
            self._grid.comm, first.reshape(len(first), size) @ second.reshape(len(second), size).T
        )

    def _reach(self, velocity: np.ndarray) -> float:
        return float(np.sqrt(largest(self._grid.comm, np.einsum("vx,vx->v", velocity, velocity))))

    def _direction(self, derivatives: np.ndarray, residuals: np.ndarray) -> Direction:
        bounds = self._bounds
        velocities, scaled = self._inverse(derivatives)
        products = self._products(derivatives, velocities)
        normals, gram, drift = velocities[1:], products[1:, 1:], products[1:, 0]
        # Far from the constraints, aim to clear only as much as half a step can.
        restoring = bounds.multipliers(gram, residuals)
        unreachable = bounds.violations(residuals - gram @ restoring)
        distance = self._reach(np.tensordot(restoring, normals, 1)) if len(bounds) else 0.0
        share = min(1.0, self._longest / (2 * distance)) if distance else 1.0
        violations = bounds.violations(residuals - unreachable)
        aim = residuals - unreachable - (1 - share) * violations
        # H's scale: what the objective alone asks for, along the constraints, must not be too long.
        active = bounds.equality | (residuals > -TOLERANCE)
        along = bounds.multipliers(gram, np.where(active, -drift, -np.abs(drift).sum()))
        reach = self._reach(velocities[0] + np.tensordot(along, normals, 1))
        wanted = min(reach, self._longest) if scaled else self._length
        scale = wanted / reach if reach else 1.0
        multipliers = bounds.multipliers(gram, aim - scale * drift) / scale
        weights = -scale * np.append(1, multipliers)
        change = products[1:] @ weights
        slope = products[0] @ weights - share * _penalties(multipliers) @ np.abs(violations)
        velocity = np.tensordot(weights, velocities, 1)
        return Direction(velocity, slope, multipliers, unreachable, change, normals, gram)

    def _search(
        self, direction: Direction, residuals: np.ndarray
    ) -> tuple[Envelope, np.ndarray] | None:
        """Backtrack until the merit function has fallen enough. Return the phases and the step."""
        bounds, penalties = self._bounds, _penalties(direction.multipliers)

        def penalty(values: np.ndarray) -> float:
            return float(penalties @ np.abs(bounds.violations(values - direction.unreachable)))

        merit = self.objective + penalty(residuals)
        reach = self._reach(direction.velocity)
        distorted = distortion(stack_of(self.phases))
        redistance = distorted > max(DISTORTION, 1.2 * self._calm)
        fraction = 1.0
        while fraction * reach > SHORTEST * self._grid.spacing:
            expected = residuals + fraction * direction.change
            trial, step = self._trial(
                fraction * direction.velocity, direction, expected, redistance
            )
            try:
                gain = self.problem.value(trial) + penalty(bounds.residuals(trial)) - merit
            except SolveError:
                if fraction < 1e-3:
                    raise
                gain = np.inf  # a nonlinear solve may fail for a long step and not for a short one
            accepted = gain <= ARMIJO * fraction * direction.slope
            if redistance:
                self._calm = distortion(stack_of(trial)) if accepted else distorted
            if accepted:
                self._adapt(fraction, reach, gain / (fraction * direction.slope))
                return trial, step
            if not redistance:  # otherwise the redistancing may be at fault: try without it first
                ratio = gain / (fraction * direction.slope)
                fraction *= np.clip(0.5 / (1 - ratio), 0.1, 0.5) if np.isfinite(ratio) else 0.1
            redistance = False
        return None

    def _trial(
        self, step: np.ndarray, direction: Direction, expected: np.ndarray, redistance: bool
    ) -> tuple[Envelope, np.ndarray]:
        """Transport the phases, correcting the step for the curvature of the constraints."""
        stack, bounds = stack_of(self.phases), self._bounds
        allowed = bounds.violations(expected)
        for corrections_left in (2, 1, 0):
            trial = envelope_of(stack.with_values(transport(stack, self._grid.with_halo(step))))
            trial = self._frozen.imposed(trial.redistanced()) if redistance else trial
            excess = bounds.residuals(trial) - allowed
            if not corrections_left or np.all(np.abs(bounds.violations(excess)) < 1e-7):
                break
            correction = np.tensordot(
                bounds.multipliers(direction.gram, excess), direction.normals, 1
            )
            if self._reach(correction) > self._reach(step):
                break
            step = step - correction
        return trial, step

    def _adapt(self, fraction: float, reach: float, ratio: float) -> None:
        """`ratio` is the gain over its prediction: 1/2 at the best step, more for a short one."""
        self._length = min(
            self._longest, fraction * reach * np.clip(0.5 / max(1 - ratio, 1e-9), 0.5, 2)
        )

    def _settled(self, residuals: np.ndarray) -> str | None:
        violation = float(np.abs(self._bounds.violations(residuals)).max(initial=0))
        self._recent = [*self._recent[-self.window :], self.objective]
        self._violations = [*self._violations[-PATIENCE:], violation]
        if violation > TOLERANCE:
            stuck = (
                len(self._violations) > PATIENCE
                and violation > 0.99 * self._violations[0] > TOLERANCE
            )
            return INFEASIBLE if stuck else None
        flat = len(self._recent) > self.window and np.ptp(self._recent) <= self.tolerance * abs(
            self.objective
        )
        return CONVERGED if flat else None


def _penalties(multipliers: np.ndarray) -> np.ndarray:
    return 1.5 * np.abs(multipliers)
