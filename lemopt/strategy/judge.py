"""Judging designs by their values with sharp interfaces, and keeping the best."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lemopt.envelope import Envelope
from lemopt.errors import SolveError, unheard
from lemopt.optimize.constraints import TOLERANCE
from lemopt.problems.sharp import Sharp, tried_sharp_value
from lemopt.strategy.levels import Level
from lemopt.strategy.penalties import Penalties

NEARER = 0.9  # while constraints are unmet, a real gain is a fall of the violation to this share


class Verdict(NamedTuple):
    violation: float  # of the constraints, or 0 if they are met
    value: float
    phases: Envelope

    @property
    def rank(self) -> tuple[float, float]:
        """Any design that meets the constraints beats any that does not."""
        return self.violation, self.value


class Judge:
    """The record of the designs on one level.

    It has to go by mixed cells if the objective or a constraint has no sharp value.
    """

    def __init__(self, level: Level, is_design: bool) -> None:
        self._mixed = level
        self._judged = None if is_design and not level.is_geometric else level
        self.best: Verdict | None = None
        self._milestone = (np.inf, np.inf)  # the rank at the last real gain
        self.idle_steps = 0  # since that gain
        self.retried = False  # whether another topology has been tried since then

    @property
    def evaluations(self) -> int:
        """Those on fitted meshes."""
        return self._judged.evaluations if self._judged and self._judged is not self._mixed else 0

    def level(self, phases: Envelope) -> Level:
        """The task as it is judged. The first call finds that out, on these phases."""
        if self._judged is None:
            mixed = self._judged = self._mixed
            if all(tried_sharp_value(each, phases) is not None for each in mixed.functionals):
                rules = [replace(c, functional=Sharp(c.functional)) for c in mixed.constraints]
                self._judged = replace(mixed, problem=Sharp(mixed.problem), constraints=rules)
        return self._judged

    def is_sharp(self, phases: Envelope) -> bool:
        return self.level(phases) is not self._mixed

    def verdict(self, phases: Envelope, penalties: Penalties) -> Verdict:
        """If they miss the constraints, the phases first grow or shrink to meet them."""
        level = self.level(phases)
        try:
            with unheard():
                if level.bounds.worst(phases) > TOLERANCE:
                    phases = level.admissible(phases, within=TOLERANCE / 2)
                violation = level.bounds.worst(phases)
                value = penalties.wanted().regularized(level.problem).value(phases)
                value += penalties.of_pieces(phases)
        except SolveError:
            return Verdict(np.inf, np.inf, phases)
        return Verdict(violation if violation > TOLERANCE else 0.0, value, phases)

    def record(self, verdict: Verdict, steps: int, margin: float) -> None:
        """Take in a design that has taken these steps. A gain is real if it exceeds the margin."""
        if self.best is None or verdict.rank < self.best.rank:
            self.best = verdict
        violation, value = self._milestone
        goal = (NEARER * violation, np.inf) if violation else (0.0, value - margin)
        self.idle_steps += steps
        if verdict.rank < goal:
            self._milestone, self.idle_steps, self.retried = verdict.rank, 0, False

    def state(self) -> dict[str, Any]:
        return {
            "best": self.best and list(self.best),
            "milestone": list(self._milestone),
            "idle_steps": self.idle_steps,
            "retried": self.retried,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.best = state["best"] and Verdict(*state["best"])
        self._milestone, self.idle_steps = tuple(state["milestone"]), state["idle_steps"]
        self.retried = state["retried"]
