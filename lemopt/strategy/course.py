"""What both recipes share: the state of a run, and its steps on one mesh after another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.descent import Descent
from lemopt.optimize.lbfgs import LBFGS
from lemopt.optimize.stalls import proposed_value
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.problems.guidance import Guidance
from lemopt.problems.sharp import mean_slope
from lemopt.strategy.levels import Level
from lemopt.strategy.penalties import Penalties, soft_limits
from lemopt.strategy.settings import Settings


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
    """One optimizer descends on one of the levels, which are ordered from coarse to fine.

    A recipe is a subclass with a name, its settings, `advance` and `new_start`.
    """

    name: ClassVar[str]
    settings: Settings
    index: int  # of the present level
    optimizer: Descent
    penalties: Penalties

    def __init__(self, levels: Sequence[Level], given: Envelope, options: Options) -> None:
        self.levels, self.options = list(levels), options
        self.given = given.transferred(levels[0].mesh)
        self.counters = Counters()
        self.iteration = 0  # of the whole run
        self.anchor: Envelope | None = None  # the phases at which the coarse problem was corrected
        self.other_evaluations = 0  # of problems that no level holds
        self.firmness = self.settings.first_firmness
        self.enter(0, self.given)

    # What a recipe defines

    def advance(self) -> StopReason | None:
        """Make one iteration, or return why the run ends."""
        raise NotImplementedError

    def new_start(self) -> Envelope | None:
        """Phases to begin with. It may move on to a finer level."""
        raise NotImplementedError

    def result(self, start: Envelope) -> Envelope:
        """The phases that the run gives if it ends now. `start` are the user's."""
        return self.phases

    def concluded(self, reason: StopReason, result: Envelope, start: Envelope) -> StopReason:
        """The reason for stopping, once the result is known."""
        return reason

    def judged_level(self, phases: Envelope) -> Level:
        """The task whose constraints the result must meet."""
        return self.level

    # The state

    @property
    def level(self) -> Level:
        return self.levels[self.index]

    @property
    def task(self) -> Level:
        """The level as the present steps follow it."""
        return self.level

    @property
    def is_finest(self) -> bool:
        return self.index + 1 == len(self.levels)

    @property
    def phases(self) -> Envelope:
        return self.optimizer.phases

    @property
    def grid(self) -> Simplices:
        return Simplices.of(self.level.mesh)

    @property
    def evaluations(self) -> int:
        return sum(level.evaluations for level in self.levels) + self.other_evaluations

    def enter(self, index: int, phases: Envelope, anchored: bool = False) -> None:
        """Begin on a level, from phases on its mesh. `anchored` corrects its problem for them."""
        self.counters = Counters(trial_steps=self.counters.trial_steps)
        self.set_level(index, phases, anchor=phases if anchored else None)
        self.optimizer = self.optimizer_from(phases)
        next(self.optimizer)
        self._set_tolerance()

    def set_level(self, index: int, phases: Envelope, anchor: Envelope | None) -> None:
        """Make the penalties for a level. The caller then makes the optimizer."""
        self.index, self.anchor = index, anchor
        level = self._anchored_level(anchor)
        guidance = level.guidance(phases)
        self.replace_level(replace(level, frozen_by_problem=guidance.frozen))
        self.penalties = self.penalties_near(phases, guidance)

    def replace_level(self, level: Level) -> None:
        if level.problem is not self.level.problem:
            self.other_evaluations += self.level.problem.evaluations
        self.levels[self.index] = level

    def branch(
        self, phases: Envelope, method: Callable[..., Descent] | None = None, anchored: bool = False
    ) -> Self:
        """A separate course on this level alone, for a trial. This one stays as it is."""
        level = self._anchored_level(phases if anchored else None)
        options = replace(self.options, method=method or self.options.method)
        return type(self)([level], phases, options)

    def optimizer_from(self, phases: Envelope) -> Descent:
        """A new optimizer for this level's problem with the present penalties."""
        return self.new_optimizer(self.task, self.penalties, phases)

    def new_optimizer(self, level: Level, penalties: Penalties, phases: Envelope) -> Descent:
        keywords: dict[str, Any] = {"iterations": 2**62, "frozen": level.restrictions}
        if level.bounds.constraints:
            keywords["constraints"] = level.bounds.constraints
        if self.options.method is LBFGS:
            keywords["memory"] = self.settings.memory
        return self.options.method(penalties.regularized(level.problem), phases, **keywords)

    # The parts of an iteration. Those that return a bool tell whether they have made an iterate.

    def meet_constraints(self) -> bool:
        """Come within the constraints in the first few iterations, by a step and an offset each."""
        left = self.settings.approach - self.iteration
        if left < 1 or self.level.bounds.worst(self.phases) <= TOLERANCE:
            return False
        stepped = self.descend()
        nearer = self.level.admissible(self.phases, 1 / left)
        if nearer is self.phases or proposed_value(self.optimizer.problem, nearer) == np.inf:
            return stepped
        self.go_on_from(nearer)
        return True

    def descend(self) -> bool:
        """Take a step, unless the optimizer has stalled or this mesh has used its budget."""
        if self.steps_left() <= 0:
            return False
        if next(self.optimizer, None):
            self.count_steps()
            return True
        # A stall counts only under the weights that the present phases call for.
        return (self.lower_weight() or self.press_for_thickness()) and self.descend()

    def begin_review(self) -> bool:
        """If a search for moves is due, lower the weight for it, and return True."""
        window = self.optimizer.window
        # The first ones come sooner, before other phases deform to imitate a missing piece.
        interval = min(self.settings.review_windows * window, max(window // 3, self.iteration // 2))
        if self.counters.steps_since_review < interval:
            return False
        self.counters.steps_since_review = 0
        self.lower_weight()
        return True

    def refine(self, phases: Envelope) -> None:
        """Go on from these phases, which lie on the next finer mesh."""
        anchored = self.anchor is not None or self.penalties.guidance.stand_in is not None
        self.enter(self.index + 1, phases, anchored)
        self.optimizer.expect_step(self.grid.spacing / 4)

    def why_stalled(self) -> StopReason:
        """Why `descend` takes no more steps."""
        reason = StopReason.parsed(self.optimizer.stop_reason or StopReason.of(Outcome.POLISHED))
        if reason.outcome and reason.outcome.converged and self._stops_by_cost:
            return StopReason.of(Outcome.NOISE_REACHED)
        return reason

    def go_on_from(self, phases: Envelope) -> None:
        self.optimizer.switch(self.optimizer.problem, phases)

    # Budgets

    def count_steps(self, count: int = 1) -> None:
        self.counters.steps += count
        self.counters.steps_since_review += count
        self.counters.steps_since_verdict += count

    def steps_left(self) -> float:
        return self._step_budget() - self.counters.steps

    def affords_trials(self) -> bool:
        """Only on the coarsest mesh. A descent that is out of steps gets no more than it had."""
        limit = self.optimizer.trial_budget if self.steps_left() > 0 else self._step_budget()
        return self.index == 0 and self.counters.trial_steps < limit

    # Penalties

    def penalties_near(self, phases: Envelope, guidance: Guidance | None = None) -> Penalties:
        guidance = guidance or self.level.guidance(phases)
        penalties = Penalties.of(guidance, phases, self.options.perimeter)
        if self.level.least_widths or guidance.resolution or self.level.soft_limits:
            return self.with_limits(penalties, phases, mean_slope(self.level.problem, phases))
        return penalties

    def with_limits(self, penalties: Penalties, phases: Envelope, slope: float) -> Penalties:
        """Add those for thicknesses and soft limits, in proportion to the objective's slope."""
        level, resolution = self.level, penalties.guidance.resolution
        return replace(
            penalties,
            thickness=level.thickness,
            thickness_weight=self.firmness * slope if level.least_widths else 0.0,
            resolution_weight=self.settings.resolution_firmness * slope if resolution else 0.0,
            limits=soft_limits(level, phases, slope),
        )

    def lower_weight(self) -> bool:
        """Let the cost of interfaces follow its estimate down. Tell whether it has fallen."""
        present = replace(self.penalties_near(self.phases), limits=self.penalties.limits)
        if not present.interface_cost < self.settings.weight_drop * self.penalties.interface_cost:
            self.penalties = replace(self.penalties, guidance=present.guidance)
            return False
        self.penalize(present)
        self._set_tolerance()
        return True

    def press_for_thickness(self) -> bool:
        """Raise the penalty for a least thickness if the phases miss it. Tell whether it rose."""
        settings, thickness = self.settings, self.level.thickness
        if self.firmness >= settings.most_firmness or not thickness.violation(self.phases):
            return False
        self.firmness *= settings.firmer
        weight = settings.firmer * self.penalties.thickness_weight
        self.penalize(replace(self.penalties, thickness_weight=weight))
        return True

    def penalize(self, penalties: Penalties) -> None:
        """Go on with other penalties, and keep what the optimizer has learnt."""
        self.penalties = penalties
        self.optimizer.switch(penalties.regularized(self.task.problem))

    @property
    def _stops_by_cost(self) -> bool:
        """Whether the cost of interfaces, and not a tolerance, says when to stop."""
        return self.penalties.interface_cost > 0 and self.options.tolerance is None

    def _step_budget(self) -> float:
        if len(self.levels) == 1 or not self._stops_by_cost:
            return np.inf
        settings, coarsest = self.settings, Simplices.of(self.levels[0].mesh)
        budget = round(settings.step_budget * (self.grid.spacing / coarsest.spacing) ** 3)
        return min(max(budget, settings.fewest_steps), settings.most_steps[coarsest.dim - 2])

    def _anchored_level(self, anchor: Envelope | None) -> Level:
        """This level, with its problem corrected for the mesh's error at `anchor` if it can be."""
        level, finest = self.level, self.levels[-1]
        if anchor is None or level is finest:
            return level
        stand_in = finest.problem.guidance(anchor.transferred(finest.mesh)).stand_in
        problem = stand_in(level.mesh) if stand_in else None
        return level if problem is None else replace(level, problem=problem)

    def _set_tolerance(self) -> None:
        objective, cost = self.optimizer.objective, self.penalties.interface_cost
        if self.options.tolerance is not None:
            self.optimizer.tolerance = self.options.tolerance
        elif cost > 0 and objective:
            self.optimizer.tolerance = self.settings.least_progress * cost / abs(objective)
        else:
            self.optimizer.tolerance = self.settings.plain_tolerance
