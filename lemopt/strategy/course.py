"""The state of a run of Multilevel, which its stages read and change."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope
from lemopt.linear.metric import DEFAULT_METRIC, Metric
from lemopt.optimize.descent import Descent
from lemopt.optimize.lbfgs import LBFGS
from lemopt.problems.guidance import Guidance, is_design
from lemopt.problems.sharp import mean_slope, mixing_weight
from lemopt.relaxation.imaging import Image
from lemopt.strategy.judge import Judge
from lemopt.strategy.levels import Level
from lemopt.strategy.limits import soft_limits
from lemopt.strategy.penalties import FIRST_FIRMNESS, RESOLUTION_FIRMNESS, Penalties

# A mesh is done when ten iterations gain less than this share of the cost of an interface as long
# as the domain. A smaller share spends more iterations on fitting noise.
LEAST_PROGRESS = 0.02
PLAIN_TOLERANCE = 1e-6  # relative, for a problem whose guidance gives no such cost
# The weight of the regularizer is lowered once it has fallen below this share. Each change restarts
# the test of convergence, so with a share near 1 no run would end.
WEIGHT_DROP = 0.8
# A mesh that is n times finer than the coarsest gets STEP_BUDGET / n³ steps, within the two limits.
# More steps on a coarse mesh fit its own error, and a finer mesh has only that error to undo.
STEP_BUDGET, FEWEST_STEPS, MOST_STEPS = 240, 6, {2: 150, 3: 100}
MEMORY = 50  # steps that L-BFGS keeps: noisy data determine about so many modes of a shape
# A design's velocity is smooth over this many cells, but at least over this share of the domain's
# size. A smoother one cannot change the members one by one, and a rougher one bends thin members.
SMOOTH_CELLS, LEAST_SMOOTH = 6, 0.04
SLACK = 0.05  # a constraint that is this far from its bound does not shape the design


@dataclass(frozen=True)
class Options:
    """The user's arguments of Multilevel."""

    method: Callable[..., Descent] = LBFGS
    perimeter: float | None = None
    tolerance: float | None = None
    nucleation: bool = True


@dataclass
class Counters:
    steps: int = 0  # taken on the present mesh
    steps_since_review: int = 0
    trial_steps: int = 0  # spent on trying other topologies, in the whole run
    sharp_steps: int = 0  # taken on the fitted mesh; they are the run's last
    steps_since_verdict: int = 0


