"""Damped Newton steps for a foam. Each function changes on its own, so cells can change neighbours.

A velocity needs a solve for each volume, and moves all functions alike. Here one factorization
serves all volumes, and the second derivative of the interface measure is known.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from lemopt.core.parallel import total
from lemopt.derivatives.cut_cell import off_kinks
from lemopt.geometry.stack import Stack
from lemopt.motion.redistancing import distortion
from lemopt.motion.renewal import renewed
from lemopt.optimize.foam import EXACT, Foam, typical_size
from lemopt.optimize.interface_system import InterfaceSystem
from lemopt.optimize.stalls import hopeless


@dataclass(frozen=True)
class FoamSettings:
    longest: float = 1.5  # move of a step, in cells; the stack's bands leave room for no more
    swelling: float = 1 / 3  # of that: the mean move by which a phase nears its volume in a step
    # A phase's friction is 1 / length², for the length over which its interfaces move together.
    # That lies between a cell and this many times the size of a phase.
    widest: float = 3.0
    aim: float = 0.5  # of the longest move, which the frictions adapt to give
    adaptation: float = 4.0  # the most by which they change for that, and for a failed trial
    fresh_steps: int = 20  # in which a fresh stack must overtake one that has stalled
    trials: int = 4  # of a step, each a third as long as the last
    distortion: float = 0.15  # of the slopes, above which the stack is made afresh


class Proposal(NamedTuple):
    change: np.ndarray  # of the table
    held: np.ndarray  # flags the phases that stay at their bounds, or near them
    arrives: bool  # whether it is long enough to meet the bounds


class FoamSteps:
    """It remembers a friction and a pressure for each phase."""

    settings = FoamSettings()

    def __init__(self, frictions: np.ndarray, pressures: np.ndarray) -> None:
        self.frictions, self.pressures = frictions, pressures

    @staticmethod
    def beginning(stack: Stack) -> FoamSteps:
        return FoamSteps(np.full(stack.count, 0.1 / stack.grid.spacing**2), np.zeros(stack.count))

    def step(self, foam: Foam, stack: Stack, longest: float) -> Stack | None:
        """A stack nearer to the volumes, or with them one of less energy. None if none is found."""
        is_distorted = distortion(stack, foam.slopes) > self.settings.distortion
        if is_distorted and (found := self._from(_fresh(stack, foam), foam, stack, longest)):
            return found
        # Only a start is likely to lie on a kink, and looking for one costs a pass over the mesh.
        return self._from(stack if self.pressures.any() else off_kinks(stack), foam, stack, longest)

    def afresh(
        self, foam: Foam, stack: Stack, start: Stack, longest: float, gain: float
    ) -> Stack | None:
        """Steps from a fresh copy of `start`, if they overtake a stalled stack by this much.

        Where its slopes are uneven, an interface that nears a vertex bends sharply around it.
        """
        held, goal = foam.sides(stack) != 0, foam.energy(stack) - gain
        held |= foam.lower == foam.upper
        is_feasible, trial = foam.is_met(stack, held, 10 * EXACT), _fresh(start, foam)
        missing, gaps = _missing(stack, foam, held), list[float]()
        for _ in range(self.settings.fresh_steps):
            if hopeless(gaps, 2) or not (found := self._from(trial, foam, trial, longest)):
                break
            trial = found
            if not is_feasible and _missing(trial, foam, held) < missing:
                return trial
            if is_feasible and foam.is_met(trial, held, 10 * EXACT):
                gaps.append(foam.energy(trial) - goal)
                if gaps[-1] < 0:
                    return trial
        if is_feasible:
            return None
        trial = foam.restored(trial, held)  # since a few specks can keep every step short
        return trial if _missing(trial, foam, held) < missing / 2 else None

    def _from(self, base: Stack, foam: Foam, rival: Stack, longest: float) -> Stack | None:
        change, held, arrives = self._proposal(base, foam, longest)
        is_feasible = foam.is_met(rival, held, 10 * EXACT)
        for fraction in 3.0 ** -np.arange(self.settings.trials):
            trial = _revived(base.with_table(base.table + fraction * change), foam, rival)
            trial = renewed(trial, exactly=True, slopes=foam.slopes)
            if is_feasible or (arrives and fraction == 1):
                trial = foam.restored(trial, held)
            if is_feasible:
                if foam.energy(trial) < foam.energy(rival) and foam.is_met(trial, held, 10 * EXACT):
                    return trial
            elif _missing(trial, foam, held) < _missing(rival, foam, held):
                return trial
            self._scale_frictions(self.settings.adaptation, base)
        return None

    def _proposal(self, stack: Stack, foam: Foam, longest: float) -> Proposal:
        grid, pieces, settings = stack.grid, stack.pieces, self.settings
        tensions = foam.slopes(pieces.phases) * foam.greatest_tension
        frictions = tensions * self.frictions[pieces.phases].max(axis=1)
        limits = np.minimum(settings.longest * grid.vertex_sizes, longest)[
            grid.cells[pieces.cells, 0]
        ]
        swept = np.repeat(settings.swelling * limits * pieces.measures, 2)
        swept = total(grid.comm, np.bincount(pieces.phases.ravel(), swept, stack.count))
        with InterfaceSystem(stack, tensions, frictions) as system:
            loads = -system.restricted(foam.by_values(stack))
            change, self.pressures, held = foam.balanced(
                system, stack, loads, swept, self.pressures
            )
            moves = np.abs(system.displacements(change)).max(axis=1) / limits
            table = system.extended(change, layers=3)
        farthest = np.zeros(stack.count)
        np.maximum.at(farthest, pieces.phases.ravel(), np.repeat(moves, 2))
        grid.comm.Allreduce(MPI.IN_PLACE, farthest, MPI.MAX)
        most = settings.adaptation
        self._scale_frictions(np.clip(farthest / settings.aim, 1 / most, most), stack)
        excess = max(farthest.max(), 1)
        arrives = np.all(np.abs(foam.lacks(stack, held)) * excess <= swept)
        return Proposal(table / excess, held, bool(arrives))

    def _scale_frictions(self, factors: np.ndarray | float, stack: Stack) -> None:
        bounds = (self.settings.widest * typical_size(stack)) ** -2, stack.grid.spacing**-2
        self.frictions = np.clip(self.frictions * factors, min(bounds), max(bounds))


def _fresh(stack: Stack, foam: Foam) -> Stack:
    return off_kinks(_revived(renewed(stack, slopes=foam.slopes), foam, stack))


def _missing(stack: Stack, foam: Foam, held: np.ndarray) -> float:
    return np.abs(foam.lacks(stack, held)).sum()


def _revived(stack: Stack, foam: Foam, before: Stack) -> Stack:
    """Give each phase that must have a volume, and has just lost it, the vertex nearest to it."""
    grid = stack.grid
    at_risk = (foam.lower > 0) & (before.volumes > 0)
    at_risk &= before.volumes < (3 * grid.spacing) ** grid.dim
    if not at_risk.any() or not (lost := at_risk & (stack.volumes == 0)).any():
        return stack
    gaps, heights = np.full(stack.count, np.inf), stack.margins + grid.vertex_sizes[:, None] / 3
    np.minimum.at(gaps, stack.labels.ravel(), heights.ravel())
    grid.comm.Allreduce(MPI.IN_PLACE, gaps, MPI.MIN)
    return stack.with_table(stack.table - np.where(lost, gaps, 0)[stack.labels])
