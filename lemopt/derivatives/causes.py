"""The mistakes behind a derivative that fails its check. Each is tested before it is named."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from lemopt.core.fields import as_field
from lemopt.core.parallel import anywhere, total
from lemopt.derivatives.tape import FIXED_DEGREE, Recording, fixed_quadrature
from lemopt.derivatives.tensors import Tensors
from lemopt.derivatives.values import temporarily, values_of
from lemopt.envelope import Envelope, stack_of

EXPLAINED = 1e-3  # the share of a difference that its cause may leave over
SMALL = 1e-3  # a relative error that is more likely inexactness than a mistake

NOT_FOUND = "not found."
TAPE_FAILS = (
    f"{NOT_FOUND} The tape's own derivative fails the Taylor test. Try tighter solver tolerances, "
    "and look for a kink or a jump in an integrand."
)
MOVING = (
    "A Function moves with the mesh, so its gradient adds nothing to S0. Drop that term, or give "
    "the functional a formula of x in place of the Function."
)
NO_DERIVATIVE = (
    "fraction_derivative is not the derivative of value. Each entry is an integral over its cell, "
    "by the quadrature of value, with a column for each phase; and solves must be tight."
)
S0_IS = "S0 holds the gradient of each formula of x in the functional and in its equations."


def factor_between(given: np.ndarray, right: np.ndarray, dot: Callable = np.vdot) -> float | None:
    """The c for which given = c × right, if there is one."""
    if not dot(right, right) > 0:
        return None
    factor = dot(given, right) / dot(right, right)
    rest, difference = given - factor * right, given - right
    return factor if dot(rest, rest) < EXPLAINED**2 * dot(difference, difference) else None


def scaled_wrongly(what: str, factor: float) -> str:
    if abs(factor + 1) < EXPLAINED:
        return f"{what} has the wrong sign."
    if abs(factor) < 1e-9:
        return f"{what} is zero, and should not be."
    return f"{what} is off by a constant factor: it is {factor:.4g} times what it should be."


def of_cut_cell(slopes: np.ndarray, measured: np.ndarray, shares: np.ndarray) -> str | None:
    """Judge slopes along some velocities by finite differences, given each phase's share."""
    if (factor := factor_between(slopes, measured)) is not None:
        return scaled_wrongly("fraction_derivative", factor)
    for phase, share in enumerate(shares):
        if factor := factor_between(share, share + measured - slopes):  # a column may well be zero
            return scaled_wrongly(f"The column of phase {phase} in fraction_derivative", factor)
    return None


