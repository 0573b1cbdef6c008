"""The compliance of a linear elastic body of several materials."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from lemopt.core.aliases import ByTags, PetscOptions, Tags
from lemopt.core.fields import as_field, mixture
from lemopt.core.forms import TAPED_SOLVER, Assembler, Constant, function_of, numbered, transplanted
from lemopt.core.parallel import anywhere, largest, total
from lemopt.core.simplices import Simplices
from lemopt.core.stiffness import Stiffness
from lemopt.core.tags import boundary_tags, boundary_vertices
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of, stack_on
from lemopt.errors import InputError
from lemopt.linear.solver import LinearSolver
from lemopt.physics.boundary_parts import HOLD, Parts
from lemopt.physics.design import Design
from lemopt.physics.elasticity.supports import Supports, require_no_rigid_motion, rigid_modes
from lemopt.problems.base import unsolved_copy
from lemopt.problems.guidance import Guidance

# High, because a traction often ends within a facet.
TRACTION_DEGREE = {2: 40, 3: 10}
VOID = 0.0101  # of the stiffest modulus: a phase of a hundredth stands for no material


def stress(lame: Sequence[float | Expr], displacement: Expr) -> Expr:
    """λ (div u) I + 2μ ε(u)."""
    strain = fd.sym(fd.grad(displacement))
    return lame[0] * fd.tr(strain) * fd.Identity(len(displacement)) + 2 * lame[1] * strain


def elastic_tensor(lame: Sequence[float | Expr], displacement: Expr) -> Expr:
    """S1 of the compliance: 2 Duᵀσ(u) − (σ(u) : Du) I."""
    sigma, gradient = stress(lame, displacement), fd.grad(displacement)
    return 2 * gradient.T * sigma - fd.inner(sigma, gradient) * fd.Identity(len(displacement))


class Compliance(Design):
    """J = Σ ∫ g·u over the load cases, for a body that is fixed on the boundary tags `clamped`.

    `supports` are dicts with the keys `boundary`, `where` and `axes`. Each holds those axes, or
    all, on the part of its boundary where the shape `where` is not positive.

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
        clamped: Tags | None = None,
        *,
        supports: Parts = (),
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
        self._supports = Supports(grid, supports)
        self._held = self._supports.held | boundary_vertices(grid, self._clamped)[:, None]
        if not anywhere(grid.comm, self._held) or not len(loads):
            raise InputError(
                "Compliance needs a clamped boundary or supports, and at least one load case."
            )
        require_no_rigid_motion(grid, self._held)
        self._tractions = [
            {boundary_tags(mesh, tags): as_field(traction) for tags, traction in case.items()}
            for case in loads
        ]
        self._loads = np.column_stack([self._load_vector(index) for index in range(len(loads))])
        self._mixed = [fd.Function(grid.cell_space) for _ in range(2)]
        self._stiffness = Stiffness(grid, partial(_columns, self._mixed), elastic=True)
        self._solver = LinearSolver(
            grid,
            self._held[: grid.owned].ravel(),
            options=solver_options,
            rigid_modes=rigid_modes(grid),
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
        grid, space = self._grid, self._grid.vector_space
        stiffness = self._bilinear_form(
            [mixture(list(map(Constant, values)), phases.fractions) for values in self._lame.T]
        )
        if anywhere(
            grid.comm, self._supports.held
        ):  # the tape replays conditions on whole tags only
            springs = grid.function(HOLD * self._lame.max() / grid.spacing**2 * self._supports.held)
            pull = fd.elem_mult(springs, fd.TrialFunction(space))
            stiffness += fd.inner(pull, fd.TestFunction(space)) * fd.dx(scheme="KMV", degree=1)
        clamps = [fd.DirichletBC(space, 0, self._clamped)] if self._clamped else []
        work = 0.0
        for index in range(len(self._tractions)):
            u, load = fd.Function(space), self._work(index, fd.TestFunction(space))
            fd.solve(stiffness == load, u, bcs=clamps, solver_parameters=TAPED_SOLVER)
            work += fd.assemble(self._work(index, u))
        return work

    def on(self, mesh: fd.MeshGeometry) -> Compliance:
        loads = [
            {tags: transplanted(g, mesh) for tags, g in case.items()} for case in self._tractions
        ]
        other = unsolved_copy(self)
        Compliance.__init__(
            other,
            mesh,
            *self._material,
            loads,
            self._clamped,
            supports=self._supports.on(mesh),
            **self._keywords,
        )
        return other

    def guidance(self, phases: Envelope) -> Guidance:
        """Material stays under the loads: that which is there, or else the stiffest."""
        grid, moduli = self._grid, self._lame[:, 1]
        solid = moduli > VOID * moduli.max()
        guidance, stack = super().guidance(phases), stack_of(phases)
        if solid.all():
            return guidance
        loaded = np.abs(forces(self) * ~self._held[: grid.owned]).sum(axis=(0, 2))
        loaded = loaded > 1e-3 * largest(grid.comm, loaded)
        present = np.bincount(stack.lowest[: grid.owned][loaded], minlength=len(moduli))
        present = total(grid.comm, present) * solid * (np.count_nonzero(stack.volumes) > 1)
        phase = int(np.lexsort((moduli, present))[-1])
        return replace(guidance, frozen={phase: grid.function(0.5 - loaded)})

    def result_fields(self, phases: Envelope) -> dict[str, fd.Function]:
        """Stresses are 3 × 3, with the normal one that plane strain needs."""
        grid, displacements = self._grid, self.displacements(phases)
        lame, shear = (stack_of(phases).fractions @ self._lame).T[:, :, None, None]
        normal_axes = np.diag([1, 1, grid.dim == 3 or not self._keywords["plane_stress"]])
        stresses, von_mises = [], []
        for u in displacements:
            slopes = u.dat.data_ro_with_halos[grid.cells].transpose(0, 2, 1) @ grid.gradients
            slopes = np.pad(slopes, ((0, 0), (0, 3 - grid.dim), (0, 3 - grid.dim)))
            sigma = lame * _trace(slopes) * normal_axes + shear * (
                slopes + slopes.transpose(0, 2, 1)
            )
            deviator = sigma - _trace(sigma) * np.eye(3) / 3
            stresses.append(function_of(grid, sigma, on_cells=True))
            von_mises.append(grid.cell_function(np.sqrt(1.5 * (deviator**2).sum(axis=(1, 2)))))
        return (
            numbered("displacement", displacements)
            | numbered("stress", stresses)
            | numbered("von_mises", von_mises)
        )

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


def forces(problem: Compliance) -> np.ndarray:
    """The loads, as load cases × owned vertices × axes."""
    return problem._loads.T.reshape(len(problem._loads.T), -1, problem._grid.dim)


def held(problem: Compliance) -> np.ndarray:
    """The displacements that vanish, as owned vertices × axes."""
    return problem._held[: problem._grid.owned]


def _columns(fields: Sequence[fd.Function]) -> np.ndarray:
    return np.column_stack([field.dat.data_ro for field in fields])


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("cii->c", matrices)[:, None, None]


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
