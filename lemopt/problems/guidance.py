"""What a problem tells the strategy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import firedrake as fd

from lemopt.errors import InputError

if TYPE_CHECKING:
    from lemopt.problems.base import Problem


@dataclass(frozen=True, kw_only=True)
class Guidance:
    """What `Problem.guidance(phases)` returns. It holds near those phases.

    `perimeter_weight` is what a unit of interface should cost, given the noise in the data or the
    error of the mesh. Gains are judged against it too. `piece_cost` is the price of each connected
    piece, in interfaces as long as the domain. `stand_in` makes the problem for a coarser mesh, in
    place of `Problem.on`, and may correct for that mesh's error.
    """

    perimeter_weight: float = 0.0
    piece_cost: float = 0.0
    stand_in: Callable[[fd.MeshGeometry], Problem | None] | None = None

    def __post_init__(self) -> None:
        if not self.piece_cost >= 0:
            raise InputError(f"The cost of a piece cannot be negative, but is {self.piece_cost}.")
