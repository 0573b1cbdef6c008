"""What a problem tells the strategy."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import firedrake as fd

from lemopt.core.aliases import Shape
from lemopt.errors import InputError

if TYPE_CHECKING:
    from lemopt.problems.base import Problem


@dataclass(frozen=True, kw_only=True)
class Guidance:
    """What `Problem.guidance(phases)` returns. It holds near those phases.

    `perimeter_weight` is what a unit of interface should cost, given the noise in the data or the
    error of the mesh. Gains are judged against it too. `piece_cost` is the price of each connected
    piece, in interfaces as long as the domain. `stand_in` makes the problem for a coarser mesh, in
    place of `Problem.on`, and may correct for that mesh's error. `frozen` adds to the regions that
    keep their phase.

    The other two say how the phases mix when there is no start. For a design, `half_mix` is the
    share of the better phase that an even mixture should act as; by default it is measured. For a
    misfit of one positive coefficient, `materials` gives its value in each phase.
    """

    perimeter_weight: float = 0.0
    piece_cost: float = 0.0
    stand_in: Callable[[fd.MeshGeometry], Problem | None] | None = None
    frozen: Mapping[int, Shape] = field(default_factory=dict)
    half_mix: float | None = None
    materials: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not self.piece_cost >= 0:
            raise InputError(f"The cost of a piece cannot be negative, but is {self.piece_cost}.")
        if self.half_mix is not None and not 0 < self.half_mix < 1:
            raise InputError(f"half_mix must lie between 0 and 1, but is {self.half_mix}.")
        if self.materials is not None and not all(0 < m < float("inf") for m in self.materials):
            raise InputError(f"The materials must be positive, but are {list(self.materials)}.")
