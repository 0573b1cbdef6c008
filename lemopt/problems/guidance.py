"""What a problem tells the strategy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import firedrake as fd

from lemopt.core.aliases import Shape
from lemopt.core.fields import members_of
from lemopt.envelope import Envelope
from lemopt.errors import InputError

if TYPE_CHECKING:
    from lemopt.problems.base import Problem

StandIn = Callable[[fd.MeshGeometry], "Problem | None"]


@dataclass(frozen=True, kw_only=True)
class Guidance:
    """Advice for Multilevel, as `Problem.guidance(phases)` returns it. It holds near those phases.

    Parameters
    ----------
    perimeter_weight
        What a unit of interface should cost, as the noise in the data may demand. It is part of
        the objective, and gains are judged against it. A design needs none.
    regularizer
        The problem that this weight multiplies, in place of `Perimeter()`.
    piece_cost
        The cost of each connected piece, and of each phase that is present, in interfaces as long
        as the domain.
    extra_pieces
        A function of proposed phases and the present ones. It returns for how many more pieces the
        proposed phases are charged, and so can make doubtful pieces cost more.
    nuclei
        A function that proposes phases with a new piece, in place of the sites that the
        topological derivative gives. Its argument is False if a proposal must lower the objective
        at once, and True if the other interfaces may adapt first.
    moves
        For a fit, a function that proposes other shapes for the phases that it is given, in place
        of untangling. When a descent has stalled, each proposal gets a short descent of its own,
        and is kept if it then gains.
    stand_in
        A function that makes the problem for a coarser mesh, in place of `Problem.on`. It may
        correct for that mesh's error.
    frozen
        Shapes by phase, which keep that phase. They add to the user's.
    resolution
        Widths by phase, below which the problem's value cannot be trusted. A penalty keeps the
        members about that thick, and their outlines are smoothed during the last steps.
    half_mix
        For a design with no start, the share of the better phase that an even mixture should act
        as. By default it is measured.
    materials
        For a misfit of one positive coefficient, its value in each phase. A start is then rounded
        from an image of that coefficient.
    materials_in_series
        Whether values above that of phase 0 mix harmonically within a cell, not arithmetically.

    Raises
    ------
    InputError
        If `piece_cost` is negative, `half_mix` is not between 0 and 1, or a material is not
        positive.
    """

    perimeter_weight: float = 0.0
    regularizer: Problem | None = None
    piece_cost: float = 0.0
    extra_pieces: Callable[[Envelope, Envelope], float] | None = None
    nuclei: Callable[[bool], Iterable[Envelope]] | None = None
    moves: Callable[[Envelope], Iterable[Envelope]] | None = None
    stand_in: StandIn | None = None
    frozen: Mapping[int, Shape] = field(default_factory=dict)
    resolution: Mapping[int, float] = field(default_factory=dict)
    half_mix: float | None = None
    materials: Sequence[float] | None = None
    materials_in_series: bool = False

    def __post_init__(self) -> None:
        if not self.piece_cost >= 0:
            raise InputError(f"The cost of a piece cannot be negative, but is {self.piece_cost}.")
        if self.half_mix is not None and not 0 < self.half_mix < 1:
            raise InputError(f"half_mix must lie between 0 and 1, but is {self.half_mix}.")
        if self.materials is not None and not all(0 < m < float("inf") for m in self.materials):
            raise InputError(f"The materials must be positive, but are {list(self.materials)}.")


def combined(parts: Sequence[tuple[float, Guidance]], stand_in: StandIn | None) -> Guidance:
    """The guidance of a weighted sum, from the weights and the guidance of its terms.

    Costs add up, and so do frozen regions. Any other field comes from the first term that has it.
    """
    costs = [weight * part.perimeter_weight for weight, part in parts]
    total, guides = sum(costs), [part for _, part in parts]
    piece_cost = sum(c / total * part.piece_cost for c, part in zip(costs, guides)) if total else 0
    frozen: dict[int, list] = {}
    for part in guides:
        for phase, shape in part.frozen.items():
            frozen.setdefault(phase, []).extend(members_of(shape))

    def first_with(name: str) -> Guidance:
        return next((part for part in guides if getattr(part, name) is not None), Guidance())

    return replace(
        first_with("materials"),
        perimeter_weight=total,
        regularizer=first_with("regularizer").regularizer,
        piece_cost=max(piece_cost, 0.0),
        extra_pieces=first_with("extra_pieces").extra_pieces,
        nuclei=first_with("nuclei").nuclei,
        moves=first_with("moves").moves,
        stand_in=stand_in,
        frozen=frozen,
        resolution={k: w for part in reversed(guides) for k, w in part.resolution.items()},
        half_mix=first_with("half_mix").half_mix,
    )


def is_design(functionals: Sequence[Problem], guidance: Guidance) -> bool:
    """Whether sharp values judge an objective and its constraints. Only a misfit has materials."""
    return guidance.materials is None and not any(each.is_misfit for each in functionals)
