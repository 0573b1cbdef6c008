"""The compliance of a linear elastic body of several materials."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from lemopt.core.aliases import ByTags, PetscOptions, Tags
from lemopt.core.forms import TAPED_SOLVER, Assembler, transplanted
from lemopt.core.linear import LinearSolver
from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_tags, boundary_vertices
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, as_field, mixture, stack_on
from lemopt.errors import InputError
from lemopt.physics.combs import comb_weight
from lemopt.problems.base import Problem

# High, because a traction often ends within a facet.
TRACTION_DEGREE = {2: 40, 3: 10}


def stress(lame: Sequence[float | Expr], displacement: Expr) -> Expr:
    """λ (div u) I + 2μ ε(u)."""
    strain = fd.sym(fd.grad(displacement))
    return lame[0] * fd.tr(strain) * fd.Identity(len(displacement)) + 2 * lame[1] * strain


def elastic_tensor(lame: Sequence[float | Expr], displacement: Expr) -> Expr:
    """S1 of the compliance: 2 Duᵀσ(u) − (σ(u) : Du) I."""
    sigma, gradient = stress(lame, displacement), fd.grad(displacement)
    return 2 * gradient.T * sigma - fd.inner(sigma, gradient) * fd.Identity(len(displacement))


class Compliance(Problem):
    """J = Σ ∫ g·u over the load cases, for a body that is fixed on the boundary tags `clamped`.

    `young` has a modulus for each phase; a void is a small one. `poisson` is one ratio, or one for
    each phase. Each load case maps boundary tags to tractions. In 2D it is plane strain unless
    `plane_stress` is set.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        young: Sequence[float],
        poisson: ArrayLike,
        loads: Sequence[ByTags],
        clamped: Tags,
        *,
        plane_stress: bool = False,
        solver_options: PetscOptions | None = None,
    ) -> None:
        grid = self._grid = Simplices.of(mesh)
        self._material = (young, poisson)
        self._keywords: dict[str, Any] = {
            "plane_stress": plane_stress,
            "solver_options": solver_options,
        }
        self._lame = _lame_parameters(young, poisson, plane_stress and grid.dim == 2)
        self._clamped = boundary_tags(mesh, clamped)
        if not self._clamped or not len(loads):
            raise InputError("Compliance needs a clamped boundary and at least one load case.")
        self._tractions = [
            {boundary_tags(mesh, tags): as_field(traction) for tags, traction in case.items()}
            for case in loads
        ]
        self._loads = np.column_stack([self._load_vector(index) for index in range(len(loads))])
        self._mixed = [fd.Function(grid.cell_space) for _ in range(2)]
        self._stiffness = Assembler(self._bilinear_form(self._mixed))
        fixed = np.repeat(boundary_vertices(grid, self._clamped)[: grid.owned], grid.dim)
        self._solver = LinearSolver(
            grid, fixed, options=solver_options, rigid_modes=_rigid_modes(grid)
        )
        self._displacements = [
            fd.Function(grid.vector_space, name=f"u_{i}") for i in range(len(loads))
        ]
        first, *others = (elastic_tensor(self._mixed, u) for u in self._displacements)
        self._tensors = Tensors(S1=sum(others, first))
        energies = [
            sum(fd.inner(stress(unit, u), fd.grad(u)) for u in self._displacements)
            for unit in ((1, 0), (0, 1))
        ]
        test = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=2))
        self._energies = Assembler(fd.inner(fd.as_vector(energies), test) * fd.dx)
        self._solved: Envelope | None = None
        self._solution: np.ndarray | None = None

    def value(self, phases: Envelope) -> float:
        if phases is not self._solved:
            fractions = stack_on(phases, self._grid, len(self._lame)).fractions
            self._solved = None
            for field, values in zip(self._mixed, (fractions @ self._lame).T):
                field.dat.data_wo[:] = values
            self._solver.update(self._stiffness.matrix())
            self._solution = self._solver.solve(self._loads, guess=self._solution)
            for field, values in zip(self._displacements, self._solution.T):
                field.dat.data_wo[:] = values.reshape(-1, self._grid.dim)
            self._value = float(total(self._grid.comm, (self._loads * self._solution).sum()))
            self._solved = phases
            self.evaluations += 1
        return self._value

    def displacements(self, phases: Envelope) -> list[fd.Function]:
        """One for each load case. They are overwritten when the problem next sees other phases."""
        self.value(phases)
        return self._displacements

    def tensors(self, phases: Envelope) -> Tensors:
        self.value(phases)
        return self._tensors

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        """∂J/∂χ_k = −σ_k(u) : Du."""
        self.value(phases)
        return -self._energies.array() @ self._lame.T

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        space = self._grid.vector_space
        stiffness = self._bilinear_form(
            [mixture(list(map(fd.Constant, values)), phases.fractions) for values in self._lame.T]
        )
        work = 0.0
        for index in range(len(self._tractions)):
            u, support = fd.Function(space), fd.DirichletBC(space, 0, self._clamped)
            load = self._work(index, fd.TestFunction(space))
            fd.solve(stiffness == load, u, bcs=support, solver_parameters=TAPED_SOLVER)
            work += fd.assemble(self._work(index, u))
        return work

    def on(self, mesh: fd.MeshGeometry) -> Compliance:
        loads = [
            {tags: transplanted(g, mesh) for tags, g in case.items()} for case in self._tractions
        ]
        return Compliance(mesh, *self._material, loads, self._clamped, **self._keywords)

    def perimeter_weight(self, phases: Envelope) -> float:
        return comb_weight(self._grid, self.value(phases))

    def _bilinear_form(self, lame: Sequence[Expr]) -> ufl.Form:
        space = self._grid.vector_space
        return (
            fd.inner(stress(lame, fd.TrialFunction(space)), fd.sym(fd.grad(fd.TestFunction(space))))
            * fd.dx
        )

    def _work(self, index: int, displacement: Expr) -> ufl.Form:
        degree = TRACTION_DEGREE[self._grid.dim]
        return sum(
            fd.inner(g, displacement) * fd.ds(tags, domain=self._grid.mesh, degree=degree)
            for tags, g in self._tractions[index].items()
        )

    def _load_vector(self, index: int) -> np.ndarray:
        grid = self._grid
        if any(g.ufl_shape != (grid.dim,) for g in self._tractions[index].values()):
            raise InputError(
                f"The tractions of load case {index + 1} must have {grid.dim} components."
            )
        form = self._work(index, fd.TestFunction(grid.vector_space))
        load = Assembler(form).array().ravel() if form and form.arguments() else np.zeros(1)
        if not 0 < total(grid.comm, load @ load) < np.inf:
            raise InputError(
                f"Load case {index + 1} is zero or NaN. Check that it acts on the boundary that "
                "it names."
            )
        return load


