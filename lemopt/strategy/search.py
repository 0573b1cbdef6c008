"""Looking for a topology that lowers the objective."""

from collections.abc import Iterable
from functools import cached_property
from operator import itemgetter

from lemopt.envelope import Envelope, stack_of
from lemopt.motion.topology import Component, components
from lemopt.optimize.stalls import HOPE, TRIAL, hopeless
from lemopt.strategy import moves
from lemopt.strategy.course import Course

SPECK = 1e-2  # of the domain
UNRESOLVED, UNRESOLVED_COST = (
    3e-3,
    50,
)  # pieces below this share of the domain cost this many others
EARLY_GAIN = 0.05  # of the objective
SWELL = 0.045  # of the domain's size
PAYOFF = 0.1  # the least worthwhile gain, as the cost of this much interface
DESIGN_PAYOFF = 1e-3  # relative, for problems with no noise to judge by


class TopologySearch:
    """Proposals from the present iterate of a course. The first that gains enough is taken."""

    def __init__(self, course: Course) -> None:
        self._course, self._optimizer = course, course.optimizer
        self._phases = course.optimizer.phases
        self._margin = PAYOFF * course.noise or DESIGN_PAYOFF * abs(self._optimizer.objective)
        self._piece_cost = course.piece_cost * course.noise

    def quick(self) -> bool:
        course = self._course
        # The long first steps leave a tangle, which is cheaper to undo than to converge.
        settling = 2 <= course.iteration / self._optimizer.window < 4
        return self._take(
            [self.removal, self.early_birth],
            [self.simplification] * bool(settling and course.noise > 0),
        )

    def thorough(self) -> bool:
        other = self.fresh_birth if self._piece_cost else self.crossing
        return self._take(
            [self.removal, self.birth],
            [self.simplification, other] * bool(self._course.noise > 0) + [self.after_relaxing],
        )

    def _take(self, instant: list, trials: list) -> bool:
        course = self._course
        if not course.nucleation:
            return False
        allowance = course.allowance()
        affordable = course.aside < (
            self._optimizer.trial_budget if course.spent < allowance else allowance
        )
        for propose in instant[:1] if course.index else instant + trials * affordable:
            if found := propose():
                self._optimizer.switch(self._optimizer.problem, found)
                return True
        return False

    @cached_property
    def _pieces(self) -> list[Component]:
        return moves.small_pieces(self._phases)

    @cached_property
    def _present(self) -> float:
        return self._optimizer.objective + self._cost(self._phases)

    def removal(self) -> Envelope | None:
        """The phases without a piece that does not pay for itself."""
        limit = stack_of(self._phases).grid.volume * (SPECK if self._course.index else 1)
        self._removals = self._ranked(
            [moves.without(self._phases, p)] for p in self._pieces if p.volume < limit
        )
        pays = self._removals and self._removals[0][0] < self._present - 1e-9 * abs(self._present)
        return self._removals[0][1] if pays else None

    def early_birth(self) -> Envelope | None:
        margin = self._margin + EARLY_GAIN * abs(self._optimizer.objective)
        return self._birth(margin, margin / 2)

    def birth(self) -> Envelope | None:
        return self._birth(self._margin, 0.0)

    def _birth(self, margin: float, least: float) -> Envelope | None:
        sensitivity = self._optimizer.problem.fraction_derivative(self._phases)
        self._births = self._ranked(moves.nuclei(self._phases, sensitivity, least))
        pays = self._births and self._births[0][0] < self._present - margin
        return self._births[0][1] if pays else None

    def simplification(self) -> Envelope | None:
        """A simpler shape that does better, if pieces have become entangled."""
        if not moves.entangled(self._phases):
            return None
        return self._relaxed(moves.simplified(self._phases), self._margin / 3, 4 * HOPE)

    def crossing(self) -> Envelope | None:
        """Pieces swollen across the interfaces that they have been pushing ahead of them."""
        if not moves.entangled(self._phases, 2 * SWELL):
            return None
        return self._relaxed(moves.simplified(self._phases, SWELL), self._margin / 3, 4 * HOPE)

    def fresh_birth(self) -> Envelope | None:
        """A nucleus beside the simplified pieces, whose bulges may have been standing in for it."""
        simple = self._optimizer.admissible(moves.simplified(self._phases))
        sensitivity = self._optimizer.problem.fraction_derivative(simple)
        best = self._ranked(moves.nuclei(simple, sensitivity, 0.0))[:1]
        return self._relaxed(best[0][1], self._margin, HOPE) if best else None

    def after_relaxing(self) -> Envelope | None:
        """A proposal that pays once the other interfaces have adapted to it."""
        phases = self._phases
        swaps = self._ranked(
            moves.relabelled(phases, p, k)
            for p in self._pieces
            for k in range(len(phases))
            if k != p.phase
        )
        best = sorted(
            [*self._removals[:1], *swaps[:1], *self._births[:2]],
            key=itemgetter(0),
        )
        return next(
            filter(None, (self._relaxed(proposal, self._margin, HOPE) for _, proposal in best)),
            None,
        )

    def _cost(self, phases: Envelope) -> float:
        if not self._piece_cost:
            return 0.0
        stack = stack_of(phases)
        costs = [
            UNRESOLVED_COST if p.volume < UNRESOLVED * stack.grid.volume else 1
            for p in components(stack)
        ]
        return self._piece_cost * (sum(costs) + (stack.volumes > 0).sum())

    def _ranked(self, groups: Iterable[list[Envelope]]) -> list[tuple[float, Envelope]]:
        """The best variant of each proposal, best first."""

        def scored(proposal: Envelope) -> tuple[float, Envelope]:
            proposal = self._optimizer.admissible(proposal)
            return self._optimizer.problem.value(proposal) + self._cost(proposal), proposal

        return sorted(
            (min(map(scored, group), key=itemgetter(0)) for group in groups), key=itemgetter(0)
        )

    def _relaxed(self, proposal: Envelope, margin: float, hope: float) -> Envelope | None:
        trial, gaps = self._course.optimizer_from(proposal.redistanced()), []
        trial.iterations, span = TRIAL * trial.window, (trial.window + 1) // 2
        for step in trial:
            self._course.aside += 1
            gaps.append(step.objective + self._cost(step.phases) - (self._present - margin))
            if gaps[-1] < 0:
                return step.phases
            if hopeless(gaps, span, hope):
                break
        return None
