"""What the strategy adds to an objective: for interfaces, thin members and separate pieces."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lemopt.envelope import Envelope, stack_of
from lemopt.motion.topology import components
from lemopt.problems.base import Problem
from lemopt.problems.excess import Excess
from lemopt.problems.guidance import Guidance
from lemopt.problems.measures import Perimeter
from lemopt.problems.sharp import Sharp
from lemopt.problems.thickness import Thickness
from lemopt.strategy.levels import Level

INSIDE = 0.005  # a soft limit's aim lies this far within it, so that most last iterates meet it


@dataclass(frozen=True)
class Penalties:
    """They follow from a problem's guidance near some phases, and from the error of the mesh."""

    guidance: Guidance
    regularizer: Problem
    weight: float  # of the regularizer
    # What an interface as long as the domain should cost. It measures the noise of the data or the
    # error of the mesh, so gains are judged against it. It is 0 if there is neither.
    interface_cost: float
    wanted_weight: float  # the part of the weight that the user or the problem has asked for
    thickness_weight: float = 0.0
    thickness: Problem = Thickness({})  # the penalty for the least thickness that the user asks for
    resolution_weight: float = 0.0  # of the same penalty, for the widths of the guidance
    limits: Sequence[Excess] = ()  # for the level's soft limits

    @staticmethod
    def of(
        guidance: Guidance,
        phases: Envelope,
        perimeter: float | None = None,
        against_mixing: float = 0.0,
    ) -> Penalties:
        """A weight that the user gives as `perimeter` is that of the plain interface measure.

        Otherwise a design needs at least the weight `against_mixing`.
        """
        grid, weight = stack_of(phases).grid, max(guidance.perimeter_weight, against_mixing)
        interface_cost = weight * grid.length ** (grid.dim - 1)
        if perimeter is not None:
            return Penalties(guidance, Perimeter(), perimeter, interface_cost, perimeter)
        regularizer = guidance.regularizer or Perimeter()
        return Penalties(guidance, regularizer, weight, interface_cost, guidance.perimeter_weight)

    def wanted(self) -> Penalties:
        """Without those that only guide the descent. A design is judged with these."""
        weight = self.wanted_weight
        return Penalties(self.guidance, self.regularizer, weight, self.interface_cost, weight)

    def on_fitted_mesh(self, share: float) -> Penalties:
        """With this share of the weight that only guides the descent."""
        weight = max(self.wanted_weight, share * self.weight)
        return replace(self, weight=weight, limits=self.sharp_limits())

    def sharp_limits(self) -> list[Excess]:
        return [replace(each, bounded=Sharp(each.bounded.smoothed())) for each in self.limits]

    def regularized(self, problem: Problem) -> Problem:
        for weight, term in self._terms():
            problem = problem + weight * term
        return problem

    def of_interfaces(self, phases: Envelope) -> float:
        return sum((weight * term.value(phases) for weight, term in self._terms()), 0.0)

    def of_pieces(self, phases: Envelope, present: Envelope | None = None) -> float:
        """The cost of the pieces, and of each phase that occurs. It has no derivative.

        `present` are the phases that these would replace.
        """
        cost = self.guidance.piece_cost * self.interface_cost
        if not cost:
            return 0.0
        stack = stack_of(phases)
        count = float(len(components(stack)) + np.count_nonzero(stack.volumes))
        if self.guidance.extra_pieces is not None:
            count += self.guidance.extra_pieces(phases, phases if present is None else present)
        return cost * count

    def thickness_terms(self) -> list[tuple[float, Problem]]:
        return [(self.thickness_weight, self.thickness), (self.resolution_weight, self._resolution)]

    @cached_property
    def _resolution(self) -> Problem:
        return Thickness(self.guidance.resolution)

    def _terms(self) -> list[tuple[float, Problem]]:
        terms = [(self.weight, self.regularizer), *self.thickness_terms()]
        terms += [(1.0, limit) for limit in self.limits]
        return [(weight, term) for weight, term in terms if weight]


def soft_limits(level: Level, phases: Envelope, slope: float) -> list[Excess]:
    """A relative change of each is first priced as that of the smallest phase's volume is."""
    volumes = phases.volumes()
    return [Excess(*row, float(slope * volumes[volumes > 0].min())) for row in _rows(level)]


def shifted(limits: Sequence[Excess], level: Level, phases: Envelope) -> list[Excess]:
    return [
        limit.shifted(limit.residual(functional.value(phases)) + INSIDE)
        for limit, (functional, _, _) in zip(limits, _rows(level))
    ]


def _rows(level: Level) -> Iterator[tuple[Problem, float, float]]:
    for constraint in level.soft_limits:
        for bound, sign in ((constraint.at_most, 1.0), (constraint.at_least, -1.0)):
            if bound is not None:
                yield constraint.functional, bound, sign