def _lame_parameters(young: Sequence[float], poisson: ArrayLike, plane_stress: bool) -> np.ndarray:
    moduli, ratios = np.asarray(young, dtype=float), np.asarray(poisson, dtype=float)
    if moduli.ndim != 1 or ratios.shape not in ((), moduli.shape):
        raise InputError(
            "Give a Young's modulus for each phase, and one Poisson's ratio or one for each."
        )
    if not (np.all(moduli > 0) and np.all((ratios > -1) & (ratios < 0.5))):
        raise InputError(
            "Young's moduli must be positive (for a void, use 1e-4 of the solid's), and Poisson's "
            "ratios between −1 and 0.5."
        )
    shear = moduli / (2 * (1 + ratios))
    return np.column_stack([2 * shear * ratios / (1 - ratios * (1 if plane_stress else 2)), shear])


def _rigid_modes(grid: Simplices) -> np.ndarray:
    """Translations and rotations, which multigrid needs to be told."""
    points, units = grid.points[: grid.owned] - grid.bounds.mean(axis=0), np.eye(grid.dim)
    shifts = [np.broadcast_to(unit, points.shape) for unit in units]
    turns = [points @ (np.outer(a, b) - np.outer(b, a)) for a, b in combinations(units, 2)]
    return np.array([mode.ravel() for mode in shifts + turns])
