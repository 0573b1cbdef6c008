"""A least thickness: at each point of a phase's boundary, a ball of that width fits inside."""

from __future__ import annotations

from collections.abc import Mapping
from math import ceil
from numbers import Real

import firedrake as fd
import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.derivatives import cut_cell
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry.rim import Rim
from lemopt.geometry.stack import Stack
from lemopt.problems.base import Problem

LEAST_CELLS = 2.9  # across a width; a narrower ball has too few cells to be round
# A penalty leaves a little of each deficit, so it aims above the width. A design passes with the
# second share, since the polygon of a ball three cells wide is that much narrower in places.
AIM, ACCEPTED = 1.03, 0.95


class Thickness(Problem):
    """A penalty ∫ deficit² / width over the boundaries of the phases that have a least width.

    In the cells around the `exempt` vertices, corners need not be round.
    """

    is_geometric = True

    def __init__(self, widths: Mapping[int, float], exempt: np.ndarray | None = None) -> None:
        self.widths, self._exempt = dict(widths), exempt
        self._last: tuple[Stack, dict[int, Rim]] | None = None

    def value(self, phases: Envelope) -> float:
        return sum(rim.penalty() for rim in self._rims(phases).values())

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        stack = stack_of(phases).unshared
        by_values = np.sum([rim.by_values() for rim in self._rims(phases).values()], axis=0)
        return stack.grid.cofunction(cut_cell.through_transport(stack, by_values))

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        return self.cut_cell_derivative(phases)

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        return np.zeros(stack_of(phases).fractions.shape)

    def least(self, phases: Envelope) -> dict[int, float]:
        """The thickness of each phase at its thinnest place, if that is below its width."""
        rims = self._rims(phases).items()
        return {k: min(max(rim.width - rim.worst(), 0.0), self.widths[k]) for k, rim in rims}

    def mean_lacks(self, phases: Envelope) -> dict[int, float]:
        """For each phase, the root mean square of the share of its width that is missing."""
        outlines = stack_of(phases).interface_measures.sum(axis=1)
        return {
            k: float(np.sqrt(rim.penalty() / (rim.width * outlines[k] or 1)))
            for k, rim in self._rims(phases).items()
        }

    def violation(self, phases: Envelope) -> float:
        """The largest share of a width that is missing, or 0 if the design passes."""
        shares = [thickness / self.widths[k] for k, thickness in self.least(phases).items()]
        return max((1 - share for share in shares if share < ACCEPTED), default=0.0)

    def unmet(self, phases: Envelope) -> list[str]:
        return [
            f"the thickness of phase {phase} is {thickness:.3g}, not ≥ {self.widths[phase]:.6g}"
            for phase, thickness in self.least(phases).items()
            if thickness < ACCEPTED * self.widths[phase]
        ]

    def is_resolved_by(self, grid: Simplices) -> bool:
        return all(width >= LEAST_CELLS * grid.spacing for width in self.widths.values())

    def _rims(self, phases: Envelope) -> dict[int, Rim]:
        stack = stack_of(phases).unshared
        if self._last is None or self._last[0] is not stack:
            corners = len(self.widths) > 1
            exempt = np.zeros(len(stack.values), bool) if self._exempt is None else self._exempt
            rims = {k: Rim(stack, k, AIM * w, corners, exempt) for k, w in self.widths.items()}
            self._last = stack, rims
        return self._last[1]


def checked_widths(widths: Mapping[int, float] | None, phases: Envelope) -> Mapping[int, float]:
    if not isinstance(widths := {} if widths is None else widths, Mapping):
        raise InputError(f"min_thickness maps phases to widths, as in {{0: 0.05}}, not {widths!r}.")
    for phase, width in widths.items():
        if phase not in range(len(phases)):
            raise InputError(
                f"min_thickness names phase {phase!r}, but the phases are numbered 0 to "
                f"{len(phases) - 1}."
            )
        require_resolved(width, stack_of(phases).grid)
    return widths


def require_resolved(width: float, grid: Simplices) -> None:
    if not (isinstance(width, Real) and 0 < width < np.inf):
        raise InputError(f"A least thickness must be a positive number, not {width!r}.")
    sides = np.ptp(grid.bounds, axis=0)
    if width > sides.min():
        raise InputError(
            f"No ball of width {width:g} fits in the domain, which is {sides.min():g} across."
        )
    if width < LEAST_CELLS * grid.spacing:
        cells = ceil(LEAST_CELLS) / width * sides
        raise InputError(
            f"The mesh cannot resolve a thickness of {width:g}, which is "
            f"{width / grid.spacing:.2g} of its cells. That needs {ceil(LEAST_CELLS)} cells: use "
            f"about {' × '.join(str(ceil(n - 1e-9)) for n in cells)} cells across the domain, or "
            f"a thickness of at least {ceil(LEAST_CELLS) * grid.spacing:.3g}."
        )
