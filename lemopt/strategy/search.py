"""Looking for a topology that lowers the objective."""

from collections.abc import Callable, Iterable
from operator import itemgetter

from lemopt.envelope import Envelope, stack_of
from lemopt.motion.topology import components
from lemopt.optimize.descent import Descent
from lemopt.strategy import moves

SPECK = 1e-2  # of the domain
UNRESOLVED, UNRESOLVED_COST = (
    3e-3,
    50,
)  # pieces below this share of the domain cost this many others
EARLY_GAIN = 0.05  # of the objective
SWELL = 0.045  # of the domain's size
TRIAL = 8  # windows of iterations that a proposal gets at most
HOPE = 5.0  # it is dropped when its present rate would need more half windows than this


class TopologySearch:
    """Proposals from the present iterate of `optimizer`, each of which must gain `margin`.

    Every piece also costs `piece_cost`, and a phase as much again for being there at all.
    `aside` makes an optimizer of the same kind for trials, whose iterations `spent` counts.
    """

    def __init__(
        self,
        optimizer: Descent,
        aside: Callable[[Envelope], Descent],
        margin: float,
        piece_cost: float,
    ) -> None:
        self._optimizer, self._aside = optimizer, aside
        self._margin, self._piece_cost = margin, piece_cost
        self._phases, self.spent = optimizer.phases, 0
        self._pieces = moves.small_pieces(self._phases)
        self._present = optimizer.objective + self._cost(self._phases)
        self._removals: list[tuple[float, Envelope]] = []
        self._births: list[tuple[float, Envelope]] = []

    def removal(self, specks_only: bool) -> Envelope | None:
        """The phases without a piece that does not pay for itself."""
        limit = stack_of(self._phases).grid.volume * (SPECK if specks_only else 1)
        self._removals = self._ranked(
            [moves.without(self._phases, p)] for p in self._pieces if p.volume < limit
        )
        pays = self._removals and self._removals[0][0] < self._present - 1e-9 * abs(self._present)
        return self._removals[0][1] if pays else None

    def birth(self, thorough: bool) -> Envelope | None:
        """The phases with a nucleus that pays at once."""
        sensitivity = self._optimizer.problem.fraction_derivative(self._phases)
        # Before convergence nearly any nucleus gains a little, by standing in for a misplaced
        # piece.
        margin = self._margin + (0 if thorough else EARLY_GAIN * abs(self._optimizer.objective))
        least = 0.0 if thorough else margin / 2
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
        trial, gaps = self._aside(proposal.redistanced()), []
        trial.iterations, span = TRIAL * trial.window, (trial.window + 1) // 2
        for step in trial:
            self.spent += 1
            gaps.append(step.objective + self._cost(step.phases) - (self._present - margin))
            if gaps[-1] < 0:
                return step.phases
            if len(gaps) > span and gaps[-1] > hope * (gaps[-1 - span] - gaps[-1]):
                break
        return None
