"""Problems that can refuse a task before its run, and tell a result that does not work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from lemopt.envelope import Envelope
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.restrictions import Restrictions
from lemopt.problems.base import Problem, as_sum


class Vetted(Problem):
    def result_warnings(self, phases: Envelope) -> list[str]:
        fault = self._fault(phases)
        return [fault_warning(fault)] if fault else []

    def _require_solvable(self, task: Task) -> None:
        """Raise an InputError if it is certain that the task has no useful answer."""
        raise NotImplementedError

    def _fault(self, phases: Envelope) -> str:
        """A clause that says why these phases, on any mesh, do not work; or nothing."""
        raise NotImplementedError


@dataclass(frozen=True)
class Task:
    """What an optimizer is asked. `restrictions` are None if it does not tell what it keeps."""

    problem: Problem
    constraints: Sequence[Constraint]
    start: Envelope
    restrictions: Restrictions | None

    @property
    def vetted(self) -> list[Vetted]:
        functionals = [self.problem, *(c.functional for c in self.constraints)]
        terms = (term for each in functionals for weight, term in as_sum(each).terms if weight)
        return [term for term in terms if isinstance(term, Vetted)]

    def require_solvable(self) -> None:
        for term in self.vetted:
            term._require_solvable(self)

    def fault(self, phases: Envelope) -> str:
        return next(filter(None, (term._fault(phases) for term in self.vetted)), "")


def fault_warning(fault: str) -> str:
    return (
        f"The result does not work, and its figures mean nothing: {fault}. Allow more material, "
        "tighten the limits that call for it, or check the start and the frozen regions."
    )
