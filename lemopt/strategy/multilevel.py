"""The default strategy: coarse to fine, with a perimeter term and changes of topology."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from lemopt.core.coarsening import coarsened
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.optimize.base import Optimizer
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.descent import Descent
from lemopt.optimize.lbfgs import LBFGS
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.problems.base import Problem
from lemopt.problems.measures import Perimeter
from lemopt.strategy.levels import Level
from lemopt.strategy.moves import smoothed
from lemopt.strategy.search import TopologySearch

COARSEST_CELLS = {2: 4_000, 3: 9_000}  # no mesh is coarsened below this
ROUND = 2  # windows of iterations between looks at the weight and the topology
PROGRESS = 0.02  # the least worthwhile gain of ten iterations, as the cost of this much interface
PAYOFF = 0.1  # and that of a change of topology
DESIGN_TOLERANCE = 1e-6  # relative, for problems with no noise to judge by
DESIGN_PAYOFF = 1e-3
WORK = 400  # with noisy data, a mesh n times finer than the coarsest gets this / n³ iterations
FEWEST, MOST = 6, {2: 150, 3: 100}  # but within these limits


class Multilevel(Optimizer):
    """Runs `method` on ever finer meshes, ending on that of `phases`.

    It adds `perimeter` × interface measure to the problem, and stops on a mesh when ten
    iterations gain less than `tolerance`, relative. By default both follow from the noise that
    the problem estimates in its data. With `nucleation`, on the coarsest mesh it inserts, removes
    and relabels pieces where that lowers the objective; not under constraints, though.

    `coarse_meshes` default to coarsenings of the mesh, if the problem can move to them.
    `method` is LBFGS, SteepestDescent or GaussNewton, perhaps through functools.partial.
    """

    _inner: Descent
    _level: int
    _spent: int  # iterations on this level
    _since_review: int
    _noise_scale: float  # the estimated cost of an interface as long as the domain

    def __init__(
        self,
        problem: Problem,
        phases: Envelope,
        *,
        iterations: int = 1000,
        tolerance: float | None = None,
        constraints: Sequence[Constraint] = (),
        frozen: Mapping[int, Any] | None = None,
        perimeter: float | None = None,
        nucleation: bool = True,
        coarse_meshes: Sequence[fd.MeshGeometry] | None = None,
        method: Callable[..., Descent] = LBFGS,
    ) -> None:
        super().__init__(problem, phases, iterations=iterations)
        if perimeter is not None and not perimeter >= 0:
            raise InputError(f"The perimeter weight cannot be negative, but is {perimeter}.")
        self._tolerance, self._perimeter, self._method = tolerance, perimeter, method
        self.constraints = constraints
        self._nucleation = nucleation and not constraints
        self._levels = [Level(phases.mesh, problem, constraints, frozen or {})]
        for mesh in _coarsenings(phases.mesh) if coarse_meshes is None else reversed(coarse_meshes):
            level = self._levels[-1].coarser(mesh, phases)
            if level is None:
                break
            self._levels.insert(0, level)
        self._aside = 0  # iterations spent on trials
        self.perimeter = 0.0
        self._enter(0, phases)
        self.phases = self._inner.phases

    @property
    def evaluations(self) -> int:
        return sum(
            {id(level.problem): level.problem.evaluations for level in self._levels}.values()
        )

    @property
    def penalty(self) -> float:  # type: ignore[override]
        return self.perimeter * Perimeter().value(self.phases)

    @property
    def meshes(self) -> list[fd.MeshGeometry]:
        return [level.mesh for level in self._levels]

    def advance(self) -> Envelope | None:
        while True:
            # Early looks come sooner, before other phases bend to stand in for a missing piece.
            window = self._inner.window
            interval = min(ROUND * window, max(window // 3, self.iteration // 2))
            if self._since_review >= interval and self._review(thorough=False):
                return self._inner.phases
            if self._spent < self._allowance() and next(self._inner, None):
                self._spent, self._since_review = self._spent + 1, self._since_review + 1
                return self._inner.phases
            reason = StopReason.parsed(self._inner.stop_reason or Outcome.POLISHED.value)
            if self._review(thorough=True):
                return self._inner.phases
            if self._inner.stop_reason is None and self._spent < self._allowance():
                continue
            if self._level + 1 == len(self._levels):
                noisy = self._noise_scale > 0 and self._tolerance is None
                if noisy and reason.outcome and reason.outcome.converged:
                    reason = StopReason.of(Outcome.NOISE_REACHED)
                return self.stop(reason)
            self._enter(self._level + 1, self.phases)
            return self._inner.phases

    def stop(self, reason: str) -> Any:
        super().stop(self._inner.explained(reason))

    def state(self) -> dict[str, Any]:
        counters = [self._level, self._spent, self._since_review, self._aside]
        weights = [self.perimeter, self._noise_scale]
        return super().state() | {
            "counters": counters,
            "weights": weights,
            "inner": self._inner.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._level, self._spent, self._since_review, self._aside = state["counters"]
        self.perimeter, self._noise_scale = state["weights"]
        self._inner = self._optimizer(self.phases)
        self._inner.restore(state["inner"])

    def _objective(self, phases: Envelope) -> float:
        return self._inner._objective(phases)

    @property
    def _here(self) -> Level:
        return self._levels[self._level]

    def _total(self) -> Problem:
        plain = self._here.problem
        return plain + self.perimeter * Perimeter() if self.perimeter else plain

    def _optimizer(self, phases: Envelope) -> Descent:
        level = self._here
        extras = {"constraints": level.constraints} if level.constraints else {}
        return self._method(self._total(), phases, iterations=2**62, frozen=level.frozen, **extras)

    def _enter(self, index: int, phases: Envelope) -> None:
        self._level, self._spent, self._since_review = index, 0, 0
        phases = phases.transferred(self._here.mesh)
        if index > 0 and self._noise_scale and not self.constraints:
            phases = smoothed(phases)
        self._set_weight(phases, np.inf)
        self._inner = self._optimizer(phases)
        if index > 0:
            self._inner.expect_step(stack_of(phases).grid.spacing / 4)
        next(self._inner)
        self._set_tolerance(self._inner)

    def _set_weight(self, phases: Envelope, ceiling: float) -> None:
        grid = stack_of(phases).grid
        self.perimeter = min(ceiling, self._here.problem.perimeter_weight(phases))
        self._noise_scale = self.perimeter * grid.length ** (grid.dim - 1)
        if self._perimeter is not None:
            self.perimeter = self._perimeter

    def _set_tolerance(self, optimizer: Descent) -> None:
        noisy = self._noise_scale > 0 and optimizer.objective > 0
        default = PROGRESS * self._noise_scale / optimizer.objective if noisy else DESIGN_TOLERANCE
        optimizer.tolerance = default if self._tolerance is None else self._tolerance

    def _allowance(self) -> float:
        """A coarse mesh must not fit its own error, and a finer one has only that error to undo."""
        if len(self._levels) == 1 or self._noise_scale == 0 or self._tolerance is not None:
            return np.inf
        first, here = (Simplices.of(level.mesh).spacing for level in (self._levels[0], self._here))
        return min(
            MOST[self._here.mesh.geometric_dimension],
            max(FEWEST, round(WORK * (here / first) ** 3)),
        )

    def _review(self, thorough: bool) -> bool:
        """Lower the weight as the misfit falls, then try other topologies. Tell if one is taken."""
        self._since_review, inner = 0, self._inner
        before = self.perimeter, self._noise_scale
        self._set_weight(inner.phases, np.inf if self._perimeter is not None else self.perimeter)
        if self._noise_scale < 0.8 * before[1]:
            inner.switch(self._total())
            self._set_tolerance(inner)
            thorough = False
        else:
            self.perimeter, self._noise_scale = before
        if not self._nucleation:
            return False
        margin = PAYOFF * self._noise_scale or DESIGN_PAYOFF * abs(inner.objective)
        search = TopologySearch(
            inner, self._optimizer, margin, self.problem._piece_cost * self._noise_scale
        )
        found = search.removal(specks_only=self._level > 0)
        if self._level == 0:
            found = found or search.birth(thorough)
            # A trial always beats an iterate that was cut short, so then few more are begun.
            allowance = self._allowance()
            if self._aside < (inner.trial_budget if self._spent < allowance else allowance):
                # The long first steps leave a tangle, which is cheaper to undo than to converge.
                settling = ROUND <= self.iteration / inner.window < 2 * ROUND
                if self._noise_scale and (thorough or settling):
                    found = found or search.simplification()
                if thorough and self._noise_scale:
                    other = search.fresh_birth if self.problem._piece_cost else search.crossing
                    found = found or other()
                if thorough:
                    found = found or search.after_relaxing()
                self._aside += search.spent
        if found is not None:
            inner.switch(inner.problem, found)
        return found is not None


def _coarsenings(mesh: fd.MeshGeometry) -> Iterator[fd.MeshGeometry]:
    dim = mesh.geometric_dimension
    while Simplices.of(mesh).cell_count >= 2**dim * COARSEST_CELLS[dim]:
        mesh = coarsened(mesh)
        if mesh is None:
            return
        yield mesh
