"""Looking for a topology that lowers the objective."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np

from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError
from lemopt.optimize.offsets import EXACT, lagrangian
from lemopt.optimize.stalls import HOPE, TRIAL_WINDOWS, hopeless
from lemopt.strategy import moves
from lemopt.strategy.course import Course
from lemopt.strategy.ranking import Proposal, ranked


class Search:
    """Moves from the present iterate of a course. Each returns phases that gain, or None."""

    def __init__(self, course: Course) -> None:
        self._course, self._optimizer, self._phases = course, course.optimizer, course.phases
        self._settings = course.settings
        self._margin = self._settings.least_gain * course.penalties.interface_cost
        if not self._margin:
            self._margin = self._settings.least_relative_gain * abs(self._optimizer.objective)

    def take(self, *changes: Callable[[], Envelope | None]) -> bool:
        """Go on from the first change that gains, and tell whether there was one."""
        if not self._course.options.nucleation or self._course.level.is_large_foam(self._phases):
            return False
        for change in changes:
            if found := change():
                self._course.go_on_from(found)
                return True
        return False

    def removal(self) -> Envelope | None:
        """Remove a piece that gains less than it costs."""
        return self._gaining(self._removals, 1e-9 * abs(self._present_score))

    def large_removal(self) -> Envelope | None:
        """Give a large piece to the background, if that gains after a trial."""
        if self._course.index > 0:
            return None
        proposals = self._ranked(moves.without_a_large_piece(self._phases))
        return self._after_trial(proposals[0].phases, self._margin) if proposals else None

    def birth(self) -> Envelope | None:
        """Insert a piece that gains at once, on the coarsest mesh."""
        if self._course.index > 0:
            return None
        return self._gaining(self._nuclei(self._margin / 2), self._margin)

    def wants_absent_phase(self) -> bool:
        if self._problems_nuclei is not None:  # then births are as good as a new start
            return False
        least = np.where(self._phases.volumes() > 0, np.inf, 0.0)
        return bool(self._gaining(self._nuclei(least), self._margin))

    def untangling(self) -> Envelope | None:
        """Simpler shapes for pieces that cling to each other, unless the problem has moves."""
        course = self._course
        if not course.penalties.interface_cost or course.level.constraints:
            return None
        if course.penalties.guidance.moves or not course.affords_trials():
            return None
        if not moves.entangled(self._phases):
            return None
        return self._after_trial(moves.simplified(self._phases), self._margin / 3, 4 * HOPE)

    def adaptation(self) -> Envelope | None:
        """A removal, a nucleus or one of the problem's own moves that gains after a trial."""
        if not self._course.affords_trials():
            return None
        proposals = self._removals[:1] + self._nuclei(0, adapted=True)[:2]
        if own_moves := self._course.penalties.guidance.moves:
            proposals += self._ranked(own_moves(self._phases))
        for proposal in sorted(proposals, key=lambda proposal: proposal.rank):
            if end := self._after_trial(proposal.phases, self._margin):
                return end
        return None

    @cached_property
    def _present_score(self) -> float:
        return self._optimizer.objective + self._course.penalties.of_pieces(self._phases)

    @cached_property
    def _violation(self) -> float:
        """No gain may come from missing the constraints by more than the present phases do."""
        return max(self._course.level.bounds.worst(self._phases), 10 * EXACT)

    @cached_property
    def _removals(self) -> list[Proposal]:
        limit = stack_of(self._phases).grid.volume * (
            self._settings.speck if self._course.index else 1
        )
        pieces = [piece for piece in moves.small_pieces(self._phases) if piece.volume < limit]
        return self._ranked(moves.without(self._phases, piece) for piece in pieces)

    @cached_property
    def _problems_nuclei(self) -> Callable[[bool], Iterable[Envelope]] | None:
        """A problem knows nothing of the constraints, so with any its own nuclei are not used."""
        level = self._course.level
        if level.constraints or self._course.penalties.guidance.nuclei is None:
            return None
        return level.problem.guidance(self._phases).nuclei

    def _nuclei(self, least: float | np.ndarray, adapted: bool = False) -> list[Proposal]:
        phases, level = self._phases, self._course.level
        if self._problems_nuclei is not None:
            return self._ranked(self._problems_nuclei(adapted))
        try:
            sensitivity = self._optimizer.problem.fraction_derivative(phases)
            sensitivity = lagrangian(sensitivity, phases, level.bounds, level.restrictions)
        except NoFunctional:  # then nothing tells where a nucleus would gain
            return []
        restrictions = level.restrictions
        free = 1 - restrictions.fractions(len(phases)).sum(axis=1, keepdims=True)
        found = moves.nuclei(phases, free * sensitivity, least, restrictions.dictated)
        sites = map(self._ranked, found)
        return sorted((sizes[0] for sizes in sites if sizes), key=lambda best: best.rank)

    def _gaining(self, proposals: list[Proposal], margin: float) -> Envelope | None:
        if proposals and proposals[0].rank < (False, self._present_score - margin):
            return proposals[0].phases
        return None

    def _is_feasible(self, phases: Envelope) -> bool:
        return self._course.level.bounds.worst(phases) <= self._violation

    def _ranked(self, candidates: Iterable[Envelope]) -> list[Proposal]:
        return ranked(self._course, candidates, self._violation)

    def _after_trial(self, start: Envelope, margin: float, hope: float = HOPE) -> Envelope | None:
        """Optimize aside, and return the first iterate that gains the margin."""
        course, goal, gaps = self._course, self._present_score - margin, []
        trial = course.optimizer_from(start.redistanced())
        trial.iterations, span = TRIAL_WINDOWS * trial.window, (trial.window + 1) // 2
        with suppress(SolveError):  # a failed trial leaves the run as it was
            for step in trial:
                course.counters.trial_steps += 1
                of_pieces = course.penalties.of_pieces(step.phases, self._phases)
                gaps.append(step.objective + of_pieces - goal)
                if gaps[-1] < 0 and self._is_feasible(step.phases):
                    return step.phases
                if hopeless(gaps, span, hope):
                    break
        return None