class Course:
    """One optimizer descends on one of the levels, which are ordered from coarse to fine."""

    index: int  # of the present level
    optimizer: Descent
    penalties: Penalties
    _given_value: float | None  # of the given phases on the present level, once it is needed

    def __init__(self, levels: Sequence[Level], given: Envelope, options: Options) -> None:
        self.levels, self.options = list(levels), options
        self.given = given.transferred(levels[0].mesh)
        self.counters = Counters()
        self.iteration = 0  # of the whole run
        self.anchor: Envelope | None = None  # the phases at which the coarse problem was corrected
        self.image: Image | None = None  # from which the start of a misfit was rounded
        self.other_evaluations = 0  # of problems that no level holds
        self.firmness = FIRST_FIRMNESS  # of the penalty for a least thickness
        self.judge = Judge(levels[0], is_design=False)  # until the guidance is known
        self.enter(0, self.given)

    @property
    def level(self) -> Level:
        return self.levels[self.index]

    @property
    def phases(self) -> Envelope:
        return self.optimizer.phases

    @property
    def grid(self) -> Simplices:
        return Simplices.of(self.level.mesh)

    @property
    def spacing(self) -> float:
        return self.grid.spacing

    @property
    def is_design(self) -> bool:
        return is_design(self.level.functionals, self.penalties.guidance)

    @property
    def judged_by_noise(self) -> bool:
        """Whether the problem's guidance, and not a tolerance, says when to stop."""
        return self.penalties.interface_cost > 0 and self.options.tolerance is None

    @property
    def evaluations(self) -> int:
        on_levels = sum(level.evaluations for level in self.levels)
        return on_levels + self.judge.evaluations + self.other_evaluations

    def enter(self, index: int, phases: Envelope, anchored: bool = False) -> None:
        """Begin on a level, from phases on its mesh. `anchored` corrects its problem for them."""
        self.counters = Counters(trial_steps=self.counters.trial_steps)
        self.set_level(index, phases, anchor=phases if anchored else None)
        self.optimizer = self.optimizer_from(phases)
        next(self.optimizer)
        self._set_tolerance()

    def set_level(self, index: int, phases: Envelope, anchor: Envelope | None) -> None:
        """Make the penalties and the judge for a level. The caller then makes the optimizer."""
        self.index, self.anchor = index, anchor
        level = self._anchored_level(anchor)
        guidance = level.guidance(phases)
        self._replace_level(replace(level, frozen_by_problem=guidance.frozen))
        self.penalties = self.penalties_near(phases, guidance)
        self.other_evaluations += self.judge.evaluations
        self.judge = Judge(self.level, self.is_design)

    def optimizer_from(
        self, phases: Envelope, penalties: Penalties | None = None, sharp: bool = False
    ) -> Descent:
        """A new optimizer for the regularized problem, on this level's mesh or on fitted ones."""
        level = self.judge.smoothed if sharp else self.level
        method = self.options.method
        keywords: dict[str, Any] = {"iterations": 2**62, "frozen": level.all_frozen}
        if level.bounds.constraints:
            keywords["constraints"] = level.bounds.constraints
        if method is LBFGS:
            keywords["memory"] = MEMORY
            if self.is_design and not level.is_geometric:
                reach = max(SMOOTH_CELLS * self.spacing / self.grid.length, LEAST_SMOOTH)
                keywords["metric"] = Metric(min(reach**2, DEFAULT_METRIC.alpha1), 1.0)
        return method((penalties or self.penalties).regularized(level.problem), phases, **keywords)

    def penalties_near(self, phases: Envelope, guidance: Guidance | None = None) -> Penalties:
        level = self.level
        guidance = guidance or level.guidance(phases)
        mixes = is_design(level.functionals, guidance) and not level.is_geometric
        limited = level.thickness.widths or guidance.resolution or level.soft_limits
        slope = 0.0
        if mixes or limited:
            slope = mean_slope(level.problem, phases, self._gain_if_free(phases))
        against_mixing = mixing_weight(self.grid, slope) if mixes else 0.0
        penalties = Penalties.of(guidance, phases, self.options.perimeter, against_mixing)
        if not limited:
            return penalties
        return replace(
            penalties,
            thickness=level.thickness,
            thickness_weight=self.firmness * slope if level.thickness.widths else 0.0,
            resolution_weight=RESOLUTION_FIRMNESS * slope if guidance.resolution else 0.0,
            limits=soft_limits(level, phases, slope),
        )

    def branch(
        self, phases: Envelope, method: Callable[..., Descent] | None = None, anchored: bool = False
    ) -> Course:
        """A separate course on this level alone, for a trial. This one stays as it is."""
        level = self._anchored_level(phases if anchored else None)
        return Course([level], phases, replace(self.options, method=method or self.options.method))

    def adopt(self, branch: Course) -> None:
        """Go on from where an anchored branch has got to."""
        self._replace_level(branch.level)
        self.optimizer, self.penalties = branch.optimizer, branch.penalties
        self.anchor = branch.given
        self.count_steps(branch.optimizer.iteration)

    def count_steps(self, count: int = 1) -> None:
        self.counters.steps += count
        self.counters.steps_since_review += count
        self.counters.steps_since_verdict += count

    def lower_weight(self) -> bool:
        """Follow the estimate of the noise down as the misfit falls. Tell whether it has fallen."""
        present = replace(self.penalties_near(self.phases), limits=self.penalties.limits)
        if not present.interface_cost < WEIGHT_DROP * self.penalties.interface_cost:
            self.penalties = replace(self.penalties, guidance=present.guidance)
            return False
        self.penalties = present
        self.optimizer.switch(present.regularized(self.level.problem))
        self._set_tolerance()
        return True

    def penalize(self, penalties: Penalties) -> None:
        """Go on with other penalties, and keep what the optimizer has learnt."""
        level = self.judge.smoothed if self.counters.sharp_steps else self.level
        self.penalties = penalties
        self.optimizer.switch(penalties.regularized(level.problem))

    def step_budget(self) -> float:
        if len(self.levels) == 1 or not self.judged_by_noise:
            return np.inf
        coarsest = Simplices.of(self.levels[0].mesh)
        budget = round(STEP_BUDGET * (self.spacing / coarsest.spacing) ** 3)
        return min(max(budget, FEWEST_STEPS), MOST_STEPS[coarsest.dim])

    def steps_left(self) -> float:
        return self.step_budget() - self.counters.steps

    def affords_trials(self) -> bool:
        """A descent that has run out of steps gets no more trial steps than its own budget."""
        limit = self.optimizer.trial_budget if self.steps_left() > 0 else self.step_budget()
        return self.counters.trial_steps < limit

    def _anchored_level(self, anchor: Envelope | None) -> Level:
        """This level, with its problem corrected for the mesh's error at `anchor` if it can be."""
        level, finest = self.level, self.levels[-1]
        if anchor is None or level is finest:
            return level
        stand_in = finest.problem.guidance(anchor.transferred(finest.mesh)).stand_in
        problem = stand_in(level.mesh) if stand_in else None
        return level if problem is None else replace(level, problem=problem)

    def _gain_if_free(self, phases: Envelope) -> float:
        """What the phases have gained, but no more than their value; 0 if a constraint binds."""
        level, bounds = self.level, self.level.all_bounds
        if np.any(bounds.equality | (bounds.residuals(phases) > -SLACK)):
            return 0.0
        if self._given_value is None:
            self._given_value = level.problem.value(self.given.transferred(level.mesh))
        value = level.problem.value(phases)
        return min(abs(value), abs(value - self._given_value))

    def _replace_level(self, level: Level) -> None:
        if level.problem is not self.level.problem:
            self.other_evaluations += self.level.problem.evaluations
        self.levels[self.index], self._given_value = level, None

    def _set_tolerance(self) -> None:
        objective, cost = self.optimizer.objective, self.penalties.interface_cost
        if self.options.tolerance is not None:
            self.optimizer.tolerance = self.options.tolerance
        elif cost > 0 and objective:
            self.optimizer.tolerance = LEAST_PROGRESS * cost / abs(objective)
        else:
            self.optimizer.tolerance = PLAIN_TOLERANCE
