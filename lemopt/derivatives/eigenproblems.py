"""The eigenproblem a(u, v) = λ m(u, v) of two forms: its lowest modes, and their derivatives."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import preprocess_form

from lemopt.core.internals import matrix_assembler
from lemopt.core.parallel import anywhere, largest, total
from lemopt.derivatives.forms import Functional, weighted_sum
from lemopt.derivatives.systems import System, free_rows
from lemopt.derivatives.values import set_values
from lemopt.errors import InputError, SolveError
from lemopt.linear.columns import product
from lemopt.linear.eigen import TIE, TOO_FEW, dominant_inverse, lowest_modes
from lemopt.linear.factors import Factors

ASYMMETRY, ROUNDING = 1e-9, 1e-14  # what is let pass, of a row's size and of the largest row's
SPREAD = 1e6  # the ratio of two shifted eigenvalues beyond which the higher one loses digits
SHIFTS = 1e-6 * 4.0 ** np.arange(20)  # in units of a typical ratio of the two diagonals
# How many times as far away as an eigenvalue of negative mass the lowest of positive mass may be.
REACHES = 4.0 ** np.arange(1, 21)
# The mean derivative of a repeated eigenvalue keeps a symmetric shape symmetric, even at a saddle.
# This share of each mode's own derivative lets the first step part the copies.
TILT = 1e-4
UNBOUNDED = (
    "The eigenvalues have no lower bound: no multiple of the mass makes the stiffness positive "
    "definite. Give each unknown some stiffness or some mass, in a void too. Replace a Lagrange "
    "multiplier, such as a pressure, by a penalty. If the mass changes sign, the stiffness must be "
    "positive definite or semidefinite by itself."
)


class Eigenproblem:
    """All methods use the present values of the Functions and Constants in the forms."""

    def __init__(self, stiffness: ufl.Form, mass: ufl.Form, bcs: Sequence, count: int) -> None:
        self.stiffness, self.mass, self.bcs, self.count = stiffness, mass, bcs, count
        self.space = stiffness.arguments()[0].function_space()
        self._comm, self._free = self.space.mesh().comm, free_rows(self.space, bcs)
        self._shift, self._value = fd.Constant(0.0), fd.Constant(0.0)
        self._mode = fd.Function(self.space)

    def solve(self) -> np.ndarray:
        """Return the lowest eigenvalues. Their modes are kept, with any that tie with the last."""
        factors = self._system.factors()
        with ExitStack() as cleanup:
            stiffness, mass = factors.matrix, self._mass_assembler.assemble().petscmat
            cleanup.callback(mass.destroy)
            self._require_symmetric(stiffness, "stiffness")
            self._require_symmetric(mass, "mass")
            shifted, modes = self._lowest(factors, mass)
        values = total(self._comm, np.sum(modes * product(stiffness, modes), axis=0))
        self._values, self._modes = np.maximum.accumulate(values), modes  # despite rounding
        self._clusters = np.cumsum(np.diff(shifted, prepend=shifted[0]) > TIE * shifted)
        PETSc.garbage_cleanup(self._comm)  # as Firedrake's solvers do
        return self._values[: self.count]

    def modes(self) -> list[fd.Function]:
        """Those of the last solve, with m(u, u) = 1."""
        functions = [fd.Function(self.space) for _ in range(self.count)]
        for function, mode in zip(functions, self._modes.T):
            set_values(function, mode)
        return functions

    def derivative(self, weights: Sequence[float], variable: Any) -> Any:
        """That of Σ weight × λ by a Function or a mesh's vertices, at the last solve.

        Each λ gives a′(u, u) − λ m′(u, u). The modes of a repeated one are arbitrary, so they share
        their weights equally, but for the TILT.
        """
        sums = np.bincount(self._clusters[: self.count], weights, self._clusters[-1] + 1)
        shares = (1 - TILT) * (sums / np.bincount(self._clusters))[self._clusters]
        shares[: self.count] += TILT * np.array(weights)
        parts = []
        for index in np.flatnonzero(shares):
            set_values(self._mode, self._modes[:, index])
            set_values(self._value, self._values[index : index + 1])
            parts.append((shares[index], self._residual.derivative(variable)))
        return weighted_sum(parts, variable)

    def _lowest(self, unshifted: Factors, mass: PETSc.Mat) -> tuple[np.ndarray, np.ndarray]:
        """Solve for λ + shift, with the least shift that leaves all eigenvalues clear of zero."""
        failure = SolveError(UNBOUNDED)
        attempts = 2  # a singular matrix may pass for definite by rounding, but only at one shift
        for shift in self._shifts(unshifted, mass):
            factors = self._shifted(shift) if shift else unshifted
            if not factors.is_definite():
                continue
            try:
                factors = self._clear_of_negative_mass(factors, shift, mass)
                solve = partial(self._solved, factors)
                values, modes = lowest_modes(
                    factors.matrix, mass, solve, ~self._free, self.count, with_ties=True
                )
            except SolveError as error:
                failure, attempts = error, attempts - 1
                if not attempts:
                    break
            else:
                if values[-1] < SPREAD * values[0]:
                    return values, modes
        raise failure

    def _shifts(self, unshifted: Factors, mass: PETSc.Mat) -> Iterator[float]:
        yield 0.0
        stiff, heavy = (matrix.getDiagonal().array for matrix in (unshifted.matrix, mass))
        rows = self._free & (stiff != 0) & (heavy != 0)
        # A geometric mean, since slivers and penalties make some ratios huge.
        logarithms = total(self._comm, np.log(np.abs(stiff[rows] / heavy[rows])).sum())
        unit = np.exp(logarithms / max(total(self._comm, np.count_nonzero(rows)), 1))
        signs = [1, -1] if anywhere(self._comm, heavy < 0) else [1]
        yield from np.outer(unit * SHIFTS, signs).ravel()

    def _clear_of_negative_mass(self, factors: Factors, shift: float, mass: PETSc.Mat) -> Factors:
        """Modes of negative mass stall the search if they are the nearest. So move towards ours.

        The shifted stiffness stays definite until the shift passes the lowest of our eigenvalues.
        """
        solve = partial(self._solved, factors)
        inverse = dominant_inverse(factors.matrix, mass, solve, ~self._free)
        if not inverse < 0:
            return factors
        steps = REACHES / inverse
        passed = bisect_left(steps, True, key=lambda s: not self._shifted(shift + s).is_definite())
        if passed == len(steps):
            raise SolveError(TOO_FEW.format(self.count))
        # This goes between 1/8 and 1/2 of the way.
        moved = self._shifted(shift + (steps[passed] / 8 if passed else 0))
        if not moved.is_definite():  # the matrix passed for definite by rounding
            raise SolveError(UNBOUNDED)
        return moved

    def _shifted(self, shift: float) -> Factors:
        set_values(self._shift, np.array([shift]))
        return self._shifted_system.factors()

    def _solved(self, factors: Factors, loads: np.ndarray) -> np.ndarray:
        return np.column_stack([factors.solve(load * self._free) for load in loads.T])

    def _require_symmetric(self, matrix: PETSc.Mat, name: str) -> None:
        starts, _, entries = matrix.getValuesCSR()
        if anywhere(self._comm, ~np.isfinite(entries)):
            raise SolveError(f"The {name} of an eigenproblem is not finite. Check its form.")
        probe = np.random.default_rng(0).uniform(-1, 1, (len(self._free), 1))
        skew = (product(matrix, probe) - product(matrix, probe, transpose=True))[:, 0]
        sizes = np.add.reduceat(np.append(np.abs(entries), 0), starts[:-1])
        allowed = ASYMMETRY * sizes + ROUNDING * largest(self._comm, sizes)
        if anywhere(self._comm, np.abs(skew) > allowed):
            raise InputError(
                f"The {name} is not symmetric, so the eigenvalues may be complex. Write a form "
                "that stays the same when the trial and the test function change places."
            )

    @cached_property
    def _system(self) -> System:
        return self._system_of(self.stiffness)

    @cached_property
    def _shifted_system(self) -> System:
        return self._system_of(self.stiffness + self._shift * self.mass)

    def _system_of(self, form: ufl.Form) -> System:
        return System(preprocess_form(form, complex_mode=False), self.bcs, self._free, None, {})

    @cached_property
    def _mass_assembler(self) -> Any:
        return matrix_assembler(preprocess_form(self.mass, complex_mode=False), self.bcs, None)

    @cached_property
    def _residual(self) -> Functional:
        form = self.stiffness - self._value * self.mass
        return Functional(ufl.replace(form, dict.fromkeys(form.arguments(), self._mode)))
