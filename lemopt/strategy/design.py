"""The recipe for a design. Mixed cells are only a fast guide, and its sharp value rules."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from lemopt.envelope import Envelope
from lemopt.errors import SolveError, unheard, warn
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.problems.guidance import Guidance
from lemopt.problems.measures import Perimeter
from lemopt.problems.sharp import mean_slope, mixing_weight
from lemopt.strategy.course import Course
from lemopt.strategy.foam_starts import foam_start
from lemopt.strategy.judge import Judge, Verdict
from lemopt.strategy.levels import Level, within_limits_when_refined
from lemopt.strategy.penalties import Penalties, shifted
from lemopt.strategy.relaxed_starts import finer_level_resolves_more, relaxed_start
from lemopt.strategy.search import Search
from lemopt.strategy.settings import Settings
from lemopt.strategy.start import lacks_a_start, take_best_start
from lemopt.strategy.thickening import is_thin, thickened

ONLY_THE_START = "no design was found that meets the constraints, so the start has been kept"


@dataclass(frozen=True)
class DesignSettings(Settings):
    unresolved: float = 0.25  # a start this much worse than its mixture is sought on a finer mesh
    firmness_when_thick: float = 30  # once a thin start has been thickened
    # A gain is real if it exceeds this share of what the perimeter weight charges for all
    # interfaces, which is the gain of moving them by 0.006 cells.
    real_gain: float = 0.03
    # Steps with no real gain after which a descent ends. The last two apply on fitted meshes: if
    # nothing has been gained there yet, and while a limit is unmet.
    patience: int = 10
    first_sharp_patience: int = 3
    patience_while_unmet: int = 25
    sharp_share: float = 0.25  # of the perimeter weight, which guides the steps on fitted meshes
    shift_interval: int = 3  # steps on fitted meshes between two corrections of the soft limits


class Design(Course):
    name = "design"
    settings: DesignSettings = DesignSettings()
    judge: Judge

    def advance(self) -> StopReason | None:
        if self.counters.sharp_steps:
            return self._step_on_fitted_mesh()
        if self.iteration == 0 and lacks_a_start(self) and take_best_start(self):
            return None
        if self.meet_constraints() or self._thicken():
            return None
        self._judge_if_due()
        if self._is_gaining and self._step_on_mixed_cells():
            return None
        if not self.is_finest:
            self.refine(self._best().phases.transferred(self.levels[self.index + 1].mesh))
            return None
        return self._begin_sharp_steps()

    def new_start(self) -> Envelope:
        """A rounding of the best mixture, on the first mesh that resolves its details."""
        if self.level.is_foam(self.phases) and len(self.phases) > 2:
            return foam_start(self)
        found = relaxed_start(self, self.judge)
        if found.loss > self.settings.unresolved and finer_level_resolves_more(self):
            self.enter(self.index + 1, self.given.transferred(self.levels[self.index + 1].mesh))
            return self.new_start()
        return found.phases

    def result(self, start: Envelope) -> Envelope:
        """The best design, or the start if that is feasible and better and the design works."""
        level, judge = self.level, self.judge
        judge.become_strict(self.penalties)
        best = self._best()
        phases = best.phases
        if judge.is_sharp(phases):
            phases = within_limits_when_refined(level, judge.level(phases), phases)
        start = level.restrictions.imposed(start.transferred(phases.mesh))
        # A broken design is reported as such. The start in its place would hide the cause.
        if level.bounds.worst(start) > TOLERANCE or judge.is_broken(phases):
            return phases
        # The design is not judged again: a second mending could spoil it.
        given = judge.verdict(start, self.penalties)
        return given.phases if given.rank < best.rank else phases

    def concluded(self, reason: StopReason, result: Envelope, start: Envelope) -> StopReason:
        """The last steps may have strayed from the constraints, which the result still meets."""
        level, best, strayed = self.level, self.judge.best, reason.outcome is Outcome.INFEASIBLE
        if self.judged_level(result).all_bounds.unmet(result) or level.thickness.violation(result):
            return reason
        start = level.restrictions.imposed(start.transferred(result.mesh))
        is_start = np.allclose(result.volumes(), start.volumes(), rtol=1e-2)
        only_the_start = strayed if best is None else best.rank[0] > 0 and is_start
        if only_the_start:
            return StopReason.of(Outcome.STUCK, ONLY_THE_START)
        return StopReason.of(Outcome.NOISE_REACHED) if strayed else reason

    # On mixed cells

    @property
    def _is_gaining(self) -> bool:
        return self.judge.idle_steps < self.settings.patience

    def _judge_if_due(self) -> None:
        judge, steps = self.judge, self.counters.steps_since_verdict
        due = judge.best is None or steps >= self.settings.check_interval
        if due and (judge.is_sharp(self.phases) or self.level.least_widths):
            verdict = judge.verdict(self.phases, self.penalties)
            self.counters.steps_since_verdict = 0
            judge.record(verdict, steps, self._real_gain())
            if steps:
                self.press_for_thickness()
                self._shift_limits(self.level)

    def _step_on_mixed_cells(self) -> bool:
        return (self.begin_review() and self._move()) or self.descend() or self._move()

    def _move(self) -> bool:
        search = Search(self)
        return search.take(search.removal, search.birth)

    def _thicken(self) -> bool:
        """Once the start is there, if its members lack much of a least thickness."""
        is_early = self.iteration <= self.settings.approach
        is_due = is_early and self.firmness < self.settings.firmness_when_thick
        if not (is_due and is_thin(self.level.thickness, self.phases)):
            return False
        self.firmness = self.settings.firmness_when_thick
        self.enter(self.index, thickened(self))
        return True

    # On fitted meshes

    def _begin_sharp_steps(self) -> StopReason | None:
        """Go back to the best design, and take a step from it on its fitted mesh."""
        reason = self.why_stalled() if self._is_gaining else StopReason.of(Outcome.NOISE_REACHED)
        failed = self.optimizer.stop_reason and not (reason.outcome and reason.outcome.converged)
        if failed or not self.judge.is_sharp(self.phases):
            return reason
        best = self._best()
        if self._mixing_is_harmless(best):
            return reason
        phases = best.phases
        penalties = self.penalties_near(phases).on_fitted_mesh(self.settings.sharp_share)
        self.judge.become_strict(penalties)
        try:
            with unheard():
                trial = self.new_optimizer(self.judge.smoothed, penalties, phases)
                trial.expect_step(self.grid.spacing / 4)  # a longer one mostly costs a second solve
                trial.tolerance = 0.0  # the judge says when to stop
                next(trial)  # which only evaluates the start
                next(trial, None)
        except Exception as error:  # a problem may fail in any way on a mesh it has never seen
            warn(f"The last steps, with sharp interfaces, were skipped, as a solve failed: {error}")
            return reason
        self.optimizer, self.penalties, self.counters.sharp_steps = trial, penalties, 1
        self.judge.count_from_best()
        return None

    def _mixing_is_harmless(self, best: Verdict) -> bool:
        """Steps on fitted meshes gain less than the error of mixed cells, and cost far more."""
        level, penalties = self.level, self.penalties
        has_sharp_limits = all(rule.functional.is_geometric for rule in level.constraints)
        if has_sharp_limits and self.judge.is_strict and not best.rank[0]:
            with suppress(SolveError):
                mixed = penalties.wanted().regularized(level.problem).value(best.phases)
                error = mixed + penalties.of_pieces(best.phases) - best.value
                # With no error at all, the steps still serve to lower the cost on interfaces.
                return 1e-9 * abs(best.value) < abs(error) < self._real_gain()
        return False

    def _step_on_fitted_mesh(self) -> StopReason | None:
        optimizer, judge, steps = self.optimizer, self.judge, self.counters.sharp_steps
        # The judge fairs a stressed outline. A descent that did not follow it would tune the kinks.
        is_faired = bool(self.penalties.guidance.resolution)
        interval = self.settings.shift_interval if is_faired else 1
        if steps % interval == 0:
            verdict = judge.verdict(self.phases, self.penalties)
            judge.record(verdict, interval, self._real_gain())
            if is_faired:
                self._move_to(verdict.phases)
        if steps % self.settings.check_interval == 0:
            self.press_for_thickness()
        if steps % self.settings.shift_interval == 0:
            self._shift_limits(judge.level(self.phases))
        if judge.idle_steps >= self._sharp_patience():
            return StopReason.of(Outcome.NOISE_REACHED)
        with suppress(SolveError):  # then the best design so far stands
            if next(optimizer, None):
                self.counters.sharp_steps += 1
                return None
        reason = StopReason.parsed(optimizer.stop_reason or "")
        if reason.outcome and reason.outcome.converged:
            return StopReason.of(Outcome.NOISE_REACHED)
        strayed = reason.outcome is Outcome.INFEASIBLE
        return reason if strayed else StopReason.of(Outcome.FIXED_MESH_ONLY)

    def _sharp_patience(self) -> int:
        settings, judge = self.settings, self.judge
        if judge.best is None or judge.best.rank[0]:
            return settings.patience_while_unmet
        if self.options.tolerance is not None or self.level.soft_limits:
            return settings.patience
        has_gained = judge.idle_steps < self.counters.sharp_steps
        return settings.patience if has_gained else settings.first_sharp_patience

    def _move_to(self, phases: Envelope) -> None:
        """Go on from these phases, with the optimizer's memory."""
        optimizer = self.optimizer
        with suppress(SolveError):
            optimizer.problem.value(phases)
            optimizer.phases = phases
            optimizer.switch(optimizer.problem)

    # Judging

    def judged_level(self, phases: Envelope) -> Level:
        return self.judge.level(phases)

    def _best(self) -> Verdict:
        """Of the present phases and those that the judge has seen."""
        present, best = self.judge.verdict(self.phases, self.penalties), self.judge.best
        return best if best is not None and best.rank < present.rank else present

    def _real_gain(self) -> float:
        size, grid = abs(self.optimizer.objective), self.grid
        if self.options.tolerance is not None:
            return self.options.tolerance * size
        lengths = Perimeter().value(self.phases) / grid.length ** (grid.dim - 1)
        cost = self.penalties.interface_cost * lengths
        return max(self.settings.real_gain * cost, self.settings.plain_tolerance * size)

    def _shift_limits(self, level: Level) -> None:
        """Press harder on each soft limit that this level's value misses, and ease the others."""
        if self.penalties.limits:
            with suppress(SolveError):
                limits = shifted(self.penalties.limits, level, self.phases)
                self.penalize(replace(self.penalties, limits=limits))

    # What a design adds to a course

    @property
    def evaluations(self) -> int:
        return super().evaluations + self.judge.evaluations

    @property
    def task(self) -> Level:
        return self.judge.smoothed if self.counters.sharp_steps else self.level

    def set_level(self, index: int, phases: Envelope, anchor: Envelope | None) -> None:
        super().set_level(index, phases, anchor)
        judge = Judge(self.level, sharp=True, mends=self.options.nucleation)
        if "judge" in vars(self):
            self.other_evaluations += self.judge.evaluations
            judge.follow(self.judge)
        self.judge = judge

    def penalties_near(self, phases: Envelope, guidance: Guidance | None = None) -> Penalties:
        """With the weight that keeps a descent from exploiting the error of mixed cells."""
        level = self.level
        if level.is_geometric:
            return super().penalties_near(phases, guidance)
        guidance = guidance or level.guidance(phases)
        slope = mean_slope(level.problem, phases)
        weight = mixing_weight(self.grid, slope)
        penalties = Penalties.of(guidance, phases, self.options.perimeter, weight)
        return self.with_limits(penalties, phases, slope)
