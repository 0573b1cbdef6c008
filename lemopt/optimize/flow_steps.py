"""One step of a gradient flow in time: Newton's method on the second-order backward formula.

The speeds come from the distances to the interfaces of the last two steps, as in the minimizing
movements of Almgren, Taylor and Wang. So the functions can be renewed at will in between.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lemopt.core.pairs import ByPair
from lemopt.core.parallel import anywhere, largest, total
from lemopt.derivatives import cut_cell
from lemopt.envelope import envelope_of, stack_of
from lemopt.geometry.stack import Stack
from lemopt.motion.redistancing import distortion
from lemopt.motion.renewal import renewed
from lemopt.motion.tracking import Trace
from lemopt.optimize.foam import EXACT, Foam
from lemopt.optimize.frozen import RESTING
from lemopt.optimize.interface_system import InterfaceSystem
from lemopt.optimize.restrictions import PASSES, Restrictions
from lemopt.optimize.walls import Walls
from lemopt.problems.base import Problem

LONGEST = 1.5  # move of a Newton iteration, in cells; the stack's bands leave room for no more
DISTORTED = 0.3  # slopes that are further than this from the wanted ones spoil that limit
CORRECTIONS = 2  # iterations after the first; with one, junctions lag by O(h)
SETTLED = 0.02  # the share of the first move below which a correction is the last
CONTACT = 100  # the stiffness of a frozen region, over that of an interface on the scale of a cell


class Span(NamedTuple):
    """The time from the interfaces of the `trace` to the new ones."""

    trace: Trace
    length: float
    ratio: float  # to the span before; 0 gives Euler's backward step


class Iteration(NamedTuple):
    end: Stack
    move: float  # the longest, in cells
    gain: float  # of energy, to first order
    foam: Foam  # in which the bounds that hold a phase have become equalities


@dataclass
class FlowSteps:
    """The energy is the foam's, plus the `rest`. The pressures are the last that were found."""

    foam: Foam
    rest: Problem | None
    mobilities: ByPair
    walls: Walls
    restrictions: Restrictions  # the frozen regions of the other phases
    pressures: np.ndarray

    def can_move(self, stack: Stack) -> bool:
        return self.walls.beneath(stack).has_interface

    def renewed(self, stack: Stack, exactly: bool = False) -> Stack:
        return self.walls.around(renewed(self.walls.continued(stack), exactly, self.foam.slopes))

    def first(self, stack: Stack, span: Span) -> Iteration:
        if distortion(self.walls.beneath(stack), self.foam.slopes) > DISTORTED:
            fresh = self.renewed(stack)
            stack = fresh if self.can_move(fresh) else stack
        return self._iteration(stack, span, self.foam)

    def ends(self, first: Iteration, span: Span) -> Iterator[Stack]:
        """The end of a step, and then a cruder one, for which the energy is surer to fall."""
        guess, move = self.renewed(first.end), np.inf
        for _ in range(CORRECTIONS):
            if move > SETTLED * first.move and self.can_move(guess):
                guess, move, _, _ = self._iteration(guess, span, first.foam)
        if end := self.admissible(guess, first.foam):
            yield end
        if end := self.admissible(self.renewed(first.end, exactly=True), first.foam):
            yield end

    def admissible(self, stack: Stack, foam: Foam) -> Stack | None:
        """With the volumes and the frozen regions restored, if small changes can do that."""
        held = foam.lower == foam.upper
        for _ in range(PASSES):
            phases = envelope_of(foam.restored(stack, held))
            stack = stack_of(self.restrictions.imposed(phases, like=phases))
            if foam.is_met(stack, held, 50 * EXACT):
                return stack if stack.volumes[foam.lower > 0].all() else None
        return None

    def _iteration(self, stack: Stack, span: Span, foam: Foam) -> Iteration:
        slopes = self._energy_slopes(stack := cut_cell.off_kinks(stack))
        stack = self.walls.beneath(stack)
        grid, pieces = stack.grid, stack.pieces
        sizes = grid.vertex_sizes[grid.cells[pieces.cells]].mean(axis=1)
        tensions = foam.slopes(pieces.phases) * foam.greatest_tension * bool(foam.perimeters)
        frictions, lags = self._friction(stack, span)
        sides, clearances = self._obstacles(stack)
        is_blocked = clearances < RESTING * sizes
        for _ in range(PASSES):  # which find the pieces that a frozen region holds back
            springs = is_blocked * CONTACT * (frictions + tensions / sizes**2)
            forces = frictions * lags + springs * sides * np.where(is_blocked, clearances, 0)
            with InterfaceSystem(stack, tensions, frictions + springs) as system:
                loads = -system.restricted(slopes + cut_cell.through_pieces(stack, forces))
                change, self.pressures, held = foam.balanced(
                    system, stack, loads, stack.volumes, self.pressures
                )
                moves = system.displacements(change)
                gain = -total(grid.comm, system.restricted(slopes) @ change)
                table = system.extended(change, layers=3)
            was_blocked, is_blocked = is_blocked, clearances + sides * moves.mean(axis=1) < 0
            if not anywhere(grid.comm, was_blocked != is_blocked):
                break
        limits = LONGEST * grid.vertex_sizes[:, None]
        end = self.walls.around(stack.with_table(stack.table + np.clip(table, -limits, limits)))
        move = largest(grid.comm, np.abs(moves) / sizes[:, None])
        return Iteration(end, move, gain, foam.pinned(stack, held))

    def _friction(self, stack: Stack, span: Span) -> tuple[np.ndarray, np.ndarray]:
        """For each piece, the speed over the mobility is friction × (lag + a further move)."""
        moves, earlier = span.trace.to(stack)
        ratios = np.where(np.isnan(earlier), 0, span.ratio)  # a new interface has no past
        frictions = (1 + 2 * ratios) / (1 + ratios) / span.length
        lags = np.nan_to_num(moves) - ratios**2 / (1 + 2 * ratios) * np.nan_to_num(earlier)
        return frictions / self.mobilities(stack.pieces.phases), lags

    def _obstacles(self, stack: Stack) -> tuple[np.ndarray, np.ndarray]:
        """Whether each piece's normal leads away from its phase's frozen region, and the gap."""
        pieces = stack.pieces
        sides, clearances = np.zeros(len(pieces.cells)), np.full(len(pieces.cells), np.inf)
        for region in self.restrictions.regions:
            levels = region.distances[stack.grid.cells[pieces.cells]]
            gaps = np.einsum("pv,pv->p", levels, pieces.corners.mean(axis=1))
            own = (pieces.phases == region.phase) @ [1, -1]
            is_nearer = (own != 0) & (gaps < clearances)
            sides[is_nearer], clearances[is_nearer] = own[is_nearer], gaps[is_nearer]
        return sides, clearances

    def _energy_slopes(self, stack: Stack) -> np.ndarray:
        slopes = self.foam.by_values(stack)
        if self.rest is not None:
            derivative = self.rest.cut_cell_derivative(envelope_of(stack)).dat.data_ro
            slopes = slopes + cut_cell.from_velocities(stack, stack.grid.with_halo(derivative))
        return slopes
