"""Where a run has got to: its mesh, its optimizer there, and what an interface costs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError
from lemopt.motion.topology import components
from lemopt.optimize.descent import Descent
from lemopt.optimize.lbfgs import LBFGS
from lemopt.problems.base import Problem
from lemopt.problems.guidance import Guidance
from lemopt.problems.measures import Perimeter
from lemopt.problems.pieces import shape_prior, surcharges
from lemopt.problems.sharp import sharp_twin
from lemopt.strategy.levels import Level

PROGRESS = 0.02  # the least worthwhile gain of ten iterations, as the cost of this much interface
DESIGN_TOLERANCE = 1e-6  # relative, for problems with no noise to judge by
SETTLED = 0.8  # a weight that has not fallen below this share stays, or no run would converge
WORK = 240  # with noisy data, a mesh n times finer than the coarsest gets this / n³ iterations
FEWEST, MOST = 6, {2: 150, 3: 100}  # but within these limits
MEMORY = 50  # steps that L-BFGS keeps: noisy data determine about so many modes of a shape


class Course:
    """What the stages share. `perimeter` and `tolerance` are the user's, or None."""

    optimizer: Descent
    index: int  # of the level
    spent: int  # iterations on this level
    since_review: int
    weight: float  # of the perimeter
    noise: float  # the problem's own price of an interface as long as the domain
    guidance: Guidance  # as the problem last gave it

    def __init__(
        self,
        levels: Sequence[Level],
        given: Envelope,
        method: Callable[..., Descent],
        perimeter: float | None,
        tolerance: float | None,
        nucleation: bool,
    ) -> None:
        self.levels, self.nucleation = list(levels), nucleation
        self.anchor: Envelope | None = None  # where the stand-in is exact, if not at the start
        self._retired = 0  # evaluations of stand-ins that have been replaced
        self._method, self._perimeter, self._tolerance = method, perimeter, tolerance
        self.iteration = 0
        self.finished = False  # then pieces may still be removed, but no step is taken
        self.sharp = False  # whether the last steps, on the fitted mesh, have begun
        self.aside = 0  # iterations spent on trials
        self.given = given.transferred(levels[0].mesh)
        self.enter(0, self.given)

    @property
    def level(self) -> Level:
        return self.levels[self.index]

    @property
    def prior(self) -> Problem:
        """What `weight` multiplies. The user's own weight is that of the plain perimeter."""
        return shape_prior(self.level.problem) if self._perimeter is None else Perimeter()

    @property
    def judged_by_noise(self) -> bool:
        return self.noise > 0 and self._tolerance is None

    @property
    def evaluations(self) -> int:
        problems = {id(level.problem): level.problem for level in self.levels}
        return self._retired + sum(problem.evaluations for problem in problems.values())

    def enter(self, index: int, phases: Envelope, anchored: bool = False) -> None:
        """Begin on a level, with phases on its mesh. `anchored` renews its stand-in there."""
        self.index, self.spent, self.since_review = index, 0, 0
        self._settle_level(phases, phases if anchored else None)
        self.weight, self.noise = self._prices(phases)
        self.optimizer = self.optimizer_from(phases)
        next(self.optimizer)
        self._set_tolerance()

    def optimizer_from(self, phases: Envelope) -> Descent:
        level = self.level
        extras: dict[str, Any] = {"constraints": level.constraints} if level.constraints else {}
        if self._method is LBFGS:
            extras["memory"] = MEMORY
        return self._method(
            self._total(), phases, iterations=2**62, frozen=level.all_frozen, **extras
        )

    def renew_stand_in(self) -> bool:
        """Make it exact at the present phases, if a few steps then get below the old objective."""

        def renewed() -> bool:
            goal, counters = self.optimizer.objective, (self.spent, self.since_review)
            self.enter(self.index, self.optimizer.phases, anchored=True)
            self.spent, self.since_review = counters
            self.optimizer.expect_step(Simplices.of(self.level.mesh).spacing / 2)
            for step in islice(self.optimizer, self.optimizer.window):
                self.spent, self.since_review = self.spent + 1, self.since_review + 1
                if step.objective <= goal:
                    return True
            return False

        return self._attempt(renewed)

    def sharpen(self) -> bool:
        """Take a first step on the fitted mesh, where combs gain nothing and need no price."""

        def stepped() -> bool:
            mixed = self.optimizer
            self.sharp, self.finished, self.spent = True, True, 1
            self.weight = self._perimeter or 0.0
            self.optimizer = self.optimizer_from(mixed.phases)
            self.optimizer.expect_step(Simplices.of(self.level.mesh).spacing / 2)
            self.optimizer.tolerance = mixed.tolerance
            return bool(next(self.optimizer) and next(self.optimizer, None))

        return self._attempt(stepped)

    def switch(self, problem: Problem, phases: Envelope | None = None) -> None:
        """Change the objective or the topology. On the coarsest mesh, that gets steps to settle."""
        self.optimizer.switch(problem, phases)
        if not self.index:
            self.spent = int(min(self.spent, max(self.allowance() - self.optimizer.window, 0)))

    def lower_weight(self) -> bool:
        """Follow the noise's estimate down as the misfit falls. Tell whether it has."""
        weight, noise = self._prices(self.optimizer.phases)
        if not noise < SETTLED * self.noise:
            return False
        self.weight, self.noise = weight, noise
        self.switch(self._total())
        self._set_tolerance()
        return True

    def allowance(self) -> float:
        """A coarse mesh must not fit its own error, and a finer one has only that error to undo."""
        if self.finished:
            return 0
        if len(self.levels) == 1 or not self.judged_by_noise:
            return np.inf
        first, here = (Simplices.of(level.mesh) for level in (self.levels[0], self.level))
        return min(MOST[here.dim], max(FEWEST, round(WORK * (here.spacing / first.spacing) ** 3)))

    def cost(self, phases: Envelope) -> float:
        """The price of the pieces, and of each phase that occurs."""
        if not (price := self.guidance.piece_cost * self.noise):
            return 0.0
        stack = stack_of(phases)
        pieces = components(stack)
        extra = surcharges(self.level.problem, np.array([p.volume for p in pieces if p.phase]))
        return price * (len(pieces) + np.count_nonzero(stack.volumes) + extra)

    def branch(self, phases: Envelope, method: Callable[..., Descent] | None = None) -> Course:
        """A course aside, on this level alone."""
        settings = self._perimeter, self._tolerance, self.nucleation
        return Course([self.level], phases, method or self._method, *settings)

    def affords_trials(self) -> bool:
        allowance = self.allowance()
        return self.aside < (self.optimizer.trial_budget if self.spent < allowance else allowance)

    def state(self) -> dict[str, Any]:
        return {
            "counters": [self.index, self.spent, self.since_review, self.aside],
            "weights": [self.weight, self.noise],
            "finished": self.finished,
            "sharp": self.sharp,
            "anchor": self.anchor,
            "inner": self.optimizer.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        _, self.spent, self.since_review, self.aside = state["counters"]
        # Which coarser meshes a problem can move to may have changed since the state was stored.
        self.index = [level.mesh for level in self.levels].index(state["phases"].mesh)
        self._settle_level(state["phases"], state.get("anchor"))
        self.weight, self.noise = state["weights"]
        self.finished = state.get("finished", False)
        self.sharp = state.get("sharp", False)
        self.optimizer = self.optimizer_from(state["phases"])
        self.optimizer.restore(state["inner"])

    def _attempt(self, change: Callable[[], bool]) -> bool:
        """Undo a change that fails. It is ours, so its failure is not the user's."""
        before = vars(self) | {"levels": list(self.levels)}
        with suppress(SolveError):
            if change():
                return True
        evaluations = self.evaluations
        vars(self).update(before)
        self._retired += evaluations - self.evaluations
        return False

    def _settle_level(self, phases: Envelope, anchor: Envelope | None) -> None:
        level, finest, self.anchor = self.level, self.levels[-1], anchor
        if anchor and level is not finest:
            stand_in = finest.problem.guidance(anchor.transferred(finest.mesh)).stand_in
            if stand_in and (problem := stand_in(level.mesh)):
                self._retired += level.problem.evaluations
                level = replace(level, problem=problem)
        self.levels[self.index] = level.guided(phases)

    def _total(self) -> Problem:
        plain = (self.sharp and sharp_twin(self.level.problem)) or self.level.problem
        return plain + self.weight * self.prior if self.weight else plain

    def _prices(self, phases: Envelope) -> tuple[float, float]:
        grid, guidance = stack_of(phases).grid, self.level.problem.guidance(phases)
        self.guidance = guidance
        weight = guidance.perimeter_weight if self._perimeter is None else self._perimeter
        return weight, guidance.perimeter_weight * grid.length ** (grid.dim - 1)

    def _set_tolerance(self) -> None:
        objective = self.optimizer.objective
        noisy = self.noise > 0 and objective > 0
        default = PROGRESS * self.noise / objective if noisy else DESIGN_TOLERANCE
        self.optimizer.tolerance = default if self._tolerance is None else self._tolerance
