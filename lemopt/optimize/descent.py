"""Gradient methods with a line search along the transport, under constraints."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from lemopt.core.aliases import Shape
from lemopt.core.parallel import anywhere
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, SolveError
from lemopt.linear.metric import Metric, RieszMap
from lemopt.motion.rebuilding import has_junctions
from lemopt.optimize import stalls
from lemopt.optimize.base import Optimizer
from lemopt.optimize.constraints import TOLERANCE, Bounds, Constraint
from lemopt.optimize.direction import Direction, constrained_direction
from lemopt.optimize.line_search import LineSearch, Move
from lemopt.optimize.restrictions import Restrictions
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.problems.base import Problem

PATIENCE = 30  # iterations that a violated constraint may fail to improve for
CRAWL = 2e-3  # the relative gain of a window below which crowded junctions are split
LEAST_GAIN = 1e-5  # relative; a fresh stack changes the objective by this much in any case
MISMATCHES = {
    "cut-cell": "the objective does not fall as its derivative says. Run check_derivative, or "
    "lemopt check, and tighten any inexact solves",
    "distributed": "the objective does not fall as its distributed derivative says, which happens "
    "near an optimum on a fixed mesh. L-BFGS can go on from here",
}


class Descent(Optimizer):
    """The common part of the gradient methods. A subclass supplies H, the inverse of its metric.

    With constraints a step solves the linearized quadratic program, and the line search lowers
    J + Σ μ|violation| with μ above the multipliers. Arrays hold owned vertices.
    """

    window = 10  # iterations over which progress is judged
    trial_budget = 800  # iterations after which Multilevel begins no more trials of topologies
    _needs_interface = True
    _restrictions: Restrictions

    def __init__(
        self,
        problem: Problem,
        phases: Envelope,
        *,
        iterations: int,
        tolerance: float,
        constraints: Sequence[Constraint],
        frozen: Mapping[int, Shape] | None,
        metric: Metric,
        max_step: float,
        derivative: str,
    ) -> None:
        if derivative not in MISMATCHES:
            raise InputError(f"derivative must be 'cut-cell' or 'distributed', not {derivative!r}.")
        if not max_step > 0:
            raise InputError(f"max_step must be positive, not {max_step}.")
        self._grid = stack_of(phases).grid
        if not isinstance(frozen, Restrictions):  # Multilevel builds them once for all its descents
            frozen = Restrictions(self._grid, frozen)
        self._restrictions = frozen
        super().__init__(problem, self._restrictions.imposed(phases), iterations=iterations)
        self.tolerance, self.constraints = tolerance, constraints
        self._metric, self._derivative = metric, derivative
        self._bounds = Bounds(constraints)
        self._longest = max_step * self._grid.length
        self._length = self._longest / 2  # of the next step, while H has no scale of its own
        self._recent: list[float] = []
        self._violations: list[float] = []
        self._search = LineSearch(self._bounds, self._restrictions)

    def advance(self) -> Envelope | None:
        tend = (self.iteration + 1) % self.window == 0
        if tend and self._flat(CRAWL) and has_junctions(stack_of(self.phases)):
            splits, gain = (
                stalls.best_splits(self.problem, self.phases),
                float(np.ptp(self._recent)),
            )
            if split := self._trials(splits, gain, self.window // 3):
                return split
        found = self._descend(tend)
        if isinstance(found, Envelope):
            return found
        if found is Outcome.NO_INTERFACE:
            return self.stop(StopReason.of(found))
        restarts = stalls.restarts(self.problem, self.phases, found)
        gain = max(self.tolerance, LEAST_GAIN) * abs(self.objective)
        return self._trials(restarts, gain, stalls.TRIAL_WINDOWS * self.window) or self.stop(
            self._judged(found)
        )

    def stop(self, reason: str) -> Any:
        super().stop(self.explained(reason))

    def explained(self, reason: str) -> str:
        """Add the constraints that are not met to a reason for stopping.

        Parameters
        ----------
        reason
            One of the built-in reasons. Any other text is left as it is.

        Returns
        -------
        str
            The text that `stop` would give to `stop_reason`.
        """
        return self._bounds.explained(reason, self.phases)

    def admissible(self, phases: Envelope) -> Envelope:
        """Fill the frozen regions with their phases.

        Parameters
        ----------
        phases
            Any phases on the optimizer's mesh.

        Returns
        -------
        Envelope
            The same phases, except in the frozen regions.
        """
        return self._restrictions.imposed(phases)

    def expect_step(self, length: float) -> None:
        """Shorten the next trial step, for a start that is already close to the optimum.

        Parameters
        ----------
        length
            The farthest that a point should move, in the mesh's units.
        """
        self._length = min(length, self._length)

    def switch(self, problem: Problem, phases: Envelope | None = None) -> None:
        """Carry on with a changed problem, as in a continuation. This clears `stop_reason`.

        Parameters
        ----------
        problem
            The Problem to minimize from now on.
        phases
            Other phases on the same mesh to go on from. By default it keeps the present ones.
        """
        self.problem, self.stop_reason = problem, None
        self._recent, self._violations = [], []
        if phases is not None:
            self.phases, self._length, self._search.calm = phases, self._longest / 2, 0.0
            self._forget()
        self.objective = problem.value(self.phases)

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "length": self._length,
            "recent": list(self._recent),
            "violations": list(self._violations),
            "calm": self._search.calm,
            "tolerance": self.tolerance,
            "scales": self._bounds.scales,
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._length, self._search.calm = state["length"], state["calm"]
        self._bounds.restore_scales(state["scales"])
        self.tolerance = state["tolerance"]
        self._recent, self._violations = list(state["recent"]), list(state["violations"])

    def _descend(self, tend: bool = False) -> Envelope | Outcome:
        """Return the next iterate, or why there is none. `tend` looks after the junctions."""
        if not stack_of(self.phases).has_interface:
            return Outcome.NO_INTERFACE
        residuals = self._bounds.residuals(self.phases)
        if outcome := self._settled():
            return outcome
        derivatives = self._derivatives(self.phases)
        free = ~self._restrictions.pinned[: self._grid.owned]
        if not anywhere(self._grid.comm, derivatives[:, free]):
            return Outcome.NO_INTERFACE
        self._learn(derivatives)
        while True:
            direction = self._direction(derivatives, residuals)
            if direction.slope < 0 and (
                move := self._search(
                    self.problem.value, self.phases, self.objective, residuals, direction, tend
                )
            ):
                self._adapt(move)
                self._remember(move.step, derivatives, direction.multipliers)
                return move.phases
            if not self._forget():
                return Outcome.NO_DESCENT

    def _trials(self, restarts: Iterable[Envelope], gain: float, steps: int) -> Envelope | None:
        """Descend from each restart in turn, and return the first iterate that makes the gain."""
        before, violation, goal = None, self._violation(), self.objective - gain
        for restart in restarts:
            before = before or self.state()
            with suppress(SolveError):  # a failed trial leaves the run as it was
                if found := self._trial(restart, goal, violation, steps):
                    return found
        if before:
            self.restore(before)
        return None

    def _trial(
        self, restart: Envelope, goal: float, violation: float, steps: int
    ) -> Envelope | None:
        self.switch(self.problem, self.admissible(restart))
        self.expect_step(self._grid.spacing)
        gaps: list[float] = []
        while len(gaps) < steps and not stalls.hopeless(gaps, self.window):
            if not isinstance(found := self._descend(), Envelope):
                break
            self.phases, self.objective = found, self.problem.value(found)
            if violation > TOLERANCE:  # then any gain is one in meeting the constraints
                gaps.append(self._violation() - violation / 2)
            else:  # and none may come from bending them
                bent = self._violation() > max(violation, LEAST_GAIN)
                gaps.append(max(self.objective - goal, 0 if bent else -np.inf))
            if gaps[-1] < 0:
                return found
        return None

    def _judged(self, outcome: Outcome) -> StopReason:
        """A stall is no minimum if the derivative is wrong. That is tested away from any kink."""
        grid, residuals = self._grid, self._bounds.residuals(self.phases)
        met = residuals - self._bounds.violations(residuals)
        with suppress(SolveError):
            phases = stalls.off_kinks(self.phases)
            derivatives = self._derivatives(phases)
            velocities = self._riesz(derivatives)
            direction = constrained_direction(
                grid, self._bounds, met, derivatives, velocities, grid.spacing, self._longest
            )
            if stalls.contradicted(self.problem, phases, derivatives[0], direction.velocity):
                return StopReason.of(Outcome.STUCK, MISMATCHES[self._derivative])
        return StopReason.of(outcome)

    def _violation(self) -> float:
        return self._bounds.worst(self.phases)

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
        return RieszMap.of(self._metric, self._grid, self._restrictions.pinned)

    def _derivatives(self, phases: Envelope) -> np.ndarray:
        """The derivative of the objective, then those of the constraints' rows."""
        name = "cut_cell_derivative" if self._derivative == "cut-cell" else "distributed_derivative"
        functionals = [self.problem, *(c.functional for c in self._bounds.constraints)]
        own, *others = (getattr(f, name)(phases).dat.data_ro for f in functionals)
        derivatives = np.stack([own, *self._bounds.gradients(others)])
        for mirror in self._restrictions.mirrors:
            derivatives = np.array([mirror.derivative(each) for each in derivatives])
        return derivatives

    def _direction(self, derivatives: np.ndarray, residuals: np.ndarray) -> Direction:
        """Where the Lagrangian presses an interface against a frozen region, it stays at rest."""
        grid, stack, restrictions = self._grid, stack_of(self.phases), self._restrictions
        direction = self._direction_within(derivatives, residuals, None)
        if not restrictions.regions:
            return direction
        slopes = np.tensordot(np.append(1, direction.multipliers), derivatives, 1)
        change = np.einsum("vx,vxk->vk", grid.with_halo(slopes), stack.gradient)
        blocked = restrictions.blocked(stack, np.pad(change, ((0, 0), (1, 0))))
        if not anywhere(grid.comm, blocked & ~restrictions.pinned):
            return direction
        return self._direction_within(derivatives, residuals, ~blocked[: grid.owned, None])

    def _direction_within(
        self, derivatives: np.ndarray, residuals: np.ndarray, free: np.ndarray | None
    ) -> Direction:
        velocities, scaled = self._inverse(derivatives if free is None else free * derivatives)
        for mirror in self._restrictions.mirrors:
            velocities = np.array([mirror.velocity(each) for each in velocities])
        if free is not None:
            velocities = free * velocities
        length = None if scaled else self._length
        return constrained_direction(
            self._grid, self._bounds, residuals, derivatives, velocities, length, self._longest
        )

    def _adapt(self, move: Move) -> None:
        growth = np.clip(0.5 / max(1 - move.ratio, 1e-9), 0.5, 2)
        self._length = min(self._longest, move.length * growth)

    def _settled(self) -> Outcome | None:
        violation = self._violation()
        self._recent = [*self._recent[-self.window :], self.objective]
        self._violations = [*self._violations[-PATIENCE:], violation]
        if violation > TOLERANCE:
            stuck = (
                len(self._violations) > PATIENCE
                and violation > 0.99 * self._violations[0] > TOLERANCE
            )
            return Outcome.INFEASIBLE if stuck else None
        return Outcome.FLAT if self._flat(self.tolerance) else None

    def _flat(self, tolerance: float) -> bool:
        full = len(self._recent) > self.window
        return full and bool(np.ptp(self._recent) <= tolerance * abs(self.objective))
