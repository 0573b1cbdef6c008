"""Looking for a topology that lowers the objective."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError
from lemopt.motion.topology import Component
from lemopt.optimize.descent import pace
from lemopt.optimize.offsets import EXACT, lagrangian
from lemopt.optimize.stalls import HOPE, TRIAL, hopeless, proposed_value
from lemopt.problems.measures import Perimeter
from lemopt.problems.pieces import own_nuclei
from lemopt.strategy import moves
from lemopt.strategy.course import Course

SPECK = 1e-2  # of the domain: on finer meshes, where solves are dear, no larger piece is tried
EARLY_GAIN = 0.05  # of the objective: before a stall, a nucleus may only be patching a shape
RAGGED = 0.02  # the share of the interface that smoothing must save
ILLUSION = 20  # times the perimeter's weight: what a filament within single cells seems to gain
REFITS, RIPPLE = 3, 10  # steps after rounding; what ripples seem to gain, over their price
MOST_LOSS = 0.03  # of the objective: smoothing that loses more has cut into real members
PAYOFF = 0.1  # the least worthwhile gain, as the cost of this much interface
DESIGN_PAYOFF = 1e-3  # relative, for problems with no noise to judge by


class Proposal(NamedTuple):
    score: float  # the objective, and the price of the pieces
    phases: Envelope


class TopologySearch:
    """Changes to the present iterate of a course. Each returns phases that pay, or None."""

    def __init__(self, course: Course) -> None:
        self._course, self._optimizer = course, course.optimizer
        self._phases = course.optimizer.phases
        self._margin = PAYOFF * course.noise or DESIGN_PAYOFF * abs(self._optimizer.objective)

    def take(self, *changes: Callable[[], Envelope | None]) -> bool:
        """Go on from the first change that pays, and tell whether there was one."""
        for change in changes if self._course.nucleation else ():
            if found := change():
                self._course.switch(self._optimizer.problem, found)
                return True
        return False

    def removal(self) -> Envelope | None:
        """Drop a piece that does not pay for itself."""
        return self._paying(self._removals, 1e-9 * abs(self._present))

    def birth(self) -> Envelope | None:
        margin = self._margin + EARLY_GAIN * abs(self._optimizer.objective)
        return self._paying(self._nuclei(margin / 2), margin)

    def wants_absent_phase(self) -> bool:
        if self._own_nuclei(False) is not None:  # then births are as good as a new start
            return False
        least = np.where(self._phases.volumes() > 0, np.inf, 0.0)
        return bool(self._paying(self._nuclei(least), self._margin))

    def simplification(self) -> Envelope | None:
        """A simpler shape, if pieces have become entangled."""
        course = self._course
        if not course.noise or course.level.constraints or not moves.entangled(self._phases):
            return None
        return self._after_trial(moves.simplified(self._phases), self._margin / 3, 4 * HOPE)

    def adaptation(self) -> Envelope | None:
        """A removal, relabelling or nucleus that pays once the other interfaces have adapted."""
        # A problem's own nuclei have the right phase, so there only necks remain to be questioned.
        own = self._own_nuclei(True) is not None
        others = self._ranked([cut] for cut in moves.parted(self._phases)) if own else self._swaps
        best = sorted([*self._removals[:1], *others[:1], *self._nuclei(0, True)[:2]], key=_SCORE)
        # If the descent was cut short, any trial would win by its further steps alone.
        handicap = 0.0 if self._optimizer.stop_reason else pace(self._optimizer)
        ends = (self._after_trial(p.phases, self._margin, handicap=handicap) for p in best)
        return next(filter(None, ends), None)

    def rounding(self) -> Envelope | None:
        """Objects without the thin parts and ripples by which they fit the model's own error."""
        course, length = self._course, Perimeter().value(self._phases)
        start = course.level.admissible(moves.rounded(self._phases))
        if length - Perimeter().value(start) < RAGGED * length:
            return None
        try:
            trial = course.optimizer_from(start)
            trial.iterations = REFITS
            end = trial.run()
        except SolveError:  # the start is ours, so its failure is not the user's
            return None
        saved = course.weight * (course.prior.value(self._phases) - course.prior.value(end.phases))
        worthwhile = end.objective - self._optimizer.objective < RIPPLE * saved
        return end.phases if worthwhile and self._fair(end.phases) else None

    def shaving(self) -> Envelope | None:
        """Smoother phases, if what they lose is little for the interface that they save."""
        course, length = self._course, Perimeter().value(self._phases)
        shaved = course.level.admissible(moves.smoothed(self._phases.redistanced()))
        saved = length - Perimeter().value(shaved)
        loss = proposed_value(self._optimizer.problem, shaved) - self._optimizer.objective
        allowed = min(ILLUSION * course.weight * saved, MOST_LOSS * abs(self._optimizer.objective))
        ragged = saved > RAGGED * length and loss < allowed
        return shaved if ragged and self._fair(shaved) else None

    @cached_property
    def _pieces(self) -> list[Component]:
        return moves.small_pieces(self._phases)

    @cached_property
    def _present(self) -> float:
        return self._optimizer.objective + self._course.cost(self._phases)

    @cached_property
    def _removals(self) -> list[Proposal]:
        limit = stack_of(self._phases).grid.volume * (SPECK if self._course.index else 1)
        return self._ranked(
            [moves.without(self._phases, piece)] for piece in self._pieces if piece.volume < limit
        )

    @cached_property
    def _swaps(self) -> list[Proposal]:
        return self._ranked(
            [moves.relabelled(self._phases, piece, phase)]
            for piece in self._pieces
            for phase in range(len(self._phases))
            if phase != piece.phase
        )

    def _own_nuclei(self, adapted: bool) -> Iterable[Envelope] | None:
        level = self._course.level
        return None if level.constraints else own_nuclei(level.problem, self._phases, adapted)

    def _nuclei(self, least: float | np.ndarray = 0.0, adapted: bool = False) -> list[Proposal]:
        phases, level = self._phases, self._course.level
        if (own := self._own_nuclei(adapted)) is not None:
            return self._ranked([nucleus] for nucleus in own)
        try:
            sensitivity = self._optimizer.problem.fraction_derivative(phases)
            sensitivity = lagrangian(sensitivity, phases, level.bounds, level.regions)
        except NoFunctional:  # then nothing tells where a nucleus would pay
            return []
        return self._ranked(moves.nuclei(phases, sensitivity, least))

    def _paying(self, ranked: list[Proposal], margin: float) -> Envelope | None:
        return ranked[0].phases if ranked and ranked[0].score < self._present - margin else None

    def _fair(self, phases: Envelope) -> bool:
        """No gain may come from bending the constraints."""
        bounds = self._course.level.bounds
        return bounds.worst(phases) <= max(bounds.worst(self._phases), 10 * EXACT)

    def _ranked(self, groups: Iterable[list[Envelope]]) -> list[Proposal]:
        """The best variant of each group, best first."""

        def scored(phases: Envelope) -> Proposal:
            phases = self._course.level.admissible(phases)
            value = proposed_value(self._optimizer.problem, phases)
            return Proposal(
                value + self._course.cost(phases) if self._fair(phases) else np.inf, phases
            )

        return sorted((min(map(scored, group), key=_SCORE) for group in groups), key=_SCORE)

    def _after_trial(
        self, start: Envelope, margin: float, hope: float = HOPE, handicap: float = 0.0
    ) -> Envelope | None:
        """Optimize aside. Return the first iterate that gains the margin, and `handicap` a step."""
        trial, gaps = self._course.optimizer_from(start.redistanced()), []
        trial.iterations, span = TRIAL * trial.window, (trial.window + 1) // 2
        with suppress(SolveError):  # the start is ours, so its failure is not the user's
            for step in trial:
                self._course.aside += 1
                goal = self._present - margin - handicap * step.iteration
                gaps.append(step.objective + self._course.cost(step.phases) - goal)
                if gaps[-1] < 0 and self._fair(step.phases):
                    return step.phases
                if hopeless(gaps, span, hope):
                    break
        return None


_SCORE = attrgetter("score")
