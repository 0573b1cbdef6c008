"""A task on one mesh, and the same task on coarser ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import firedrake as fd
import numpy as np

from lemopt.core.aliases import Shape
from lemopt.core.coarsening import coarsened
from lemopt.core.fields import as_field, level_of, members_of
from lemopt.core.forms import transplanted
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, SolveError, warn
from lemopt.geometry.sharing import FEW
from lemopt.optimize.constraints import TOLERANCE, Bounds, Constraint
from lemopt.optimize.foam import Foam
from lemopt.optimize.offsets import EXACT, estimated_multipliers, restored
from lemopt.optimize.restrictions import Restrictions
from lemopt.problems.base import Problem, has_kinks
from lemopt.problems.guidance import Guidance, combined
from lemopt.problems.measures import Volume
from lemopt.problems.refined import refined
from lemopt.problems.thickness import Thickness

COARSEST_CELLS = {2: 4_000, 3: 9_000}  # fewer would be faster, but would not resolve a nucleus
CELLS_A_PHASE = {2: 120, 3: 750}  # at least, so that a foam's cells are eight or five across


@dataclass(frozen=True)
class Level:
    mesh: fd.MeshGeometry
    problem: Problem
    constraints: Sequence[Constraint]
    frozen: Mapping[int, Shape]
    frozen_by_problem: Mapping[int, Shape] = field(default_factory=dict)
    least_widths: Mapping[int, float] = field(default_factory=dict)
    mirrored_axes: Sequence[int] = ()

    @cached_property
    def bounds(self) -> Bounds:
        """The constraints that each step keeps."""
        return Bounds([c for c in self.constraints if c not in self.soft_limits])

    @cached_property
    def soft_limits(self) -> list[Constraint]:
        """Bounds on values with kinks. No linearization holds for a step, so they are penalized."""
        return [c for c in self.constraints if c.equals is None and has_kinks(c.functional)]

    @cached_property
    def all_bounds(self) -> Bounds:
        return Bounds(self.constraints) if self.soft_limits else self.bounds

    @cached_property
    def restrictions(self) -> Restrictions:
        """The problem's regions stay at rest, since an outline pressed onto one takes its kinks."""
        grid, at_rest = Simplices.of(self.mesh), self._level_of_problems_regions
        return Restrictions(grid, self._all_frozen(), self.mirrored_axes, at_rest)

    @cached_property
    def thickness(self) -> Thickness:
        """The regions that the problem asks for, as under a load, keep their corners."""
        if (level := self._level_of_problems_regions) is None:
            return Thickness(self.least_widths)
        return Thickness(self.least_widths, self.restrictions.with_images(level) < 0)

    @property
    def lacks_volume_for_thickness(self) -> bool:
        """Whether a phase may not even fill one ball of its least width."""
        for rule in self.constraints:
            most = rule.at_most if rule.equals is None else rule.equals
            if isinstance(rule.functional, Volume) and most is not None:
                width = self.least_widths.get(rule.functional.phase, 0)
                if 2 * Simplices.of(self.mesh).ball_radius(max(most, 0)) < width:
                    return True
        return False

    @property
    def functionals(self) -> list[Problem]:
        return [self.problem, *(c.functional for c in self.constraints)]

    @property
    def evaluations(self) -> int:
        return max(functional.evaluations for functional in self.functionals)

    @property
    def is_geometric(self) -> bool:
        """Then the values on the fixed mesh are sharp already."""
        return all(functional.is_geometric for functional in self.functionals)

    def is_foam(self, phases: Envelope) -> bool:
        is_free = not (self.frozen or self.mirrored_axes or self.least_widths)
        return is_free and Foam.of(self.problem, self.constraints, stack_of(phases)) is not None

    def is_large_foam(self, phases: Envelope) -> bool:
        """Its own steps meet its volumes. Offsets and moves would need a column for each phase."""
        return len(phases) > FEW and self.is_foam(phases)

    def guidance(self, phases: Envelope) -> Guidance:
        """The problem's, with the costs and the frozen regions that the constraints add."""
        own = self.problem.guidance(phases)
        others = [c.functional.guidance(phases) for c in self.constraints]
        weights = np.zeros(len(others))
        if any(other.perimeter_weight for other in others):
            with suppress(NoFunctional):  # without a derivative, the multipliers are unknown
                weights = self._constraint_weights(phases)
        whole = combined([(1.0, own), *zip(weights, others)], None)
        return replace(
            own,
            perimeter_weight=float(whole.perimeter_weight),
            piece_cost=whole.piece_cost if weights.any() else own.piece_cost,
            frozen=whole.frozen,
            resolution=whole.resolution,
        )

    def admissible(self, phases: Envelope, share: float = 1.0, within: float = EXACT) -> Envelope:
        """The nearest phases that keep the frozen regions, and this share of the constraints."""
        if self.is_large_foam(phases):
            return phases
        return restored(phases, self.bounds, self.restrictions, share, within)

    def coarser(self, mesh: fd.MeshGeometry, start: Envelope) -> Level | None:
        """Return None if the task cannot move, or if the mesh is too coarse for it."""
        grid = Simplices.of(mesh)
        if len(start) > FEW and grid.cell_count < CELLS_A_PHASE[grid.dim] * len(start):
            return None
        if np.any((coarse := start.transferred(mesh)).volumes() < 0.5 * start.volumes()):
            return None
        if not Thickness(self.least_widths).is_resolved_by(grid):
            return None
        frozen = {phase: _moved_shape(shape, mesh) for phase, shape in self.frozen.items()}
        for functional in self.functionals:
            functional.value(start)  # a taped function can move only once it has been called
        try:
            Restrictions(grid, frozen, self.mirrored_axes)
            problem, *limited = (_moved_problem(f, start, coarse) for f in self.functionals)
        except (InputError, SolveError):  # this mesh does not resolve what the given one does
            return None
        except Exception as error:  # as from a subclass with a field of its own on the given mesh
            warn(f"No coarser mesh is used, since the problem fails on one: {error!r}")
            return None
        constraints = [replace(c, functional=f) for c, f in zip(self.constraints, limited) if f]
        if problem is None or len(constraints) < len(self.constraints):
            return None
        return replace(self, mesh=mesh, problem=problem, constraints=constraints, frozen=frozen)

    @cached_property
    def _level_of_problems_regions(self) -> np.ndarray | None:
        members = [each for shape in self.frozen_by_problem.values() for each in members_of(shape)]
        return level_of(Simplices.of(self.mesh), members)

    def _all_frozen(self) -> dict[int, Shape]:
        """The user's regions, and what these leave of those that the problem asks for."""
        grid, shapes = Simplices.of(self.mesh), {k: members_of(s) for k, s in self.frozen.items()}
        for phase, shape in self.frozen_by_problem.items():
            others = {k: members for k, members in shapes.items() if k != phase}
            if (level := level_of(grid, shape)) is None:
                continue
            if others:
                taken = Restrictions(grid, others, self.mirrored_axes).inner
                level = np.where(grid.widened(taken), np.abs(level), level)
            if anywhere(grid.comm, level < 0):
                shapes.setdefault(phase, []).append(grid.function(level))
        return dict(shapes)

    def _constraint_weights(self, phases: Envelope) -> np.ndarray:
        """Each counts as active, since a start may be well within one that the result meets."""
        bounds, sensitivity = self.all_bounds, self.problem.fraction_derivative(phases)
        active = np.ones_like(bounds.residuals(phases), dtype=bool)
        multipliers = estimated_multipliers(sensitivity, phases, bounds, self.restrictions, active)
        return bounds.weights(multipliers)


