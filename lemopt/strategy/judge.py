"""Judging designs by their values with sharp interfaces, and keeping the best."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError, unheard
from lemopt.motion.fairing import faired
from lemopt.motion.resolving import resolved, without_cracks
from lemopt.optimize.constraints import TOLERANCE
from lemopt.optimize.vetting import Task
from lemopt.problems.base import Problem, has_kinks
from lemopt.problems.sharp import Sharp, tried_sharp_value
from lemopt.strategy.levels import Level
from lemopt.strategy.penalties import Penalties

NEARER = 0.9  # while constraints are unmet, a real gain is a fall of the violation to this share


class Verdict(NamedTuple):
    violation: float  # of the constraints, or 0 if they are met
    value: float
    phases: Envelope
    thinness: float = 0.0  # the share of a least thickness that is missing

    @property
    def rank(self) -> tuple[float, float]:
        """Any design that meets the constraints beats any that does not."""
        return self.violation + self.thinness, self.value


class Judge:
    """The record of the designs on one level.

    It goes by mixed cells unless `sharp`, or if the objective or a constraint has no sharp value.
    """

    def __init__(self, level: Level, sharp: bool, mends: bool = False) -> None:
        self._mixed = level
        self._mends = mends and not level.is_geometric
        self._judged = None if sharp and not level.is_geometric else level
        self._is_presumed = False  # whether no sharp value has been found on this level yet
        self.best: Verdict | None = None
        self._last: tuple[Envelope, Penalties, Verdict] | None = None
        self._milestone = (np.inf, np.inf)  # the rank at the last real gain
        self.idle_steps = 0  # since that gain
        self.is_strict = not any(map(has_kinks, level.functionals))

    @property
    def evaluations(self) -> int:
        """Those on fitted meshes."""
        if self._judged is None or self._judged is self._mixed:
            return 0
        return max(self._judged.evaluations, self.smoothed.evaluations)

    def level(self, phases: Envelope) -> Level:
        """The task as it is judged. The first call finds that out, on these phases."""
        if self._judged is None:
            mixed = self._judged = self._mixed
            if all(tried_sharp_value(each, phases) is not None for each in mixed.functionals):
                self._judged = _with_problems(mixed, Sharp)
        return self._judged

    def follow(self, other: Judge) -> None:
        """If the task had sharp values on another mesh, spare the solve that finds that out."""
        if self._judged is None and other._judged and other._judged is not other._mixed:
            self._judged, self._is_presumed = _with_problems(self._mixed, Sharp), True

    @cached_property
    def smoothed(self) -> Level:
        """The task that the steps on the fitted mesh follow."""
        hard = replace(self._mixed, constraints=self._mixed.bounds.constraints)
        return _with_problems(hard, lambda problem: Sharp(problem.smoothed()))

    def become_strict(self, penalties: Penalties) -> None:
        """From now on, judge values with kinks as they are.

        Only steps on the fitted mesh can level a peak, so until then it would reject good layouts.
        """
        if not self.is_strict:
            best, self.is_strict = self.best, True
            self.best, self._last, self._milestone = None, None, (np.inf, np.inf)
            if best:
                self.record(self.verdict(best.phases, penalties), 0, 0.0)

    def count_from_best(self) -> None:
        """Let the next real gain be one over the best design, not over the last real gain."""
        self.idle_steps = 0
        if self.best:
            self._milestone = self.best.rank

    def is_sharp(self, phases: Envelope) -> bool:
        return self.level(phases) is not self._mixed

    def verdict(self, phases: Envelope, penalties: Penalties) -> Verdict:
        """The phases are first faired and mended, and grow or shrink to meet the constraints."""
        last = self._last  # mending would give new phases, and so a new fitted mesh
        if last is None or last[0] is not phases or last[1] is not penalties:
            last = self._last = phases, penalties, self._new_verdict(phases, penalties)
        return last[2]

    def _new_verdict(self, phases: Envelope, penalties: Penalties) -> Verdict:
        level = self.level(phases)
        stack = stack_of(phases)
        # A local value, such as a stress, misses a part of what a kink does to it.
        if penalties.guidance.resolution:
            stack = without_cracks(faired(stack)) if self._mends else faired(stack)
        if self._mends:
            stack = resolved(stack)
        if stack is not stack_of(phases):
            phases = level.restrictions.imposed(envelope_of(stack), like=phases)
        try:
            with unheard():
                if level.bounds.worst(phases) > TOLERANCE:
                    phases = level.admissible(phases, within=TOLERANCE / 2)
                violation = (level.all_bounds if self.is_strict else level.bounds).worst(phases)
                problem = level.problem if self.is_strict else level.problem.smoothed()
                value = penalties.wanted().regularized(problem).value(phases)
                for limit in [] if self.is_strict else penalties.sharp_limits():
                    value += limit.multiplier * max(limit.residual(limit.bounded.value(phases)), 0)
                value += penalties.of_pieces(phases)
        except SolveError:
            if not self._is_presumed:
                return Verdict(np.inf, np.inf, phases)
            self._judged, self._is_presumed = None, False
            return self._new_verdict(phases, penalties)
        self._is_presumed = False
        violation = violation if violation > TOLERANCE else 0.0
        if self.is_broken(phases):
            violation += 1
        return Verdict(violation, value, phases, level.thickness.violation(phases))

    def is_broken(self, phases: Envelope) -> bool:
        """As when a load rests on the void, which can give any displacement."""
        return bool(Task(self._mixed.problem, self._mixed.constraints, phases, None).fault(phases))

    def record(self, verdict: Verdict, steps: int, margin: float) -> None:
        """Take in a design that has taken these steps. A gain is real if it exceeds the margin."""
        if self.best is None or verdict.rank < self.best.rank:
            self.best = verdict
        violation, value = self._milestone
        goal = (NEARER * violation, np.inf) if violation else (0.0, value - margin)
        self.idle_steps += steps
        if verdict.rank < goal:
            self._milestone, self.idle_steps = verdict.rank, 0

    def state(self) -> dict[str, Any]:
        return {
            "best": self.best and list(self.best),
            "milestone": list(self._milestone),
            "idle_steps": self.idle_steps,
            "is_strict": self.is_strict,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.best = state["best"] and Verdict(*state["best"])
        self._milestone, self.idle_steps = tuple(state["milestone"]), state["idle_steps"]
        self.is_strict = state.get("is_strict", True)


def _with_problems(level: Level, change: Callable[[Problem], Problem]) -> Level:
    rules = [replace(c, functional=change(c.functional)) for c in level.constraints]
    return replace(level, problem=change(level.problem), constraints=rules)
