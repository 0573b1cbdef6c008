"""The tensor representation dJ(θ) = ∫ S1 : Dθ + S0·θ, and the boundary expression it implies."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from lemopt.core.aliases import Field
from lemopt.core.fields import as_field
from lemopt.core.forms import Assembler, volume_measure
from lemopt.core.parallel import as_table
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry.fitting import fitted_stack, pulled_back
from lemopt.geometry.stack import Stack


@dataclass(frozen=True, eq=False, kw_only=True)
class Tensors:
    """A shape derivative in the distributed form dJ(θ) = ∫ S1 : Dθ + S0·θ.

    Give it to `check_derivative`, or return it from `Problem.tensors`.

    Parameters
    ----------
    S0
        A vector, in UFL. None stands for zero.
    S1
        A matrix, in UFL. None stands for zero. Entry (i, j) multiplies ∂θ_i/∂x_j.
    degree
        The quadrature degree; by default UFL estimates it. For an integrand that is not a
        polynomial, give that of the functional, or the two will not agree to rounding.
    """

    S0: Field | None = None
    S1: Field | None = None
    degree: int | None = None
    _assemblers: dict = field(default_factory=dict, init=False, repr=False)

    @no_annotations
    def distributed(self, phases: Envelope) -> fd.Cofunction:
        """Assemble θ ↦ ∫ S1 : Dθ + S0·θ.

        Parameters
        ----------
        phases
            The phases at which the tensors hold. The tensors may be on their fitted mesh.

        Returns
        -------
        Cofunction
            The derivative, for CG1 velocities on the mesh of the phases.

        Raises
        ------
        InputError
            If S0 is no vector or S1 no matrix of the mesh's dimension.
        """
        grid = self._grid(phases)
        derivative = self._on(grid)
        return derivative if grid.mesh is phases.mesh else on_fixed_mesh(derivative, phases)

    def _grid(self, phases: Envelope) -> Simplices:
        """That of the phases, or of the fitted mesh if the tensors are on it."""
        grid = stack_of(phases).grid
        tensors = [self._tensor(name, grid.dim) for name in ("S0", "S1")]
        for mesh in {mesh for tensor in tensors for mesh in extract_domains(tensor)}:
            if mesh is not grid.mesh and fitted_stack(mesh) is not None:
                return Simplices.of(mesh)
        return grid

    def _form(self, grid: Simplices) -> ufl.Form:
        theta = fd.TestFunction(grid.vector_space)
        integrand = fd.inner(self._tensor("S1", grid.dim), fd.grad(theta))
        integrand += fd.inner(self._tensor("S0", grid.dim), theta)
        return integrand * volume_measure(grid.mesh, self.degree)

    def _on(self, grid: Simplices) -> fd.Cofunction:
        if grid not in self._assemblers:
            form = self._form(grid)
            self._assemblers[grid] = Assembler(form) if form.arguments() else None
        assembler = self._assemblers[grid]
        return grid.cofunction(assembler.array() if assembler else np.zeros_like(grid.points))

    @no_annotations
    def boundary(self, phases: Envelope) -> fd.Cofunction:
        """Assemble Hadamard's form θ ↦ Σ_k ∫ S1 n_k·θ, over the boundary of each phase k.

        It converges to the distributed form as the mesh is refined, and is less accurate.

        Parameters
        ----------
        phases
            The phases at which the tensors hold.

        Returns
        -------
        Cofunction
            The derivative, for CG1 velocities on the mesh of the phases.
        """
        stack = stack_of(phases)
        grid, pieces = stack.grid, stack.pieces
        tensor = self._tensor("S1", grid.dim) * grid.cell_function(np.ones(len(grid.cells)))
        if isinstance(tensor, ufl.classes.Zero):
            return grid.cofunction(np.zeros_like(grid.points))
        test = fd.TestFunction(fd.TensorFunctionSpace(grid.mesh, "DG", 0))
        integrals = Assembler(
            fd.inner(tensor, test) * volume_measure(grid.mesh, self.degree)
        ).array()
        vertices = grid.cells[pieces.cells]
        weights = pieces.corners.mean(axis=1)
        jumps = np.zeros((len(vertices), grid.dim, grid.dim))
        for phase in range(stack.count):
            trace = np.einsum("pv,pvij->pij", weights, _trace(stack, phase, integrals)[vertices])
            jumps += ((pieces.phases == phase) @ np.array([1, -1]))[:, None, None] * trace
        forces = np.einsum("pij,pj,p->pi", jumps, pieces.normals, pieces.measures)
        loads = np.zeros_like(grid.points)
        np.add.at(loads, vertices, weights[:, :, None] * forces[:, None])
        theta, normal = fd.TestFunction(grid.vector_space), fd.FacetNormal(grid.mesh)
        outer = Assembler(fd.inner(tensor * normal, theta) * fd.ds(degree=self.degree)).array()
        return grid.cofunction(grid.halo.combine(loads)[: grid.owned] + outer)

    def _tensor(self, name: str, dim: int) -> Expr:
        shape = (dim,) * (1 + int(name[1]))
        value = getattr(self, name)
        if value is None or (isinstance(value, int | float) and value == 0):
            return fd.zero(*shape)
        if as_field(value).ufl_shape != shape:
            raise InputError(f"{name} must have shape {shape}, not {as_field(value).ufl_shape}.")
        return as_field(value)


def form_of(tensors: Tensors, phases: Envelope) -> ufl.Form:
    return tensors._form(tensors._grid(phases))


def on_fixed_mesh(derivative: fd.Cofunction, phases: Envelope) -> fd.Cofunction:
    """Restrict a derivative on the fitted mesh to the velocities of the fixed one."""
    mesh, stack = derivative.function_space().mesh(), stack_of(phases)
    if fitted_stack(mesh) is not stack:
        raise InputError("The formula is on the fitted mesh of other phases. Build it for these.")
    return stack.grid.cofunction(pulled_back(mesh, derivative.dat.data_ro)[0])


def _trace(stack: Stack, phase: int, integrals: np.ndarray) -> np.ndarray:
    """Extend a tensor's cell means from within a phase to the vertices around its interfaces.

    Gradients next to cut cells are wrong by O(1). So it starts about √h inside and averages over
    as much: many cells, and yet a distance that goes to zero.
    """
    grid = stack.grid
    layers = max(1, round(np.sqrt(grid.length / grid.spacing) / 5))
    near = grid.widened(grid.vertices_of(stack.cut_cells), layers - 1)
    # Cells near an interface count only where the phase is too thin to have others.
    weights = stack.fractions[:, phase] * np.where(near[grid.cells].all(axis=1), 1e-12, 1)
    rows = np.column_stack([as_table(integrals), grid.volumes]) * weights[:, None]
    sums = grid.vertex_sums(rows)
    for _ in range(layers):
        sums = grid.neighbour_sums(sums)
    means = np.divide(sums[:, :-1], sums[:, -1:], out=sums[:, :-1], where=sums[:, -1:] > 0)
    return means.reshape(-1, grid.dim, grid.dim)
