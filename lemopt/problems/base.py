"""The Problem protocol, and weighted sums."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from lemopt.core.fields import members_of
from lemopt.derivatives import cut_cell
from lemopt.derivatives.replay import Replay
from lemopt.derivatives.tape import NoFunctional
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of
from lemopt.problems.guards import guard_methods
from lemopt.problems.guidance import Guidance


class Problem:
    """A functional J of the phases.

    A subclass needs only `functional`, from which the tape supplies the rest. It may override
    `value`, `tensors` and `fraction_derivative` with formulas of its own. Problems combine:
    `a + 0.1 * b`.
    """

    evaluations = 0  # how often the states were solved for
    _counted = True  # whether `evaluations` is kept for the problem, if it does not do so itself
    _recording: Replay | None = None
    _replay: type[Replay] = Replay

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        guard_methods(cls)
        if cls.__module__.startswith("lemopt.") and "_counted" not in vars(cls):
            cls._counted = False  # our own problems count their solves, or have none

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        """J in plain Firedrake, for the tape. It may use mesh, fractions, mix and volumes."""
        raise NoFunctional(
            f"{type(self).__name__} has no functional(), which this needs. Define it, or define "
            "value() and fraction_derivative(); with tensors() alone, use SteepestDescent."
        )

    def value(self, phases: Envelope) -> float:
        return self._recorded(phases).value(phases)

    def tensors(self, phases: Envelope) -> Tensors | None:
        """S0 and S1 by hand, valid until the problem next sees other phases."""
        return None

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        """∂J/∂fractions, with a row for each of this rank's cells and a column for each phase."""
        return self._recorded(phases).by_fractions(phases)

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        """dJ(θ) when the mesh moves with θ and the fractions ride along. θ must vanish on ∂D."""
        tensors = self.tensors(phases)
        if tensors is not None:
            return tensors.distributed(phases)
        return stack_of(phases).grid.cofunction(self._recorded(phases).by_shift(phases))

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        """dJ(θ) when θ transports the phases over the fixed mesh."""
        stack = stack_of(phases)
        return stack.grid.cofunction(cut_cell.through_transport(stack, self._by_values(phases)))

    def on(self, mesh: fd.MeshGeometry) -> Problem | None:
        """The same problem on another mesh of the domain, or None if it cannot move."""
        return None

    def perimeter_weight(self, phases: Envelope) -> float:
        """What a unit of interface should cost near these phases, given the data's noise."""
        return 0.0

    def guidance(self, phases: Envelope) -> Guidance:
        """What Multilevel should know near these phases."""
        return Guidance(perimeter_weight=self.perimeter_weight(phases))

    def _by_values(self, phases: Envelope) -> np.ndarray:
        return cut_cell.through_fractions(stack_of(phases), self.fraction_derivative(phases))

    def _recorded(self, phases: Envelope) -> Replay:
        known = self._recording
        # A copy of a problem comes with the original's recording.
        if known is None or known.function != self.functional or not known.fits(phases):
            known = self._recording = self._replay(self.functional, phases)
        return known

    def __add__(self, other: Problem) -> Problem:
        if isinstance(other, Real) and other == 0:  # for sum()
            return self
        return (
            WeightedSum([(1.0, self), (1.0, other)])
            if isinstance(other, Problem)
            else NotImplemented
        )

    def __mul__(self, weight: float) -> Problem:
        return WeightedSum([(float(weight), self)]) if isinstance(weight, Real) else NotImplemented

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Problem:
        return self * -1

    def __sub__(self, other: Problem) -> Problem:
        return self + -other

    def __truediv__(self, divisor: float) -> Problem:
        return self * (1 / divisor)


class WeightedSum(Problem):
    def __init__(self, terms: list[tuple[float, Problem]]) -> None:
        self.terms = terms

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        return max(term.evaluations for _, term in self.terms)

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        return self._sum(lambda term: term.functional(phases))

    def value(self, phases: Envelope) -> float:
        return self._sum(lambda term: term.value(phases))

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        return self._sum(lambda term: term.fraction_derivative(phases))

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        rows = self._sum(lambda term: term.distributed_derivative(phases).dat.data_ro)
        return stack_of(phases).grid.cofunction(rows)

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        rows = self._sum(lambda term: term.cut_cell_derivative(phases).dat.data_ro)
        return stack_of(phases).grid.cofunction(rows)

    def on(self, mesh: fd.MeshGeometry) -> Problem | None:
        return sum_of([(weight, term.on(mesh)) for weight, term in self.terms])

    def perimeter_weight(self, phases: Envelope) -> float:
        return self.guidance(phases).perimeter_weight

    def guidance(self, phases: Envelope) -> Guidance:
        parts = [(weight, term, term.guidance(phases)) for weight, term in self.terms]
        prices = [weight * part.perimeter_weight for weight, _, part in parts]
        pieces = sum(price * part.piece_cost for price, (_, _, part) in zip(prices, parts))

        def stand_in(mesh: fd.MeshGeometry) -> Problem | None:
            return sum_of([(w, (part.stand_in or term.on)(mesh)) for w, term, part in parts])

        frozen: dict[int, list] = {}
        for _, _, part in parts:
            for phase, shape in part.frozen.items():
                frozen.setdefault(phase, []).extend(members_of(shape))
        return Guidance(
            perimeter_weight=sum(prices),
            piece_cost=max(pieces / sum(prices), 0) if sum(prices) else 0.0,
            stand_in=stand_in if any(part.stand_in for _, _, part in parts) else None,
            frozen=frozen,
            materials=next((p.materials for _, _, p in parts if p.materials is not None), None),
        )

    def _sum(self, part: Callable[[Problem], Any]) -> Any:
        first, *others = (weight * part(term) for weight, term in self.terms)
        return sum(others, first)


def terms_of(problem: Problem, weight: float = 1.0) -> list[tuple[float, Problem]]:
    """The terms of a sum however it is nested, with their weights; or the problem itself."""
    if not isinstance(problem, WeightedSum):
        return [(weight, problem)]
    return [leaf for share, term in problem.terms for leaf in terms_of(term, weight * share)]


def sum_of(terms: list[tuple[float, Problem | None]]) -> Problem | None:
    whole = [(weight, term) for weight, term in terms if term is not None]
    return WeightedSum(whole) if len(whole) == len(terms) else None