@dataclass
class Mismatch:
    """A formula's derivative and the tape's, with a row for each owned vertex."""

    formula: Any
    by_hand: np.ndarray
    by_tape: np.ndarray
    phases: Envelope
    recording: Recording

    def __post_init__(self) -> None:
        self._grid = stack_of(self.phases).grid
        self._inside = ~self._grid.on_boundary[: self._grid.owned, None]
        self._difference = self.by_hand - self.by_tape

    def cause(self) -> str:
        """The first explanation that fits. Those that account for all of it come first."""
        searches = self._factors, self._quadrature, self._adjoint, self._region, self._translation
        for search in searches:
            if cause := next(search(), None):
                return cause
        if self._norm(self._difference) < SMALL * self._norm(self.by_tape):
            return f"{NOT_FOUND} The error is small: try tighter solver tolerances."
        if self.recording.has_formulas_on_the_boundary():
            return f"{NOT_FOUND} Look at the terms of both S0 and S1. {S0_IS}"
        return f"{NOT_FOUND} Look at the terms of S1: their signs, transposes and the adjoint."

    def _factors(self) -> Iterator[str]:
        if (factor := factor_between(self.by_hand, self.by_tape, self._dot)) is not None:
            yield scaled_wrongly("The formula", factor)
        if not isinstance(self.formula, Tensors):
            return
        s0 = self._of(replace(self.formula, S1=None))
        for name, part in (("S0", s0), ("S1", self.by_hand - s0)):
            if self._is_negligible(part - self._difference):
                if name == "S1":
                    yield "S1 should be zero."
                else:
                    yield MOVING if self._moves_a_function() else f"S0 should be zero. {S0_IS}"
            elif factor := factor_between(part, part - self._difference, self._dot):
                yield scaled_wrongly(name, factor)

    def _quadrature(self) -> Iterator[str]:
        if not isinstance(self.formula, Tensors):
            return
        for degree in sorted(filter(None, self.recording.degrees() - {self.formula.degree})):
            if self._is_negligible(self._of(replace(self.formula, degree=degree)) - self.by_tape):
                yield f"Quadrature: the functional's is of degree {degree}. Give Tensors the same."
        if None in self.recording.degrees():
            by_hand = self._of(replace(self.formula, degree=FIXED_DEGREE))
            with fixed_quadrature():
                by_tape = Recording(self.recording.function, self.phases).by_shift(self.phases)
            if self._is_negligible(by_hand - by_tape):
                yield (
                    "Quadrature: with the same degree in both, the formula is right. Fix it, as in "
                    "dx(degree=4) and Tensors(..., degree=4)."
                )

    def _adjoint(self) -> Iterator[str]:
        """Try each Function of the formula with the other sign."""
        for function in self._functions():
            if any(function is fraction for fraction in self.phases.fractions):
                continue
            with temporarily([(function, -values_of(function))]):
                flipped = self._of(self.formula)
            if self._is_negligible(flipped - self.by_tape):
                yield (
                    f"The Function {function.name()}, probably the adjoint, has the wrong sign: "
                    "with its negative the formula is right."
                )

    def _region(self) -> Iterator[str]:
        stack, grid = stack_of(self.phases), self._grid
        regions = grid.vertex_sums(stack.fractions)[: grid.owned] > 0

        def holds_it(region: np.ndarray) -> bool:
            elsewhere = ~region[:, None] & self._inside
            room = anywhere(grid.comm, elsewhere)
            return room and self._is_negligible(self._difference * elsewhere)

        holding = [phase for phase, region in enumerate(regions.T) if holds_it(region)]
        if len(holding) == 1:
            yield (
                f"The formula is wrong only in the region of phase {holding[0]}. Look at that "
                "phase's values and terms."
            )
        if holds_it(regions.sum(axis=1) > 1):
            yield (
                "The formula is wrong only where phases meet. Look for a term of S1 that is "
                "constant in one phase's region, such as its value or its volume."
            )

    def _translation(self) -> Iterator[str]:
        """S1 does not feel a translation of the whole mesh, so what does is S0."""
        if self.recording.has_formulas_on_the_boundary():  # which feel it too
            return
        net = np.linalg.norm(total(self._grid.comm, self._difference.sum(axis=0)))
        if not net > 1e-2 * EXPLAINED * total(self._grid.comm, np.abs(self._difference).sum()):
            return
        if self._moves_a_function():
            yield MOVING
        if isinstance(self.formula, Tensors) and self.formula.S0 is None:
            yield f"S0 is missing. {S0_IS}"
        yield f"A term of S0 is missing or wrong. {S0_IS} Functions move with the mesh instead."

    def _moves_a_function(self) -> bool:
        """Tell whether S0 holds the gradient of a Function that the functional takes as given."""
        given = {id(holder) for holder in self.recording.given()}
        return any(
            id(function) in given
            for part in self._expressions(["S0"])
            for gradient in extract_type(part, ufl.classes.Grad)
            for function in extract_coefficients(gradient)
        )

    def _functions(self) -> list[fd.Function]:
        found = {f for part in self._expressions(["S0", "S1"]) for f in extract_coefficients(part)}
        return sorted(found, key=lambda function: function.count())

    def _expressions(self, names: list[str]) -> list:
        if not isinstance(self.formula, Tensors):
            return [self.formula] if isinstance(self.formula, ufl.Form) else []
        parts = (getattr(self.formula, name) for name in names)
        return [as_field(part) for part in parts if part is not None]

    def _of(self, formula: Any) -> np.ndarray:
        tensors = isinstance(formula, Tensors)
        derivative = formula.distributed(self.phases) if tensors else fd.assemble(formula)
        return np.array(derivative.dat.data_ro)

    def _is_negligible(self, rest: np.ndarray) -> bool:
        return self._norm(rest) < EXPLAINED * self._norm(self._difference)

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return self._grid.dot(first * self._inside, second)

    def _norm(self, rows: np.ndarray) -> float:
        return np.sqrt(self._dot(rows, rows))
