"""The default optimizer, which runs the recipe for a fit or that for a design."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd

from lemopt.core.aliases import Shape
from lemopt.envelope import Envelope
from lemopt.errors import InputError, warn
from lemopt.optimize.base import Optimizer, functionals_of, present_objective
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.descent import Descent
from lemopt.optimize.lbfgs import LBFGS
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.optimize.symmetry import axis_numbers
from lemopt.problems.base import Problem
from lemopt.problems.guidance import is_design
from lemopt.problems.thickness import checked_widths
from lemopt.strategy.course import Course, Options
from lemopt.strategy.design import Design
from lemopt.strategy.fit import Fit
from lemopt.strategy.levels import Level, hierarchy
from lemopt.strategy.storing import restore_state, stored_state

NOT_THICK_ENOUGH = (
    "no design of that thickness was found, though there may be one. Give it as the start, or "
    "allow more material or a smaller width"
)


class Multilevel(Optimizer):
    """The default optimizer. It finds a start, changes the topology, and goes from coarse to fine.

    It has two recipes. A fit to data is regularized and stopped by the noise of the data. Any other
    problem is a design: it is judged by its value and its constraints with sharp interfaces, and
    the last iterate is the best one. `Problem.is_misfit` says which a problem is.

    Parameters
    ----------
    problem
        The Problem to minimize.
    phases
        The start, on the finest mesh. If it has no interface, or lacks a phase that is needed, the
        first iteration finds a start. `Envelope.from_shapes(mesh, [None])` asks for that.
    iterations
        The most iterations to make, on all meshes together.
    tolerance
        A mesh is done when ten iterations lower the objective by less than this share of it. By
        default the noise of the data or the error of the mesh decides.
    constraints
        The Constraints to meet.
    frozen
        Shapes by phase number. The phase always covers the set where its shape is negative.
    min_thickness
        Widths by phase number, in the mesh's units. A ball of that width then fits everywhere in
        the phase. A width must span three cells.
    symmetry
        Axes, such as `["y"]`. The phases and the frozen regions are mirrored about the middle of
        each, whatever the loads are. Of the start, the lower half is kept. The domain must be
        symmetric, and its mesh need not be.
    perimeter
        The weight of a Perimeter term, as objective for each unit of length or area. By default a
        fit takes it from the noise, and a design needs none.
    nucleation
        Whether to insert and remove pieces on the coarsest mesh, where that lowers the objective.
        Without that, a design also keeps its films and point contacts.
    coarse_meshes
        Coarser meshes of the domain, coarsest first; [] stays on the given one. By default a mesh
        is coarsened if it has at least 16,000 triangles or 72,000 tetrahedra, and the problem can
        move to other meshes.
    method
        The optimizer on each mesh: LBFGS, SteepestDescent or GaussNewton. Use `functools.partial`
        to set its options.

    Raises
    ------
    InputError
        If an option is invalid, a frozen region is empty or overlaps another, the domain lacks
        the symmetry, or the mesh is too coarse for a width.

    Examples
    --------
    >>> empty = lemopt.Envelope.from_shapes(fd.UnitSquareMesh(8, 8), [None])
    >>> half = lemopt.Constraint(lemopt.Volume(1), equals=0.5)
    >>> last = lemopt.Multilevel(lemopt.Perimeter(), empty, constraints=[half]).run()
    >>> round(last.phases.interface_measure(0, 1), 2)
    1.0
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
        symmetry: Sequence[str] = (),
        perimeter: float | None = None,
        nucleation: bool = True,
        coarse_meshes: Sequence[fd.MeshGeometry] | None = None,
        method: Callable[..., Descent] = LBFGS,
    ) -> None:
        super().__init__(problem, phases, iterations=iterations)
        if perimeter is not None and not perimeter >= 0:
            raise InputError(f"The perimeter weight cannot be negative, but is {perimeter}.")
        self.constraints = constraints
        widths = checked_widths(min_thickness, phases)
        axes = axis_numbers(symmetry, phases.mesh.geometric_dimension)
        finest = Level(phases.mesh, problem, constraints, frozen or {}, {}, widths, axes)
        levels = hierarchy(finest, phases, coarse_meshes)
        given = phases.transferred(levels[0].mesh)
        options = Options(method, perimeter, tolerance, nucleation)
        recipe = Design if is_design(finest.functionals, levels[0].problem.guidance(given)) else Fit
        self._course: Course = recipe(levels, given, options)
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
        """The part of `objective` that is the perimeter term."""
        return self._course.penalties.wanted().of_interfaces(self.phases)

    @property
    def meshes(self) -> list[fd.MeshGeometry]:
        return [level.mesh for level in self._course.levels]

    def advance(self) -> Envelope | None:
        course = self._course
        course.iteration = self.iteration
        if (reason := course.advance()) is None:
            is_last = self.iteration + 1 == self.iterations
            return course.result(self.start) if is_last else course.phases
        last, self.phases = self.phases, course.result(self.start)
        for functional in functionals_of(self):
            for sentence in functional.result_warnings(self.phases):
                warn(sentence)
        self.stop(course.concluded(reason, self.phases, self.start))
        return None if self.phases is last else self.phases

    def stop(self, reason: str) -> Any:
        level = self._course.judged_level(self.phases)
        thin = level.thickness.unmet(self.phases)
        explained = StopReason.parsed(level.all_bounds.explained(reason, self.phases, thin))
        only_thin = explained.outcome is Outcome.INFEASIBLE and explained.unmet == "; ".join(thin)
        if only_thin and not level.lacks_volume_for_thickness:
            explained = StopReason.of(Outcome.STUCK, NOT_THICK_ENOUGH, explained.unmet)
        super().stop(explained)

    def state(self) -> dict[str, Any]:
        return super().state() | stored_state(self._course)

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        restore_state(self._course, state)
        if "wanted_weight" not in state:  # formats 1 and 2 count all penalties in the objective
            self.objective += self.penalty - self._course.penalties.of_interfaces(self.phases)

    def _objective(self, phases: Envelope) -> float:
        """On the fixed mesh, and without the penalties that only guide a design's descent."""
        course = self._course
        return course.penalties.wanted().regularized(course.level.problem).value(phases)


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
        course.enter(course.index, optimizer.phases, anchored=course.anchor is not None)
    elif isinstance(optimizer, Descent):
        optimizer.switch(optimizer.problem, optimizer.phases)
    optimizer.objective, optimizer.stop_reason = present_objective(optimizer), reason
