"""What the strategy adds to an objective for interfaces and for separate pieces."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lemopt.envelope import Envelope, stack_of
from lemopt.motion.topology import components
from lemopt.problems.base import Problem
from lemopt.problems.guidance import Guidance
from lemopt.problems.measures import Perimeter


@dataclass(frozen=True)
class Penalties:
    """They follow from a problem's guidance near some phases."""

    guidance: Guidance
    regularizer: Problem
    weight: float  # of the regularizer
    # What the guidance charges for an interface as long as the domain. It measures the noise of the
    # data or the error of the mesh, so gains are judged against it. It is 0 if there is neither.
    interface_cost: float

    @staticmethod
    def of(guidance: Guidance, phases: Envelope, perimeter: float | None = None) -> Penalties:
        """A weight that the user gives as `perimeter` is that of the plain interface measure."""
        grid = stack_of(phases).grid
        interface_cost = guidance.perimeter_weight * grid.length ** (grid.dim - 1)
        if perimeter is not None:
            return Penalties(guidance, Perimeter(), perimeter, interface_cost)
        regularizer = guidance.regularizer or Perimeter()
        return Penalties(guidance, regularizer, guidance.perimeter_weight, interface_cost)

    def regularized(self, problem: Problem) -> Problem:
        return problem + self.weight * self.regularizer if self.weight else problem

    def of_interfaces(self, phases: Envelope) -> float:
        return self.weight * self.regularizer.value(phases)

    def of_pieces(self, phases: Envelope) -> float:
        """The cost of the pieces, and of each phase that occurs. It has no derivative."""
        cost = self.guidance.piece_cost * self.interface_cost
        if not cost:
            return 0.0
        stack = stack_of(phases)
        pieces = components(stack)
        count = float(len(pieces) + np.count_nonzero(stack.volumes))
        if self.guidance.piece_weights is not None:
            volumes = np.array([piece.volume for piece in pieces if piece.phase])
            count += np.sum(self.guidance.piece_weights(volumes) - 1)
        return cost * count
