"""From a checked case to a problem, a start and an optimizer."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from itertools import combinations

import firedrake as fd
import numpy as np

from lemopt.case import domain
from lemopt.case.consistency import has_truth
from lemopt.case.designs import given_tensions
from lemopt.case.flows import flow_options
from lemopt.case.kind import Case
from lemopt.case.reader import blamed_on
from lemopt.case.values import at
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import noting_warnings
from lemopt.linear.metric import DEFAULT_METRIC
from lemopt.optimize.base import Optimizer
from lemopt.optimize.flow import GradientFlow
from lemopt.optimize.gauss_newton import GaussNewton
from lemopt.optimize.lbfgs import LBFGS
from lemopt.optimize.restrictions import Restrictions
from lemopt.optimize.steepest import SteepestDescent
from lemopt.problems.base import Problem, has_kinks
from lemopt.problems.measures import Perimeter
from lemopt.relaxation.imaging import Image
from lemopt.results.summary import Description
from lemopt.sides import AXES
from lemopt.strategy.fit import Fit
from lemopt.strategy.levels import coarsenings
from lemopt.strategy.multilevel import Multilevel, course_of

METHODS: dict[str, Callable] = {
    "lbfgs": LBFGS,
    "gauss-newton": GaussNewton,
    "steepest-descent": partial(SteepestDescent, metric=DEFAULT_METRIC, derivative="cut-cell"),
}


class Study:
    """What all kinds read from a case, on a mesh. A kind's `build` then sets the problem."""

    problem: Problem
    _optimizer: Optimizer | None = None

    def __init__(self, case: Case, mesh: fd.MeshGeometry) -> None:
        self.case, self.mesh = case, mesh
        self._built_in = cache(partial(domain.built_in, case))
        self.coarse_to_fine: bool = case["optimizer"]["coarse_to_fine"]
        shapes = domain.per_phase(case, "frozen", mesh)
        self.frozen = {phase: shape for phase, shape in enumerate(shapes) if shape}
        self.constraints = domain.volume_constraints(case, mesh)
        self.min_thickness = domain.least_thicknesses(case, mesh)
        self.mirrored_axes = domain.mirrored_axes(case, mesh.geometric_dimension)
        with at("problem", "symmetry"):
            Restrictions(Simplices.of(mesh), None, self.mirrored_axes)  # which checks the domain
        self.start = domain.start_phases(case, mesh)
        self.description = Description(
            names=[phase["name"] for phase in case["phases"]],
            truth=domain.shaped(case, "truth", mesh) if has_truth(case.settings) else None,
            settings=case.plain(),
            identity=case.identity(),
        )

    def add_bond_costs(self) -> None:
        """Add the case's tensions to a design's objective. Those that are not given are 0."""
        if tensions := given_tensions(self.case.settings):
            free = dict.fromkeys(combinations(range(len(self.start)), 2), 0.0)
            self.problem += Perimeter(free | tensions)

    def coarse_meshes(self) -> list[fd.MeshGeometry] | None:
        """Coarsest first; None leaves it to the optimizer to coarsen a mesh from a file."""
        if self.case["mesh"]["file"]:
            return None
        return [self._built_in(factor) for factor in domain.coarse_factors(self.mesh)]

    def coarsest_mesh(self) -> fd.MeshGeometry:
        """Built-in meshes in between are not made for this."""
        if self.case["mesh"]["file"]:
            return [self.mesh, *coarsenings(self.mesh)][-1]
        factors = domain.coarse_factors(self.mesh)
        return self._built_in(factors[0]) if factors else self.mesh

    def functionals(self) -> dict[str, Problem]:
        """The objective and the constraints, with the substitutes that a run's steps follow."""
        named = [("Objective", self.problem)]
        named += [(f"Constraint on the {c.name}", c.functional) for c in self.constraints]
        found = {}
        for name, problem in named:
            found[name] = problem
            if has_kinks(problem):
                found[f"{name}, smoothed"] = problem.smoothed()
        return found

    def telling_phases(self) -> Envelope:
        """The start, or balls if it has no interface: then any derivative would pass a check."""
        stack = stack_of(self.start)
        if stack.has_interface:
            return self.start
        grid, balls = stack.grid, []
        # The balls stand around the middle, off any axis of symmetry that could hide an error.
        for turn in np.exp(1j * (1 + 2 * np.pi * np.arange(1, stack.count) / stack.count)):
            offset = 0.22 * grid.length * np.array([turn.real, turn.imag, 0.1])[: grid.dim]
            distances = np.linalg.norm(grid.points - grid.bounds.mean(axis=0) - offset, axis=1)
            _, centre, _ = grid.peak(-distances, distances)  # which lies within any domain
            radius = max(0.17 * grid.length, grid.spacing)
            balls.append(grid.function(grid.distances(centre) - radius))
        return Envelope.from_shapes(self.mesh, balls)

    def optimizer(self) -> Optimizer:
        with blamed_on(self.case.source), noting_warnings(self.description.warnings):
            self._optimizer = self.optimizer_for(self.problem, self.start)
        return self._optimizer

    def start_image(self) -> Image | None:
        """The image from which the last optimizer has found its start, if it has."""
        course = course_of(self._optimizer) if self._optimizer else None
        return course.image if isinstance(course, Fit) else None

    def optimizer_for(self, problem: Problem, start: Envelope) -> Optimizer:
        settings = self.case["optimizer"]
        options = {
            key: settings[key] for key in ("iterations", "tolerance") if settings[key] is not None
        }
        options |= {"constraints": self.constraints, "frozen": self.frozen}
        if settings["method"] == "paper":
            return SteepestDescent(problem, start, **options)
        if settings["method"] == "flow":
            if not domain.has_start(self.case):
                start = domain.random_grains(self.case, self.mesh)
            return GradientFlow(problem, start, **options, **flow_options(self.case.settings))
        return Multilevel(
            problem,
            start,
            min_thickness=self.min_thickness,
            symmetry=[AXES[axis] for axis in self.mirrored_axes],
            perimeter=settings["perimeter"],
            nucleation=settings["nucleation"],
            coarse_meshes=self.coarse_meshes() if self.coarse_to_fine else [],
            method=METHODS[settings["method"]],
            **options,
        )


def build_study(case: Case) -> Study:
    noted = list(case.warnings)
    with blamed_on(case.source), noting_warnings(noted):
        study = import_module(f"{case.kind.package}.study").build(case)
    study.description.warnings = noted
    return study
