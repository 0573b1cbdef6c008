"""The default strategy: coarse to fine, with a perimeter term and changes of topology."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from lemopt.core.aliases import Shape
from lemopt.envelope import Envelope
from lemopt.errors import InputError, warn
from lemopt.optimize.base import Optimizer, functionals_of, present_objective
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.descent import Descent
from lemopt.optimize.lbfgs import LBFGS
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.problems.base import Problem
from lemopt.problems.thickness import checked_thickness
from lemopt.strategy.course import Course, Options
from lemopt.strategy.levels import Level, hierarchy
from lemopt.strategy.sharp_stages import descend_sharply, final_design
from lemopt.strategy.stages import STAGES

ONLY_THE_START = "no design was found that meets the constraints, so the start has been kept"


class Multilevel(Optimizer):
    """Runs `method` on ever finer meshes, ending on that of `phases`.

    If the phases have no interface, or lack a phase that is needed, its first iteration finds a
    start from the relaxed problem. It adds `perimeter` × interface measure to the problem, and
    stops on a mesh when ten iterations gain less than `tolerance`, relative. By default both
    follow from the noise in the data or the error of the mesh. With `nucleation`, on the coarsest
    mesh it inserts and removes pieces where that lowers the objective.

    A design is judged by its value and its constraints with sharp interfaces. The run ends with
    steps on the fitted mesh, and its last iterate is the best design that it has judged.

    `min_thickness` maps phases to widths. A ball of that width then fits everywhere in the phase.

    `coarse_meshes` default to coarsenings of the mesh, if the problem can move to them.
    `method` is LBFGS, SteepestDescent or GaussNewton, perhaps through functools.partial.
    """

    def __init__(
        self,
        problem: Problem,
        phases: Envelope,
        *,
        iterations: int = 1000,
        tolerance: float | None = None,
        constraints: Sequence[Constraint] = (),
        frozen: Mapping[int, Shape] | None = None,
        min_thickness: Mapping[int, float] | None = None,
        perimeter: float | None = None,
        nucleation: bool = True,
        coarse_meshes: Sequence[fd.MeshGeometry] | None = None,
        method: Callable[..., Descent] = LBFGS,
    ) -> None:
        super().__init__(problem, phases, iterations=iterations)
        if perimeter is not None and not perimeter >= 0:
            raise InputError(f"The perimeter weight cannot be negative, but is {perimeter}.")
        self.constraints = constraints
        thickness = checked_thickness(min_thickness, phases)
        finest = Level(phases.mesh, problem, constraints, frozen or {}, thickness=thickness)
        levels = hierarchy(finest, phases, coarse_meshes)
        self._course = Course(levels, phases, Options(method, perimeter, tolerance, nucleation))
        self.phases = self._course.optimizer.phases

    @property
    def perimeter(self) -> float:
        """The present weight of the interface measure in the objective."""
        return self._course.penalties.wanted_weight

    @perimeter.setter
    def perimeter(self, weight: float) -> None:
        self._course.penalties = replace(
            self._course.penalties, weight=weight, wanted_weight=weight
        )

    @property
    def evaluations(self) -> int:
        return self._course.evaluations

    @property
    def penalty(self) -> float:  # type: ignore[override]
        return self._course.penalties.wanted().of_interfaces(self.phases)

    @property
    def meshes(self) -> list[fd.MeshGeometry]:
        return [level.mesh for level in self._course.levels]

    def advance(self) -> Envelope | None:
        course = self._course
        course.iteration = self.iteration
        sharp = course.counters.sharp_steps > 0
        if any(stage(course) for stage in ([descend_sharply] if sharp else STAGES)):
            is_last = self.iteration + 1 == self.iterations
            return final_design(course, self.start) if is_last else course.phases
        last, self.phases = self.phases, final_design(course, self.start)
        for functional in functionals_of(self):
            for sentence in functional.result_warnings(self.phases):
                warn(sentence)
        self.stop(self._final_reason())
        return None if self.phases is last else self.phases

    def stop(self, reason: str) -> Any:
        level = self._course.judge.level(self.phases)
        thin = level.thickness.unmet(self.phases)
        super().stop(level.all_bounds.explained(reason, self.phases, thin))

    def state(self) -> dict[str, Any]:
        return super().state() | self._course.state()

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._course.restore(state)
        if "judge" not in state:  # formats 1 and 2 count all penalties in the objective
            self.objective += self.penalty - self._course.penalties.of_interfaces(self.phases)

    def _objective(self, phases: Envelope) -> float:
        """On the fixed mesh, and without the penalties that only guide a design's descent."""
        course = self._course
        return course.penalties.wanted().regularized(course.level.problem).value(phases)

    def _only_the_start_is_feasible(self) -> bool:
        course, best = self._course, self._course.judge.best
        if not course.is_design or course.level.thickness.violation(self.phases):
            return False
        if best is None:
            reason = StopReason.parsed(course.optimizer.stop_reason or "")
            return reason.outcome is Outcome.INFEASIBLE
        start = course.level.regions.imposed(self.start.transferred(self.phases.mesh))
        return best.rank[0] > 0 and np.allclose(self.phases.volumes(), start.volumes(), rtol=1e-2)

    def _final_reason(self) -> StopReason:
        course, sharp = self._course, self._course.counters.sharp_steps > 0
        reason = StopReason.parsed(course.optimizer.stop_reason or StopReason.of(Outcome.POLISHED))
        converged = reason.outcome and reason.outcome.converged
        if course.judge.level(self.phases).all_bounds.unmet(self.phases):
            if reason.outcome is Outcome.INFEASIBLE:
                return reason
        elif self._only_the_start_is_feasible():
            return StopReason.of(Outcome.STUCK, ONLY_THE_START)
        elif reason.outcome is Outcome.INFEASIBLE:
            converged = True  # only the last steps have strayed, and the result is an earlier one
        if sharp and not converged:
            return StopReason.of(Outcome.FIXED_MESH_ONLY)
        if converged and (sharp or course.judged_by_noise or reason.unmet):
            return StopReason.of(Outcome.NOISE_REACHED)
        return reason


def course_of(optimizer: Optimizer) -> Course | None:
    return optimizer._course if isinstance(optimizer, Multilevel) else None


def sharp_steps(optimizer: Optimizer) -> int:
    """How many of its last iterations were made on the fitted mesh."""
    course = course_of(optimizer)
    return course.counters.sharp_steps if course else 0


def measure_afresh(optimizer: Optimizer) -> None:
    """Keep the phases, and forget what was learnt of an objective that has changed."""
    reason = optimizer.stop_reason
    if course := course_of(optimizer):
        course.enter(course.index, optimizer.phases)
    elif isinstance(optimizer, Descent):
        optimizer.switch(optimizer.problem, optimizer.phases)
    optimizer.objective, optimizer.stop_reason = present_objective(optimizer), reason
