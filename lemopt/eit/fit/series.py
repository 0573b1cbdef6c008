"""A time series of recordings, as an optimizer whose every iteration is a frame."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lemopt import Optimizer
from lemopt.eit.fit.misfit import ElectrodeFit, assessment_of, continued, frame_of, mere_layers
from lemopt.envelope import Envelope
from lemopt.errors import InputError, SolveError, unheard, warn
from lemopt.extending import Outcome, StopReason, followed, score

# Multiples of the best frame's score, which varies with the noise. Tracking stops below the first,
# and above the second the frame is searched afresh. Lower values are safer and slower.
USUAL, SURPRISING = 1.2, 2.0
PLAIN = 3.0  # layers that leave up to this many times the usual misfit need no descent
SOUND = (
    0.1  # a score that is a larger share of the change is mostly noise, and does not grow with it
)
FLAWS = {
    "unusable": "The readings could not be used, and are left out,",
    "few": "Too few readings are left to place the objects",
    "poor": "The fit is poor",
    "smooth": "The smooth image explains clearly more than the objects do",
    "specks": "Many of the objects are tiny",
    "layer": "The drift could stand for a layer at the wall",
    "front": "The drift could stand for a front above or below the electrodes",
    "vacated": "An object of the reference has moved, changed or gone",
    "ghost": "An object may be only the absence of one that the reference had",
    "unfinished": "The fit did not converge within its iterations or constraints",
}


class Series(Optimizer):
    """Each frame starts from the last. If it then fits clearly worse, it is also found afresh.

    `search(problem, phases)` makes the optimizer that one recording would get. `findings` has
    an entry for each frame that is done. `is_free` tells that nothing is constrained or frozen.
    """

    problem: ElectrodeFit

    def __init__(
        self,
        problem: ElectrodeFit,
        phases: Envelope,
        frames: Mapping[int, np.ndarray],
        search: Callable[[ElectrodeFit, Envelope], Optimizer],
        is_free: bool,
    ) -> None:
        super().__init__(problem, phases, iterations=len(frames) + 1)
        self._frames, self._numbers, self._search = list(frames.values()), list(frames), search
        self.findings: list[dict[str, Any]] = []
        self._unfinished = False  # of the present frame
        self._is_free = is_free
        self._misfit = 0.0  # that the last descent has left
        self._best = np.inf  # the least score since the last full search
        self._best_share = 0.0  # and the least over the misfit of an empty tank

    @property
    def fitted(self) -> list[dict[str, Any]]:
        """The findings of the frames that were not left out."""
        return [frame for frame in self.findings if not frame.get("unusable")]

    def advance(self) -> Envelope | None:
        if (index := len(self.findings)) == len(self._frames):
            self._warn_of_flaws()
            return self.stop(StopReason.of(Outcome.SERIES_DONE))
        try:
            phases = self._solved(self._frames[index])
        except (InputError, SolveError) as fault:
            if isinstance(fault, SolveError) and not self.fitted:  # then the set-up is at fault
                raise
            unusable = {"frame": self._numbers[index], "objects": [], "unusable": str(fault)}
            self.findings.append(unusable)
            return self.phases
        assessment = assessment_of(self.problem, phases)
        self.findings.append(
            {
                "frame": self._numbers[index],
                "objects": [finding.row() for finding in assessment.objects],
                "explained_percent": 100 * assessment.explained,
                "drift": assessment.drift,
                "unfinished": self._unfinished,
            }
            | dict.fromkeys(assessment.flaws(), True)
        )
        return phases

    def state(self) -> dict[str, Any]:
        scores = {"best": self._best, "best_share": self._best_share, "misfit": self._misfit}
        return super().state() | scores | {"findings": self.findings}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.findings, self._best = state["findings"], state["best"]
        self._best_share, self._misfit = state.get("best_share", 0.0), state.get("misfit", 0.0)
        if frame_of(self.problem).instrument.absolute:
            for frame in self.findings:
                _fold_in_drift(frame)
        if self.fitted:
            last = self._numbers.index(self.fitted[-1]["frame"])
            self.problem = self.problem.for_frame(self._frames[last])

    def _solved(self, readings: np.ndarray) -> Envelope:
        before, self._unfinished = self.problem, False
        self.problem = before.for_frame(readings)
        try:
            with unheard():  # the warnings of single frames would be repeated a hundred times
                return self._tracked() if self.fitted else self._searched(self.phases)
        except (InputError, SolveError):
            self.problem = before
            raise

    def _warn_of_flaws(self) -> None:
        for flaw, text in FLAWS.items():
            if found := [frame for frame in self.findings if frame.get(flaw)]:
                first = ", ".join(str(frame["frame"]) for frame in found[:10])
                cause = f" {found[0][flaw]}" if flaw == "unusable" else ""
                count = len(self.findings)
                warn(f"{text} in {len(found)} of {count} frames, first in {first}.{cause}")

    def _tracked(self) -> Envelope:
        if self._is_free and (layered := mere_layers(self.problem)):
            least = max(self._misfit, frame_of(self.problem).target.noise_misfit)
            if self.problem.value(layered) < PLAIN * least:
                self._best = score(self.problem, layered, layered)
                return layered
        # In a real body, outlines from the last frame would linger, since many fit about as well.
        if frame_of(self.problem).instrument.is_unexplained:
            return self._followed(self.problem.start(), 0)
        usual = self._usual_score()
        near = self._followed(continued(self.problem, self.phases), USUAL * usual)
        if score(self.problem, near, near) <= SURPRISING * usual:
            return self._noted(near, lasting=True)
        fresh = self._followed(self.problem.start(), USUAL * usual)
        if USUAL * score(self.problem, fresh, fresh) < score(self.problem, near, fresh):
            return self._searched(fresh)
        return self._noted(near, lasting=False)

    def _followed(self, start: Envelope, enough: float) -> Envelope:
        optimizer = self._search(self.problem, start)
        return followed(optimizer, enough) or self._ended(optimizer)

    def _searched(self, start: Envelope) -> Envelope:
        return self._noted(self._ended(self._search(self.problem, start)), lasting=False)

    def _usual_score(self) -> float:
        """The model's error grows with the change, as when an object nears the wall."""
        return max(self._best, self._best_share * frame_of(self.problem).target.empty_misfit)

    def _noted(self, phases: Envelope, lasting: bool) -> Envelope:
        """Keep their score as the best one, unless an earlier one is `lasting` and lower."""
        found = score(self.problem, phases, phases)
        whole = frame_of(self.problem).target.empty_misfit
        share = found / whole if found < SOUND * whole else 0.0
        self._misfit = self.problem.value(phases)
        self._best = min(self._best, found) if lasting else found
        self._best_share = min(self._best_share, share) if lasting else share
        return phases

    def _ended(self, optimizer: Optimizer) -> Envelope:
        phases, reason = optimizer.run().phases, StopReason.parsed(optimizer.stop_reason or "")
        cut_short = reason.outcome in (Outcome.ITERATION_LIMIT, Outcome.STUCK)
        self._unfinished |= cut_short or bool(reason.unmet)
        return phases


def _fold_in_drift(frame: dict[str, Any]) -> None:
    """With no reference, older checkpoints state part of the conductivities as a drift."""
    drift, frame["drift"] = frame.get("drift", 1.0), 1.0
    for row in frame["objects"]:
        row[-1] *= drift
    for row in frame.get("errors", []):
        row[-3] *= drift
