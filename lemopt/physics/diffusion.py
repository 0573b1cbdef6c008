"""Functionals of solutions of −div(σ∇u) = f: their states, adjoints and derivatives."""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from lemopt.core.forms import Assembler, fixed_in_space, is_uniform
from lemopt.core.stiffness import couplings
from lemopt.derivatives.cut_cell import through_fractions, through_transport
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of, stack_on
from lemopt.physics.medium import Medium
from lemopt.problems.base import Problem, overrides


def diffusion_terms(sigma: Expr, state: Expr, adjoint: Expr) -> list[Expr]:
    """The terms that ∫ σ∇u·∇p gives S1: (σ∇u·∇p) I, −∇p⊗σ∇u and −∇u⊗σᵀ∇p, over all currents."""
    products = fd.dot(fd.grad(adjoint).T, fd.grad(state))  # Σ ∇p_i ⊗ ∇u_i
    identity = fd.Identity(products.ufl_shape[0])
    sigma = sigma if sigma.ufl_shape else sigma * identity
    return [fd.inner(sigma, products) * identity, -products * sigma.T, -products.T * sigma]


def energy(sigma: Expr, state: Expr, adjoint: Expr) -> Expr:
    """σ∇u·∇p, over all currents."""
    return fd.inner(fd.grad(state) * (sigma.T if sigma.ufl_shape else sigma), fd.grad(adjoint))


class Diffusion(Problem):
    """A subclass solves for its `states`, each of `components` columns, and their adjoints."""

    def __init__(self, medium: Medium, states: int, components: int) -> None:
        self._grid, self._medium = medium.grid, medium
        space = fd.VectorFunctionSpace(medium.grid.mesh, "CG", 1, dim=components)
        self._fields = [(fd.Function(space), fd.Function(space)) for _ in range(states)]
        self._states: list[Any] = [None] * states
        self._adjoints: list[Any] = [None] * states
        self._solved: Envelope | None = None
        self._has_adjoints = self._has_fields = False

    def value(self, phases: Envelope) -> float:
        if phases is not self._solved:
            self._fill(phases)
            self._value, self._solved = self._evaluate(phases), phases
        return self._value

    def tensors(self, phases: Envelope) -> Tensors:
        self._solve_all(phases)
        return self._tensors

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        return self._in_cells(phases, slice(None))

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        # Only the cut cells' rows of ∂J/∂fractions count, so the others are not computed.
        if overrides(self, Diffusion.fraction_derivative):
            return super().cut_cell_derivative(phases)
        stack = stack_of(phases)
        sensitivity = np.zeros(stack.fractions.shape)
        sensitivity[stack.cut_cells] = self._in_cells(phases, stack.cut_cells)
        return self._grid.cofunction(
            through_transport(stack, through_fractions(stack, sensitivity))
        )

    def _in_cells(self, phases: Envelope, cells: np.ndarray | slice) -> np.ndarray:
        """Some rows of ∂J/∂fractions."""
        if not self._medium.plain or self._medium.sources:
            self._solve_all(phases)
            return self._by_fractions.array()[cells]
        self._find_adjoints(phases)
        pairs = zip(self._states, self._adjoints)
        return (self._medium.slopes(cells) * sum(couplings(self._grid, cells, *p) for p in pairs)).T

    def _fill(self, phases: Envelope) -> None:
        """Begin an evaluation: mix the medium by the fractions of these phases."""
        stack = stack_on(phases, self._grid, len(self._medium.conductivities))
        self._solved, self._has_adjoints = None, False
        self._medium.fill(stack.fractions)
        self.evaluations += 1

    def _evaluate(self, phases: Envelope) -> float:
        return self._solve_states()

    def _solve_states(self) -> float:
        """Set `_states` for the medium as it now is, and return J."""
        raise NotImplementedError

    def _solve_adjoints(self) -> None:
        raise NotImplementedError

    def _find_adjoints(self, phases: Envelope) -> None:
        self.value(phases)
        if not self._has_adjoints:
            self._solve_adjoints()
            self._has_adjoints, self._has_fields = True, False

    def _solve_all(self, phases: Envelope) -> None:
        """Also put the states and their adjoints into the Functions that forms use."""
        self._find_adjoints(phases)
        if not self._has_fields:
            for fields, arrays in zip(self._fields, zip(self._states, self._adjoints)):
                for field, array in zip(fields, arrays):
                    field.dat.data_wo.reshape(array.shape)[:] = array
            self._has_fields = True

    def _s1_terms(self) -> list[Expr]:
        medium, identity = self._medium, fd.Identity(self._grid.dim)
        terms = [term for u, p in self._fields for term in diffusion_terms(medium.sigma, u, p)]
        if medium.sources:
            terms.append(medium.source * self._by_source() * identity)
        return terms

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
        return terms + [chi * self._by_source() * fd.grad(f) for chi, f in sources]

    def _by_source(self) -> Expr:
        """∂J/∂f as a density: −p, unless J holds the source itself."""
        return -sum(sum(p) for _, p in self._fields)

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
            sum(energy(sigma, u, p) for u, p in self._fields) + f * self._by_source()
            for sigma, f in zip(medium.sigma_by_fractions, sources)
        ]
        test = fd.TestFunction(fd.VectorFunctionSpace(self._grid.mesh, "DG", 0, dim=len(densities)))
        return Assembler(fd.inner(fd.as_vector(densities), test) * medium.dx)

    def _taped_forms(self, phases: Envelope) -> tuple[ufl.Form, ufl.Form]:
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
