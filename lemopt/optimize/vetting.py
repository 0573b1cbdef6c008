"""Problems that can refuse a task before its run, and tell a result that does not work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from lemopt.envelope import Envelope, stack_of
from lemopt.geometry.wrapping import wrapping_phases
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.foam import Foam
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

    def doubt(self, phases: Envelope) -> str:
        """A foam's cell that joins its own image has gained by losing a face."""
        stack = stack_of(phases)
        if stack.count < 3 or not (
            stack.grid.period and Foam.of(self.problem, self.constraints, stack)
        ):
            return ""
        joined = set(wrapping_phases(stack)) - set(wrapping_phases(stack_of(self.start)))
        if not joined:
            return ""
        return (
            f"Phase {min(joined)} has joined its own periodic image, and the face between them is "
            "not counted. For a foam, use a larger periodic cell with more phases in it."
        )


def fault_warning(fault: str) -> str:
    return (
        f"The result does not work, and its figures mean nothing: {fault}. Allow more material, "
        "tighten the limits that call for it, or check the start and the frozen regions."
    )
