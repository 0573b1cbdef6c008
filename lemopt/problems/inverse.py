"""What the misfits of continuous boundary data share: states, adjoints and their derivatives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from lemopt.core.forms import Assembler, fixed_in_space, is_uniform
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_on
from lemopt.errors import InputError
from lemopt.problems.base import Problem
from lemopt.problems.conduction import Currents, Medium
from lemopt.problems.measurements import Measurements, sampling_matrix

# The share of the misfit beyond the noise that an interface as long as the domain costs. That
# misfit is the model's own error, which small spurious pieces could otherwise explain.
MODEL_ERROR_SHARE = 0.03


def diffusion_terms(sigma: Expr, state: Expr, adjoint: Expr) -> list[Expr]:
    """The terms that ∫ σ∇u·∇p gives S1: (σ∇u·∇p) I, −∇p⊗σ∇u and −∇u⊗σᵀ∇p, over all currents."""
    products = fd.dot(fd.grad(adjoint).T, fd.grad(state))  # Σ ∇p_i ⊗ ∇u_i
    identity = fd.Identity(products.ufl_shape[0])
    sigma = sigma if sigma.ufl_shape else sigma * identity
    return [fd.inner(sigma, products) * identity, -products * sigma.T, -products.T * sigma]


def energy(sigma: Expr, state: Expr, adjoint: Expr) -> Expr:
    """σ∇u·∇p, over all currents."""
    return fd.inner(fd.grad(state) * (sigma.T if sigma.ufl_shape else sigma), fd.grad(adjoint))


class InverseProblem(Problem):
    """A misfit of solutions of −div(σ∇u) = f. Each state holds one component for each current."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        conductivities: Sequence[Any],
        currents: Sequence[Any],
        measurements: Measurements,
        sources: Sequence[Any] | None,
        solver_options: Mapping[str, Any] | None,
        states: int,
        blend: bool,
    ) -> None:
        grid = self._grid = Simplices.of(mesh)
        self._medium, self._currents = (
            Medium(grid, conductivities, sources, blend),
            Currents(grid, currents),
        )
        self._measurements, self._options = measurements, solver_options
        if not isinstance(measurements, Measurements):
            raise InputError("Give the data as lemopt.Measurements(points, voltages).")
        if measurements.voltages.shape[1] != len(currents):
            raise InputError(
                f"There are {len(currents)} currents but voltages for "
                f"{measurements.voltages.shape[1]}. "
                "Give one column of voltages for each current."
            )
        if sources is None:
            self._currents.require_balance()
        self._surface = Surface.of(grid)
        self._sampling = sampling_matrix(measurements.points, self._surface)
        self._voltages = self._surface.fit(self._sampling, measurements.voltages)
        space = fd.VectorFunctionSpace(mesh, "CG", 1, dim=len(currents))
        self._fields = [(fd.Function(space), fd.Function(space)) for _ in range(states)]
        self._states: list[Any] = [None] * states
        self._adjoints: list[Any] = [None] * states
        self._solved: Envelope | None = None
        self._has_adjoints = False

    def value(self, phases: Envelope) -> float:
        if phases is not self._solved:
            fractions = stack_on(phases, self._grid, len(self._medium.conductivities)).fractions
            self._solved, self._has_adjoints = None, False
            self._medium.fill(fractions)
            self._value = self._solve_states()
            self._solved = phases
            self.evaluations += 1
        return self._value

    def tensors(self, phases: Envelope) -> Tensors:
        self._solve_all(phases)
        return self._tensors

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        self._solve_all(phases)
        return self._by_fractions.array()

    def _solve_states(self) -> float:
        """Set `_states` for the medium as it now is, and return the misfit."""
        raise NotImplementedError

    def _solve_adjoints(self) -> None:
        raise NotImplementedError

    def _solve_all(self, phases: Envelope) -> None:
        self.value(phases)
        if not self._has_adjoints:
            self._solve_adjoints()
            for fields, arrays in zip(self._fields, zip(self._states, self._adjoints)):
                for field, array in zip(fields, arrays):
                    field.dat.data_wo.reshape(array.shape)[:] = array
            self._has_adjoints = True

    def _s1_terms(self) -> list[Expr]:
        medium, identity = self._medium, fd.Identity(self._grid.dim)
        terms = [term for u, p in self._fields for term in diffusion_terms(medium.sigma, u, p)]
        return terms + [
            -medium.source * sum(p) * identity for _, p in self._fields if medium.sources
        ]

    def _s0_terms(self) -> list[Expr]:
        """χ_k Dσ_kᵀ∇u∇p and −χ_k p ∇f_k, for the coefficients that vary."""
        medium, axes = self._medium, range(self._grid.dim)
        varying = [
            (chi, s) for chi, s in zip(medium.fractions, medium.conductivities) if not is_uniform(s)
        ]
        sources = [
            (chi, f) for chi, f in zip(medium.fractions, medium.sources or []) if not is_uniform(f)
        ]
        terms = []
        for u, p in self._fields:
            terms += [
                chi * fd.as_vector([energy(s.dx(axis), u, p) for axis in axes])
                for chi, s in varying
            ]
            terms += [-chi * sum(p) * fd.grad(f) for chi, f in sources]
        return terms

    @cached_property
    def _tensors(self) -> Tensors:
        s0, s1 = (
            sum(terms[1:], terms[0]) if terms else None
            for terms in (self._s0_terms(), self._s1_terms())
        )
        return Tensors(S0=s0, S1=s1, degree=self._medium.degree)

    @cached_property
    def _by_fractions(self) -> Assembler:
        """∂J/∂χ_k = σ_k∇u·∇p − f_k p."""
        medium = self._medium
        sources = medium.sources or [0] * len(medium.conductivities)
        densities = [
            sum(energy(sigma, u, p) - f * sum(p) for u, p in self._fields)
            for sigma, f in zip(medium.sigma_by_fractions, sources)
        ]
        test = fd.TestFunction(fd.VectorFunctionSpace(self._grid.mesh, "DG", 0, dim=len(densities)))
        return Assembler(fd.inner(fd.as_vector(densities), test) * medium.dx)

    def _weight_from(self, phases: Envelope, noise_misfit: float, noise_share: float) -> float:
        misfit = self.value(phases)
        noise_misfit = min(noise_misfit, misfit)
        cost = noise_share * noise_misfit + MODEL_ERROR_SHARE * (misfit - noise_misfit)
        return cost / self._grid.length ** (self._grid.dim - 1)

    def _taped_forms(self, phases: Envelope) -> tuple[Any, Any]:
        """The stiffness and source forms, written afresh from the phases that the tape follows."""
        grid, medium = self._grid, self._medium
        trial, test = fd.TrialFunction(grid.space), fd.TestFunction(grid.space)
        sigma = phases.mix([fixed_in_space(s, grid.mesh) for s in medium.conductivities])
        sigma = medium.blend(phases.fractions) if medium.blend else sigma
        source = (
            phases.mix([fixed_in_space(f, grid.mesh) for f in medium.sources])
            if medium.sources
            else 0
        )
        return fd.inner(
            sigma * fd.grad(trial), fd.grad(test)
        ) * medium.dx, source * test * medium.dx

    def _boundary_function(self, values: np.ndarray) -> fd.Function:
        return self._grid.function(self._surface.scatter(values[:, None])[:, 0])
