"""What the strategy adds to an objective: for interfaces, thin members and separate pieces."""

from __future__ import annotations

from collections.abc import Sequence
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
from lemopt.problems.thinness import Thinness

# The weight of Thinness, in perimeter weights for each cell width. With none, members thinner than
# a cell form, and follow the mesh's edges in zigzags. Thrice as much costs 1 % on coarse meshes.
THINNESS = 50
# The share of the perimeter weight that guides the steps on the fitted mesh. With none, fine tips
# curl, and with all of it, real gains of up to 3 % are lost.
SHARP_SHARE = 0.25
# The weight of the penalty for a least thickness, in units of the objective's slope. It starts low,
# so that thin members can vanish, and rises by the factor at each check that finds one too thin.
FIRST_FIRMNESS, FIRMER, MOST_FIRMNESS = 1.0, 3.0, 1e4
RESOLUTION_FIRMNESS = 3.0  # the same for the widths that a problem asks for, which stays as it is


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
    thinness_weight: float = 0.0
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

        `against_mixing` is the least weight that a design needs on mixed cells.
        """
        grid, weight = stack_of(phases).grid, max(guidance.perimeter_weight, against_mixing)
        interface_cost = weight * grid.length ** (grid.dim - 1)
        if perimeter is not None:
            return Penalties(guidance, Perimeter(), perimeter, interface_cost, perimeter)
        return Penalties(
            guidance,
            guidance.regularizer or Perimeter(),
            weight,
            interface_cost,
            guidance.perimeter_weight,
            THINNESS * against_mixing / grid.spacing,
        )

    def wanted(self) -> Penalties:
        """Without those that only guide the descent. A design is judged with these."""
        weight = self.wanted_weight
        return Penalties(self.guidance, self.regularizer, weight, self.interface_cost, weight)

    def on_fitted_mesh(self) -> Penalties:
        limits = [replace(each, bounded=Sharp(each.bounded.smoothed())) for each in self.limits]
        weight = max(self.wanted_weight, SHARP_SHARE * self.weight)
        return replace(self, weight=weight, limits=limits)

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
        terms = [(self.weight, self.regularizer), (self.thinness_weight, Thinness())]
        terms += self.thickness_terms()
        terms += [(1.0, limit) for limit in self.limits]
        return [(weight, term) for weight, term in terms if weight]