def hierarchy(
    finest: Level, start: Envelope, meshes: Sequence[fd.MeshGeometry] | None
) -> list[Level]:
    """The levels, coarsest first, as are `meshes`. With None, the finest mesh is coarsened."""
    levels = [finest]
    for mesh in coarsenings(finest.mesh) if meshes is None else reversed(meshes):
        if (level := finest.coarser(mesh, start)) is None:
            break
        levels.insert(0, level)
    return levels


def coarsenings(mesh: fd.MeshGeometry) -> Iterator[fd.MeshGeometry]:
    dim = mesh.geometric_dimension
    while Simplices.of(mesh).cell_count >= 2**dim * COARSEST_CELLS[dim]:
        mesh = coarsened(mesh)
        if mesh is None:
            return
        yield mesh


def within_limits_when_refined(level: Level, sharp: Level, phases: Envelope) -> Envelope:
    """A coarse mesh is too stiff even when it is fitted, so a part may need a little more."""
    if level.soft_limits:  # a peak does not follow an even growth
        return phases
    rules = []
    for constraint in level.constraints:
        if (functional := refined(constraint.functional, phases)) is None:
            return phases
        rules.append(replace(constraint, functional=functional))
    with suppress(SolveError):
        if (finer := replace(level, constraints=rules)).bounds.worst(phases) > TOLERANCE:
            mended = finer.admissible(phases, within=TOLERANCE / 2)
            if sharp.bounds.worst(mended) <= TOLERANCE:
                return mended
    return phases


def _moved_problem(problem: Problem, start: Envelope, coarse: Envelope) -> Problem | None:
    moved = (problem.guidance(start).stand_in or problem.on)(coarse.mesh)
    if moved is not None:
        moved.rough_value(coarse)  # so that it fails now, if it is going to
    return moved


def _moved_shape(shape: Shape, mesh: fd.MeshGeometry) -> list:
    return [transplanted(as_field(member), mesh) for member in members_of(shape)]
