"""Looking for a topology that lowers the objective."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from operator import attrgetter
from typing import NamedTuple

from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError
from lemopt.motion.topology import Component, components
from lemopt.optimize.stalls import HOPE, TRIAL, hopeless, proposed_value
from lemopt.strategy import moves
from lemopt.strategy.course import Course

SPECK = 1e-2  # of the domain: finer meshes question no larger piece
UNRESOLVED, UNRESOLVED_COST = 3e-3, 50  # a piece below this share costs as much as this many
EARLY_GAIN = 0.05  # of the objective: before a stall, a nucleus may only be patching a shape
SWELL = 0.045  # of the domain's size: enough to carry an inclusion across a layer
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
                self._optimizer.switch(self._optimizer.problem, found)
                return True
        return False

    def removal(self) -> Envelope | None:
        """Drop a piece that does not pay for itself."""
        return self._paying(self._removals, 1e-9 * abs(self._present))

    def early_birth(self) -> Envelope | None:
        margin = self._margin + EARLY_GAIN * abs(self._optimizer.objective)
        return self._paying(self._nuclei(self._phases, margin / 2), margin)

    def birth(self) -> Envelope | None:
        return self._paying(self._births, self._margin)

    def simplification(self) -> Envelope | None:
        """A simpler shape, if pieces have become entangled."""
        if not (self._course.noise and moves.entangled(self._phases)):
            return None
        return self._after_trial(moves.simplified(self._phases), self._margin / 3, 4 * HOPE)

    def crossing(self) -> Envelope | None:
        """Pieces swollen across the interfaces that they have been pushing ahead of them."""
        course = self._course
        if not course.noise or course.piece_cost or not moves.entangled(self._phases, 2 * SWELL):
            return None
        return self._after_trial(moves.simplified(self._phases, SWELL), self._margin / 3, 4 * HOPE)

    def fresh_birth(self) -> Envelope | None:
        """A nucleus beside the simplified pieces, whose bulges may have been standing in for it."""
        if not self._course.noise * self._course.piece_cost:
            return None
        best = self._nuclei(self._optimizer.admissible(moves.simplified(self._phases)))[:1]
        return self._after_trial(best[0].phases, self._margin) if best else None

    def adaptation(self) -> Envelope | None:
        """A removal, relabelling or nucleus that pays once the other interfaces have adapted."""
        best = sorted([*self._removals[:1], *self._swaps[:1], *self._births[:2]], key=_SCORE)
        return next(filter(None, (self._after_trial(p.phases, self._margin) for p in best)), None)

    @cached_property
    def _pieces(self) -> list[Component]:
        return moves.small_pieces(self._phases)

    @cached_property
    def _present(self) -> float:
        return self._optimizer.objective + self._cost(self._phases)

    @cached_property
    def _removals(self) -> list[Proposal]:
        limit = stack_of(self._phases).grid.volume * (SPECK if self._course.index else 1)
        return self._ranked(
            [moves.without(self._phases, piece)] for piece in self._pieces if piece.volume < limit
        )

    @cached_property
    def _births(self) -> list[Proposal]:
        return self._nuclei(self._phases)

    @cached_property
    def _swaps(self) -> list[Proposal]:
        return self._ranked(
            moves.relabelled(self._phases, piece, phase)
            for piece in self._pieces
            for phase in range(len(self._phases))
            if phase != piece.phase
        )

    def _nuclei(self, phases: Envelope, least: float = 0.0) -> list[Proposal]:
        sensitivity = self._optimizer.problem.fraction_derivative(phases)
        return self._ranked(moves.nuclei(phases, sensitivity, least))

    def _paying(self, ranked: list[Proposal], margin: float) -> Envelope | None:
        return ranked[0].phases if ranked and ranked[0].score < self._present - margin else None

    def _cost(self, phases: Envelope) -> float:
        if not (price := self._course.piece_cost * self._course.noise):
            return 0.0
        stack = stack_of(phases)
        least = UNRESOLVED * stack.grid.volume
        costs = [UNRESOLVED_COST if piece.volume < least else 1 for piece in components(stack)]
        return price * (sum(costs) + (stack.volumes > 0).sum())

    def _ranked(self, groups: Iterable[list[Envelope]]) -> list[Proposal]:
        """The best variant of each group, best first."""

        def scored(phases: Envelope) -> Proposal:
            phases = self._optimizer.admissible(phases)
            value = proposed_value(self._optimizer.problem, phases)
            return Proposal(value + self._cost(phases), phases)

        return sorted((min(map(scored, group), key=_SCORE) for group in groups), key=_SCORE)

    def _after_trial(self, start: Envelope, margin: float, hope: float = HOPE) -> Envelope | None:
        """Optimize aside, and return the first iterate that gains the margin."""
        trial, gaps = self._course.optimizer_from(start.redistanced()), []
        trial.iterations, span = TRIAL * trial.window, (trial.window + 1) // 2
        with suppress(SolveError):  # the start is ours, so its failure is not the user's
            for step in trial:
                self._course.aside += 1
                gaps.append(step.objective + self._cost(step.phases) - (self._present - margin))
                if gaps[-1] < 0:
                    return step.phases
                if hopeless(gaps, span, hope):
                    break
        return None


_SCORE = attrgetter("score")
