"""The Optimizer interface: an iterator over ever better phases."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from pyadjoint import no_annotations

from lemopt.derivatives.replay import Audit, active_audit
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, warn
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.restrictions import Restrictions
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.optimize.vetting import Task, fault_warning
from lemopt.problems.base import Problem

AUDITED = (2, 20, 100, 500)  # iterations that compare tapes with fresh calls, as does the last


@dataclass(frozen=True)
class Step:
    """One iterate of an optimizer.

    Attributes
    ----------
    iteration
        Its number. The start is 0.
    objective
        Its value on the fixed mesh, with the optimizer's `penalty`. In a flow it is the energy.
    phases
        Its Envelope. Under Multilevel, early ones may lie on a coarser mesh.
    time
        The time that a GradientFlow has reached. Other optimizers have None.
    """

    iteration: int
    objective: float
    phases: Envelope
    time: float | None = None


class Optimizer:
    """The base of all optimizers: an iterator that yields the start and then each iteration.

    Each item is a Step, with `iteration`, `objective` and `phases`. A subclass defines `advance`.
    If it remembers anything between iterations, it also extends `state` and `restore`, which
    checkpoints use.

    Parameters
    ----------
    problem
        The Problem to minimize.
    phases
        The start.
    iterations
        The most iterations to make.

    Attributes
    ----------
    start
        The phases that it began with.
    phases
        The latest iterate.
    iteration
        Its number.
    objective
        Its value.
    penalty
        The part of `objective` that the optimizer has added to the problem.
    stop_reason
        Why the run has ended, as text, or None while it goes on.

    Raises
    ------
    InputError
        If `problem` is no Problem, or `phases` is no Envelope. Iterating raises it too, if a
        built-in problem can tell that the task has no useful answer.
    """

    constraints: Sequence[Constraint] = ()
    penalty = 0.0  # the part of the objective that the optimizer has added to the problem
    _restrictions: Restrictions | None = None  # those on the start's mesh, if it tells
    _needs_interface = False  # whether it cannot leave a start that has none

    def __init__(self, problem: Problem, phases: Envelope, *, iterations: int = 300) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                f"Expected a Problem, but got {type(problem).__name__}. "
                "Wrap a function in lemopt.TapedProblem."
            )
        stack_of(phases)
        self.problem = problem
        self.start = self.phases = phases
        self.iterations = iterations
        self.iteration = -1
        self.objective = float("nan")
        self.stop_reason: str | None = None
        self.__audit: Audit | None = None  # two underscores keep clear of users' subclasses

    @property
    def evaluations(self) -> int:
        """How often the state equations have been solved, with the trials of the line search."""
        return self.problem.evaluations

    @property
    def meshes(self) -> list[fd.MeshGeometry]:
        """The meshes that the iterates may lie on, from the coarsest to that of the start."""
        return [self.start.mesh]

    def advance(self) -> Envelope | None:
        """Make one iteration. Subclasses define this, and the iterator calls it.

        Returns
        -------
        Envelope or None
            The phases that follow `self.phases`. To end the run, return `self.stop(reason)`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define advance().")

    def stop(self, reason: str) -> Any:
        """End the run. This returns None, so `advance` can return its result.

        Parameters
        ----------
        reason
            The text for `stop_reason`. The built-in optimizers add any unmet constraints.
        """
        self.stop_reason = reason

    def run(self) -> Step:
        """Iterate to the end, and write no files; `lemopt.run` writes them.

        Returns
        -------
        Step
            The last one. Its `phases` are the result.
        """
        for _ in self:
            pass
        return self._latest()

    def state(self) -> dict[str, Any]:
        """Give all that a checkpoint must keep for the run to resume.

        Returns
        -------
        dict
            It may hold numbers, text, arrays, lists, dicts with text keys, and Envelopes and CG1
            Functions on the mesh of the phases.
        """
        at_limit = StopReason.parsed(self.stop_reason or "").outcome is Outcome.ITERATION_LIMIT
        return {
            "iteration": self.iteration,
            "objective": self.objective,
            "phases": self.phases,
            "stop_reason": None if at_limit else self.stop_reason,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a stored state.

        Parameters
        ----------
        state
            What `state()` returned.
        """
        self.iteration, self.objective = state["iteration"], state["objective"]
        self.phases, self.stop_reason = state["phases"], state["stop_reason"]
        self.__audit = None

    @no_annotations
    def __iter__(self) -> Optimizer:
        if self.iteration < 0 and not active_audit():
            self.__task().require_solvable()
        return self

    @no_annotations
    def __next__(self) -> Step:
        if outer := active_audit():  # this works for another optimizer, which checks the result
            if self.iteration >= 0 and outer.replays:
                self.__refresh(outer)
            return self.__step()
        resumed = self.__audit is None
        audit = self.__audit = self.__audit or Audit()
        with audit.active():
            if self.iteration >= 0 and (resumed or audit.replays):
                self.__refresh(audit)
            running = self.stop_reason is None
            try:
                step = self.__step()
            except StopIteration:
                audit.confirm(self.phases)
                if running:
                    self.__vet_result()
                raise
            if step.iteration in (*AUDITED, self.iterations) or self.stop_reason is not None:
                audit.confirm(self.phases)
            if self.stop_reason is not None:
                self.__vet_result()
            return step

    def __task(self) -> Task:
        kept = self._restrictions  # a user's subclass may have its own attribute of that name
        known = kept if isinstance(kept, Restrictions) else None
        return Task(self.problem, self.constraints, self.start, known)

    def __vet_result(self) -> None:
        """A result that does not work has not converged, and is no fault of the derivative."""
        task, reason = self.__task(), StopReason.parsed(self.stop_reason or "")
        filled = reason.outcome is Outcome.NO_INTERFACE and not self._needs_interface
        if doubt := task.doubt(self.phases):
            warn(doubt)
        if fault := task.fault(self.phases):
            warn(fault_warning(fault))
            if reason.outcome not in (None, Outcome.ITERATION_LIMIT):
                self.stop_reason = StopReason.of(Outcome.BROKEN, fault, reason.unmet)
        elif filled and reason.unmet and task.vetted:
            # The start is not at fault: limits that are still unmet have filled the domain.
            self.stop_reason = StopReason.of(Outcome.INFEASIBLE, unmet=reason.unmet)

    def __refresh(self, audit: Audit) -> None:
        """Between two steps, the user may have changed a Constant of a taped function."""
        objective = self._objective(self.phases)
        if audit.replays:
            self.objective = objective

    def __step(self) -> Step:
        if self.stop_reason is None and self.iteration >= self.iterations:
            self.stop(StopReason.of(Outcome.ITERATION_LIMIT))
        if self.stop_reason is not None:
            raise StopIteration
        phases = self.phases if self.iteration < 0 else self.advance()
        if phases is None:
            self.stop_reason = self.stop_reason or "advance() returned None"
            raise StopIteration
        self.objective, self.phases = self._objective(phases), phases
        self.iteration += 1
        return self._latest()

    def _latest(self) -> Step:
        return Step(self.iteration, self.objective, self.phases)

    def _objective(self, phases: Envelope) -> float:
        return self.problem.value(phases)


def present_objective(optimizer: Optimizer) -> float:
    """The objective of the optimizer's phases, evaluated afresh."""
    return optimizer._objective(optimizer.phases)


def functionals_of(optimizer: Optimizer) -> list[Problem]:
    """Its objective, and then what its constraints bound."""
    return [optimizer.problem, *(constraint.functional for constraint in optimizer.constraints)]
