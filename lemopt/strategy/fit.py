"""The recipe for a fit to data. The noise of the data says what an interface must gain."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from lemopt.envelope import Envelope
from lemopt.errors import SolveError
from lemopt.optimize.stopping import StopReason
from lemopt.relaxation.imaging import Image, image_of
from lemopt.relaxation.rounding import reread, roundings
from lemopt.strategy import moves
from lemopt.strategy.course import Course
from lemopt.strategy.judge import Judge
from lemopt.strategy.ranking import most_promising
from lemopt.strategy.relaxed_starts import relaxed_start
from lemopt.strategy.search import Search
from lemopt.strategy.settings import Settings
from lemopt.strategy.start import lacks_a_start, take_best_start, winner


@dataclass(frozen=True)
class FitSettings(Settings):
    rereadings: int = 2  # at most, of the start
    unlike: float = 0.25  # of the domain; a start this far from the plainest rounding races it
    correction_windows: int = 4  # between corrections of a coarse mesh's error


class Fit(Course):
    name = "fit"
    settings: FitSettings = FitSettings()
    image: Image | None = None  # from which the start was rounded

    def advance(self) -> StopReason | None:
        if self.iteration == 0 and lacks_a_start(self) and take_best_start(self):
            self._race_with_rereadings()
            return None
        if self.meet_constraints():
            return None
        if self.counters.steps_since_verdict >= self.settings.check_interval:
            self.counters.steps_since_verdict = 0
            self.press_for_thickness()
        if self.begin_review() and self._move_at_once():
            return None
        if self._correct_coarse_problem() or self.descend() or self._move_after_a_trial():
            return None
        if self.is_finest:
            return self.why_stalled()
        finer = self.levels[self.index + 1]
        phases = self.phases.transferred(finer.mesh)
        if self.penalties.interface_cost:
            phases = finer.admissible(moves.smoothed(phases))
        self.refine(phases)
        return None

    def new_start(self) -> Envelope | None:
        """The best rounding of an image of the coefficient, or else of mixtures."""
        level = self.level
        self.image = image_of(level.problem, self.phases, level.restrictions)
        if self.image is None:
            return relaxed_start(self, Judge(level, sharp=False)).phases
        found = roundings(self.image)
        if (best := most_promising(self, found)) is None:
            return None
        if self.image.ladder.between and (plain := self._unless_alike(found[0], best.phases)):
            return winner(self, [best.phases, plain])
        return best.phases

    def _unless_alike(self, plain: Envelope, best: Envelope) -> Envelope | None:
        """A rounding may lead only because a fitted material has taken the place of another."""
        moved = np.abs(plain.volumes() - best.volumes()).max() / self.grid.volume
        rival = most_promising(self, [plain]) if moved > self.settings.unlike else None
        return rival.phases if rival else None

    def _race_with_rereadings(self) -> None:
        """If a phase lies between two others, the same image may have other pieces."""
        if self.image is None or not self.image.ladder.between:
            return
        for _ in range(self.settings.rereadings):
            phases, other = self.phases, reread(self.phases, self.image.ladder)
            is_new = moves.kinds_of_pieces(other) != moves.kinds_of_pieces(phases)
            if not (is_new or moves.entangled(phases)):
                return
            if rival := most_promising(self, [other]):
                self.enter(self.index, winner(self, [phases, rival.phases]), anchored=True)

    def _move_at_once(self) -> bool:
        search = Search(self)
        # The long first steps can entangle pieces, which is cheaper to undo than to converge.
        if self.iteration >= self.settings.review_windows * self.optimizer.window:
            return search.take(search.removal, search.untangling, search.birth)
        return search.take(search.removal, search.birth)

    def _correct_coarse_problem(self) -> bool:
        """Recompute the correction for this mesh's error, and keep it if the objective falls."""
        optimizer, steps = self.optimizer, self.counters.steps
        due = steps > 0 and steps % (self.settings.correction_windows * optimizer.window) == 0
        correctable = self.penalties.guidance.stand_in and not self.is_finest
        if not (due and correctable) or self.steps_left() <= 0 or optimizer.stop_reason:
            return False
        with suppress(SolveError):  # a failed trial leaves the run as it was
            trial = self.branch(self.phases, anchored=True)
            trial.optimizer.expect_step(self.grid.spacing / 2)
            for step in islice(trial.optimizer, optimizer.window):
                if step.objective <= optimizer.objective:
                    self.replace_level(trial.level)
                    self.optimizer, self.penalties = trial.optimizer, trial.penalties
                    self.anchor = trial.given
                    self.count_steps(trial.optimizer.iteration)
                    return True
            self.other_evaluations += trial.evaluations
        return False

    def _move_after_a_trial(self) -> bool:
        search = Search(self)
        return search.take(
            search.removal, search.untangling, search.adaptation, search.large_removal
        )
