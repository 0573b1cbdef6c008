"""Checked conductivities and sources, mixed by the phases."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from ufl.core.expr import Expr

from lemopt.core.aliases import Field
from lemopt.core.fields import as_field, mixture, same_shape
from lemopt.core.forms import (
    Assembler,
    Constant,
    cell_means,
    is_uniform,
    transplanted,
    uniform_value,
)
from lemopt.core.parallel import largest, smallest, total
from lemopt.core.simplices import Simplices
from lemopt.core.stiffness import Stiffness
from lemopt.errors import InputError
from lemopt.physics.blending import Blend


class Medium:
    """Conductivities σ_k and sources f_k, mixed by fractions that are updated in place.

    With `blend`, uniform scalar conductivities mix as a Blend does.
    """

    def __init__(
        self,
        grid: Simplices,
        conductivities: Sequence[Field],
        sources: Sequence[Field] | None,
        blend: bool = False,
    ) -> None:
        self.grid = grid
        self._given = [compiled_once(as_field(value)) for value in conductivities]
        self._numbers: list[Any] = [
            float(sigma) if is_uniform(sigma) and not sigma.ufl_shape else None
            for sigma in self._given
        ]
        self.plain = all(self._numbers)  # whether each conductivity is one number
        self.conductivities = same_shape(self._given)
        least, skew = np.transpose(
            [_extremes(grid, k, s) for k, s in enumerate(self.conductivities)]
        )
        self.least, self.symmetric = float(least.min()), bool(np.all(skew <= 1e-15 * least))
        self.sources = None if sources is None else [compiled_once(as_field(f)) for f in sources]
        if self.sources and (
            len(self.sources) != len(conductivities) or any(f.ufl_shape for f in self.sources)
        ):
            raise InputError(
                f"Give one scalar source for each of the {len(conductivities)} phases."
            )
        fields = [*self.conductivities, *(self.sources or [])]
        self.degree = 2 if all(map(is_uniform, fields)) else 4
        self.dx = fd.dx(domain=grid.mesh, degree=self.degree)
        self._shares = fd.Function(
            fd.VectorFunctionSpace(grid.mesh, "DG", 0, dim=len(conductivities))
        )
        self.fractions = [self._shares[k] for k in range(len(conductivities))]
        self.blend = Blend(self._numbers, Constant) if blend and self.plain else None
        if self.blend:
            self.sigma = self.blend(self.fractions)
            self.sigma_by_fractions = self.blend.by_fractions(self.fractions)
        else:
            self.sigma = mixture(self.conductivities, self.fractions)
            self.sigma_by_fractions = self.conductivities
        test = fd.TestFunction(grid.space)
        self.source = mixture(self.sources, self.fractions) if self.sources else fd.zero()
        self._source_load = Assembler(self.source * test * self.dx) if self.sources else None

    @cached_property
    def stiffness(self) -> Assembler | Stiffness:
        if self.plain:
            return Stiffness(self.grid, self._mixed_numbers)
        trial, test = fd.TrialFunction(self.grid.space), fd.TestFunction(self.grid.space)
        return Assembler(fd.inner(self.sigma * fd.grad(trial), fd.grad(test)) * self.dx)

    def fill(self, fractions: np.ndarray) -> None:
        self._shares.dat.data_wo[:] = fractions

    def number(self, phase: int) -> float | None:
        """A phase's conductivity, if it is one number."""
        return self._numbers[phase]

    def assign(self, numbers: Mapping[int, float]) -> None:
        """Change the conductivities of phases that have one number."""
        for phase, number in numbers.items():
            self._given[phase].assign(number)
            self._numbers[phase] = float(number)
        if self.blend:
            self.blend.assign(Blend(self._numbers))

    def means(self) -> list[float]:
        """Each conductivity's mean over the domain and the directions."""
        grid = self.grid
        sums = [total(grid.comm, np.tensordot(grid.volumes, s, 1)) for s in self._cell_values]
        return [
            self.number(phase) or float(np.diag(np.atleast_2d(whole)).mean() / grid.volume)
            for phase, whole in enumerate(sums)
        ]

    def by_log_conductivity(self, phase: int) -> PETSc.Mat:
        """The derivative of the stiffness matrix, until this is called again."""
        fractions, (change, matrix) = self._shares.dat.data_ro.T, self._scalar_stiffness
        if self.blend:
            change[:] = Blend(self._numbers).by_log_conductivity(fractions, phase)
        else:
            change[:] = fractions[phase] * self._numbers[phase]
        return matrix.matrix()

    def changes(self, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """dσ in some cells, as numbers or matrices, when their fractions go along `changes`."""
        if self.blend:
            return np.einsum("kc,ck->c", self.slopes(cells), changes)
        slopes = [  # a number may have been assigned since its cell values were stored
            values[cells] if self.number(k) is None else cell_means(self.grid, sigma)[cells]
            for k, (values, sigma) in enumerate(zip(self._cell_values, self.conductivities))
        ]
        return np.einsum("kc...,ck->c...", slopes, changes)

    def slopes(self, cells: np.ndarray | slice) -> np.ndarray:
        """∂σ/∂χ for a plain medium, as phases × cells, or × 1 where it is the same in all."""
        if self.blend:
            return np.array(Blend(self._numbers).by_fractions(self._shares.dat.data_ro[cells].T))
        return np.array(self._numbers)[:, None]

    def source_load(self) -> np.ndarray | float:
        return self._source_load.array()[:, None] if self._source_load else 0.0

    def on(self, mesh: fd.MeshGeometry) -> tuple[list, list | None]:
        """The conductivities and the sources on another mesh."""
        sources = self.sources and [transplanted(f, mesh) for f in self.sources]
        return [transplanted(sigma, mesh) for sigma in self._given], sources

    def _mixed_numbers(self) -> np.ndarray:
        fractions = self._shares.dat.data_ro
        if self.blend:
            return Blend(self._numbers)(fractions.T)
        return fractions @ self._numbers

    @cached_property
    def _cell_values(self) -> list[np.ndarray]:
        return [cell_means(self.grid, sigma) for sigma in self.conductivities]

    @cached_property
    def _scalar_stiffness(self) -> tuple[np.ndarray, Stiffness]:
        sigma = np.zeros(len(self.grid.cells))
        return sigma, Stiffness(self.grid, lambda: sigma)


def compiled_once(field: Expr) -> Expr:
    """Make a number a Constant, so that other values reuse the compiled kernels."""
    return Constant(uniform_value(field)) if is_uniform(field) else field


def _extremes(grid: Simplices, phase: int, sigma: Expr) -> tuple[float, float]:
    """Return σ's least eigenvalue, which must be positive, and its largest skew entry."""
    if sigma.ufl_shape not in ((), (grid.dim, grid.dim)):
        raise InputError(
            f"The conductivity of phase {phase} must be a scalar or a {grid.dim} × {grid.dim} "
            f"matrix, but has shape {sigma.ufl_shape}."
        )
    if is_uniform(sigma):
        samples = uniform_value(sigma)[None]
    else:
        kind = fd.TensorFunctionSpace if sigma.ufl_shape else fd.FunctionSpace
        samples = grid.interpolated(
            sigma, kind(grid.mesh, "DG", 1, variant="equispaced")
        ).dat.data_ro
    matrices = samples if sigma.ufl_shape else samples[:, None, None]
    skew = matrices - matrices.transpose(0, 2, 1)
    finite = np.isfinite(matrices).all(axis=(1, 2))
    lowest = np.linalg.eigvalsh(np.where(finite[:, None, None], matrices - skew / 2, 0))[:, 0]
    least = smallest(grid.comm, lowest)
    if not least > 0:
        fault = "positive definite: its least eigenvalue" if sigma.ufl_shape else "positive: it"
        raise InputError(
            f"The conductivity of phase {phase} is not {fault} is {least:.3g} or undefined "
            "somewhere. It must be positive on the whole domain."
        )
    return least, largest(grid.comm, np.abs(skew))
