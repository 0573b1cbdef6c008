"""The mistakes behind a derivative that fails its check. Each is tested before it is named."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from lemopt.core.fields import as_field
from lemopt.core.parallel import anywhere, total
from lemopt.derivatives.factors import EXPLAINED, ZERO, Fit, Mend, mentions, sentences
from lemopt.derivatives.summands import Part, summands
from lemopt.derivatives.tape import FIXED_DEGREE, Recording, fixed_quadrature
from lemopt.derivatives.tensors import Tensors
from lemopt.derivatives.terms import Term, assembled
from lemopt.derivatives.values import temporarily, values_of
from lemopt.envelope import Envelope, stack_of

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
MISSING = "A term is missing, or one is wrong in more than a factor."
ALIKE = (
    "Several factors are wrong, and cannot be told apart here. Check on a finer mesh, or join "
    "terms that are alike."
)
SURFACE = "That holds for inner velocities: ds changes by div θ − Dθ n·n, which they do not feel."
NOT_FINITE = "is not finite. Look for a division by zero, or a root of a negative number."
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

    terms: list[Term]
    by_hand: np.ndarray
    by_tape: np.ndarray
    phases: Envelope
    recording: Recording
    scale: float  # to which errors are relative
    tolerance: float

    def __post_init__(self) -> None:
        self.names = [term.name for term in self.terms if term.name is not None]
        self.allowed = self.tolerance * self.scale
        self._grid = stack_of(self.phases).grid
        self._inside = ~self._grid.on_boundary[: self._grid.owned, None]
        self._difference = self.by_hand - self.by_tape

    def causes(self) -> tuple[list[str], np.ndarray]:
        """The first explanation that fits, and the difference that is left if it is mended."""
        for term in self.terms:
            if anywhere(self._grid.comm, ~np.isfinite(term.rows)):
                return [f"T{term.subject[1:]} {NOT_FINITE}"], self._difference
        if anywhere(self._grid.comm, ~np.isfinite(self.by_tape)):
            return [f"The tape's derivative {NOT_FINITE}"], self._difference
        if not self.names and (cause := _first(self._factors, self._quadrature)):
            return [cause], self._difference
        fit = Fit(self._difference, lambda rows: rows * self._inside, self.phases, self.allowed)
        wholes = [Part(term, term.rows) for term in self.terms]
        mends = fit.mends(wholes, lambda: self._summands)
        one_part = len(mends) == 1 and len(mends[0].parts) == 1
        if not self.names and not one_part and (cause := _first(self._adjoint)):
            return [cause], self._difference
        if mends:
            rest = self._difference - (mends[0].change if len(mends) == 1 else 0)
            return self._described(mends), rest
        if not self.names:
            return [self._hint() or self._not_found()], self._difference
        if cause := _first(self._quadrature, self._adjoint):
            return [cause], self._difference
        if fit.is_spanned_by(wholes):
            return [ALIKE], self._difference
        hint = self._hint() or self._inexactness()
        return [self._with_hint(MISSING, hint, self.names)], self._difference

    def may_move_data(self, mend: Mend) -> bool:
        """Tell whether it only drops what would hold a Function still, which the tape moves."""
        terms = [part.term for part in mend.parts]
        integrands = [i.integrand() for term in terms for i in term.integrals(self.phases)]
        return set(mend.faults) == {ZERO} and self._has_gradient_of_data(integrands)

    @cached_property
    def _summands(self) -> list[Part]:
        found = (summands(term, term.integrals(self.phases), self.phases) for term in self.terms)
        return [part for parts in found for part in parts]

    def _described(self, mends: list[Mend]) -> list[str]:
        *others, last = sentences(mends, self.names)
        hint = None
        dropped = [part.summand for part in mends[0].parts if part.summand is not None]
        holds_still = self._has_gradient_of_data(dropped) or not dropped
        if holds_still and self.may_move_data(mends[0]) and self._moves_a_function():
            hint = MOVING
        elif set(mends[0].faults) == {ZERO} and self._is_within(self._beside_the_boundary()):
            hint = SURFACE
        elif self.names and len(mends[0].parts) > 1:
            hint = _first(self._adjoint)
        elif not self.names:
            hint = _first(self._adjoint, self._one_region)
        right = set(self.names) - {part.term.name for mend in mends for part in mend.parts}
        return [*others, self._with_hint(last, hint, list(right))]

    @staticmethod
    def _with_hint(cause: str, hint: str | None, right: list[str]) -> str:
        return cause if not hint or mentions(hint, right) else f"{cause} {hint}"

    def _hint(self) -> str | None:
        return _first(self._one_region, self._interfaces, self._translation)

    def _inexactness(self) -> str | None:
        small = self._norm(self._difference) < SMALL * self._norm(self.by_tape)
        return "The error is small: try tighter solver tolerances." if small else None

    def _not_found(self) -> str:
        if hint := self._inexactness():
            return f"{NOT_FOUND} {hint}"
        if not self._summands:
            return f"{NOT_FOUND} Give Tensors, a form or a dict of terms, which can be taken apart."
        if self.recording.has_formulas_on_the_boundary():
            return f"{NOT_FOUND} {MISSING} Look at both S0 and S1. {S0_IS}"
        return f"{NOT_FOUND} {MISSING} Look at S1, and at the adjoint."

    def _factors(self) -> Iterator[str]:
        if (factor := factor_between(self.by_hand, self.by_tape, self._dot)) is not None:
            yield scaled_wrongly("The formula", factor)
        if not self._tensors():
            return
        s0 = self._with(S1=None)
        for name, part in (("S0", s0), ("S1", self.by_hand - s0)):
            if self._is_negligible(part - self._difference):
                if name == "S1":
                    yield "S1 should be zero."
                else:
                    yield MOVING if self._moves_a_function() else f"S0 should be zero. {S0_IS}"
            elif factor := factor_between(part, part - self._difference, self._dot):
                yield scaled_wrongly(name, factor)

    def _quadrature(self) -> Iterator[str]:
        if not (degrees := {tensors.degree for tensors in self._tensors()}):
            return
        for degree in sorted(filter(None, self.recording.degrees())):
            if degrees != {degree} and self._is_negligible(
                self._with(degree=degree) - self.by_tape
            ):
                yield f"Quadrature: the functional's is of degree {degree}. Give Tensors the same."
        if None in self.recording.degrees():
            by_hand = self._with(degree=FIXED_DEGREE)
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
                flipped = self._with()
            if self._is_negligible(flipped - self.by_tape):
                yield (
                    f"The Function {function.name()}, probably the adjoint, has the wrong sign: "
                    "with its negative the formula is right."
                )

    def _one_region(self) -> Iterator[str]:
        holding = [phase for phase, region in enumerate(self._regions.T) if self._is_within(region)]
        if len(holding) == 1:
            yield (
                f"The formula is wrong only in the region of phase {holding[0]}. Look at that "
                "phase's values and terms."
            )

    def _interfaces(self) -> Iterator[str]:
        if self._is_within(self._regions.sum(axis=1) > 1):
            yield (
                "The formula is wrong only where phases meet. Look for a term of S1 that is "
                "constant in one phase's region, such as its value or its volume."
            )

    @cached_property
    def _regions(self) -> np.ndarray:
        return self._grid.vertex_sums(stack_of(self.phases).fractions)[: self._grid.owned] > 0

    def _beside_the_boundary(self) -> np.ndarray:
        return self._grid.widened(self._grid.on_boundary)[: self._grid.owned]

    def _is_within(self, region: np.ndarray) -> bool:
        elsewhere = ~region[:, None] & self._inside
        room = anywhere(self._grid.comm, elsewhere)
        return room and self._is_negligible(self._difference * elsewhere)

    def _translation(self) -> Iterator[str]:
        """S1 does not feel a translation of the whole mesh, so what does is S0."""
        if self.recording.has_formulas_on_the_boundary():  # which feel it too
            return
        net = np.linalg.norm(total(self._grid.comm, self._difference.sum(axis=0)))
        if not net > 1e-2 * EXPLAINED * total(self._grid.comm, np.abs(self._difference).sum()):
            return
        if self._moves_a_function():
            yield MOVING
        if sum(tensors.S0 is None for tensors in self._tensors()) == len(self.terms):
            yield f"S0 is missing. {S0_IS}"
        yield f"A term of S0 is missing or wrong. {S0_IS} Functions move with the mesh instead."

    def _moves_a_function(self) -> bool:
        """Tell whether S0 holds the gradient of a Function that the functional takes as given."""
        return self._has_gradient_of_data(self._expressions(["S0"]))

    def _has_gradient_of_data(self, expressions: list) -> bool:
        given = {id(holder) for holder in self.recording.given()}
        return any(
            id(function) in given
            for part in expressions
            for gradient in extract_type(part, ufl.classes.Grad)
            for function in extract_coefficients(gradient)
        )

    def _functions(self) -> list[fd.Function]:
        found = {f for part in self._expressions(["S0", "S1"]) for f in extract_coefficients(part)}
        return sorted(found, key=lambda function: function.count())

    def _tensors(self) -> list[Tensors]:
        return [term.formula for term in self.terms if isinstance(term.formula, Tensors)]

    def _expressions(self, names: list[str]) -> list:
        parts = (getattr(tensors, name) for tensors in self._tensors() for name in names)
        forms = [term.formula for term in self.terms if isinstance(term.formula, ufl.Form)]
        return forms + [as_field(part) for part in parts if part is not None]

    def _with(self, **changes: Any) -> np.ndarray:
        """Assemble the formula again, with these changes to its Tensors."""
        formulas = (term.formula for term in self.terms)
        changed = (replace(f, **changes) if isinstance(f, Tensors) else f for f in formulas)
        return np.sum([assembled(formula, self.phases) for formula in changed], axis=0)

    def _is_negligible(self, rest: np.ndarray) -> bool:
        return self._norm(rest) < EXPLAINED * self._norm(self._difference)

    def _dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return self._grid.dot(first * self._inside, second)

    def _norm(self, rows: np.ndarray) -> float:
        return np.sqrt(self._dot(rows, rows))


def _first(*searches: Callable[[], Iterator[str]]) -> str | None:
    return next((cause for search in searches for cause in search()), None)
