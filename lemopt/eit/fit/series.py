"""A time series of recordings, as an optimizer whose every iteration is a frame."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lemopt import Optimizer
from lemopt.eit.fit.misfit import ElectrodeFit, assessment_of, frame_of
from lemopt.envelope import Envelope
from lemopt.errors import unheard, warn
from lemopt.extending import Outcome, StopReason, followed, score

# Multiples of the best frame's score, which varies with the noise. Tracking stops below the first,
# and above the second the frame is searched afresh. Lower values are safer and slower.
USUAL, SURPRISING = 1.2, 2.0
FLAWS = {
    "poor": "The fit is poor",
    "smooth": "The smooth image explains clearly more than the objects do",
    "specks": "Many of the objects are tiny",
    "layer": "The drift could stand for a layer at the wall",
    "vacated": "An object of the reference has moved, changed or gone",
    "ghost": "An object may be only the absence of one that the reference had",
    "unfinished": "The fit did not converge within its iterations or constraints",
}


class Series(Optimizer):
    """Each frame starts from the last. If it then fits clearly worse, it is also found afresh.

    `search(problem, phases)` makes the optimizer that one recording would get. `findings` has
    an entry for each frame that is done.
    """

    problem: ElectrodeFit

    def __init__(
        self,
        problem: ElectrodeFit,
        phases: Envelope,
        frames: Mapping[int, np.ndarray],
        search: Callable[[ElectrodeFit, Envelope], Optimizer],
    ) -> None:
        super().__init__(problem, phases, iterations=len(frames) + 1)
        self._frames, self._numbers, self._search = list(frames.values()), list(frames), search
        self.findings: list[dict[str, Any]] = []
        self._unfinished = False  # of the present frame
        self._best = np.inf  # the least score since the last full search

    def advance(self) -> Envelope | None:
        if (index := len(self.findings)) == len(self._frames):
            for flaw, text in FLAWS.items():
                if found := [str(frame["frame"]) for frame in self.findings if frame.get(flaw)]:
                    first = ", ".join(found[:10])
                    warn(f"{text} in {len(found)} of {index} frames, first in {first}.")
            return self.stop(StopReason.of(Outcome.SERIES_DONE))
        self.problem, self._unfinished = self.problem.for_frame(self._frames[index]), False
        with unheard():  # the warnings of single frames would be repeated a hundred times
            phases = self._tracked() if index else self._searched(self.phases)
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
        return super().state() | {"findings": self.findings, "best": self._best}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.findings, self._best = state["findings"], state["best"]
        if frame_of(self.problem).instrument.absolute:
            for frame in self.findings:
                _fold_in_drift(frame)
        self.problem = self.problem.for_frame(self._frames[max(len(self.findings) - 1, 0)])

    def _tracked(self) -> Envelope:
        # In a real body, outlines from the last frame would linger, since many fit about as well.
        afresh = frame_of(self.problem).instrument.is_unexplained
        optimizer = self._search(self.problem, self.problem.start() if afresh else self.phases)
        near = followed(optimizer, 0 if afresh else USUAL * self._best)
        if near is None:
            near = self._ended(optimizer)
        elif afresh:
            return near
        if (tracked := score(self.problem, near, near)) <= SURPRISING * self._best:
            self._best = min(self._best, tracked)
            return near
        fresh = self._searched(self.problem.start())
        if self._best < score(self.problem, near, fresh):
            return fresh
        self._best = tracked
        return near

    def _searched(self, start: Envelope) -> Envelope:
        phases = self._ended(self._search(self.problem, start))
        self._best = score(self.problem, phases, phases)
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
