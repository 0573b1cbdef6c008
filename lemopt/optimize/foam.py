"""Tasks that have only tensions and volumes, and the pressures that keep the volumes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeGuard, TypeVar, cast

import numpy as np

from lemopt.core.pairs import PairValues
from lemopt.core.parallel import total
from lemopt.derivatives import cut_cell
from lemopt.geometry.network import Network
from lemopt.geometry.stack import Stack
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.interface_system import InterfaceSystem
from lemopt.problems.base import Problem, as_sum, overrides
from lemopt.problems.measures import Perimeter, Volume, tensions_of

Measure = TypeVar("Measure", Perimeter, Volume)

EXACT = 1e-6  # the share of its volume by which a restored phase may miss a bound
LEAST_SLOPE = 0.1  # of the greatest; it is also the least tension in the second derivative
OFFSETS = 8  # corrections that restore the volumes, at most


@dataclass(frozen=True)
class Foam:
    """The energy Σ tension × measure + Σ price × volume, with bounds on each phase's volume."""

    perimeters: list[tuple[float, PairValues]]
    prices: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def of(problem: Problem, constraints: Sequence[Constraint], stack: Stack) -> Foam | None:
        """None if the task has anything else."""
        foam, others = Foam.within(problem, constraints, stack)
        is_whole = not others and all(is_volume_bound(rule, stack.count) for rule in constraints)
        return foam if is_whole and foam.perimeters else None

    @staticmethod
    def within(
        problem: Problem, constraints: Sequence[Constraint], stack: Stack
    ) -> tuple[Foam, list[Problem]]:
        """The part of a task that is a foam, and the problem's other terms."""
        count, whole = stack.count, stack.grid.volume
        prices, lower, upper = np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf)
        perimeters, others = [], []
        for weight, term in as_sum(problem).terms:
            if _is_plain(term, Perimeter) and weight > 0:
                perimeters.append((weight, tensions_of(term, count)))
            elif _is_plain(term, Volume) and term.phase in range(count):
                prices[term.phase] += weight
            elif weight:
                others.append(weight * term)
        for rule in constraints:
            if not is_volume_bound(rule, count):
                continue
            phase = cast(Volume, rule.functional).phase
            least = rule.at_least if rule.equals is None else rule.equals
            most = rule.at_most if rule.equals is None else rule.equals
            lower[phase] = max(lower[phase], -np.inf if least is None else least)
            upper[phase] = min(upper[phase], np.inf if most is None else most)
        if lower.clip(0).sum() > (1 - EXACT) * whole:  # then no phase has any room
            upper = np.minimum(upper, lower := lower.clip(0))
        elif upper.sum() < (1 + EXACT) * whole:
            lower = np.maximum(lower, upper)
        return Foam(perimeters, prices, lower, upper), others

    def tensions(self, pairs: np.ndarray) -> np.ndarray:
        parts = (weight * part(pairs) for weight, part in self.perimeters)
        return sum(parts, np.zeros(pairs.shape[:-1]))

    @cached_property
    def greatest_tension(self) -> float:
        return sum(weight * part.greatest for weight, part in self.perimeters) or 1.0

    def slopes(self, pairs: np.ndarray) -> np.ndarray:
        """Affine functions meet at Young's angles only if their slopes go as the tensions."""
        least = LEAST_SLOPE if self.perimeters else 1
        return np.maximum(self.tensions(pairs) / self.greatest_tension, least)

    def energy(self, stack: Stack) -> float:
        own = self.tensions(stack.pieces.phases) @ stack.pieces.measures
        return float(total(stack.grid.comm, own) + self.prices @ stack.volumes)

    def by_values(self, stack: Stack) -> np.ndarray:
        """The energy's derivative, for a stack that is off its kinks."""
        gains = self.prices[stack.pieces.phases] @ [1, -1]
        of_volumes = cut_cell.through_pieces(stack, gains) if self.prices.any() else 0
        return cut_cell.of_interface_measure(stack, self.tensions) + of_volumes

    def pressures(self, stack: Stack) -> np.ndarray:
        """Those that balance the energy's slope as each phase grows evenly.

        They are relative to the phases without bounds, or else to the mean. Absent ones have NaN.
        """
        stack, owned = cut_cell.off_kinks(stack), slice(stack.grid.owned)
        labels, slopes = stack.labels[owned].ravel(), self.by_values(stack)[owned].ravel()
        network = Network.of_offsets(stack, np.ones(stack.count, dtype=bool))
        found = network.potentials(
            -total(stack.grid.comm, np.bincount(labels, slopes, stack.count))
        )
        free = stack.volumes * (np.isinf(self.lower) & np.isinf(self.upper))
        found -= np.average(found, weights=free if free.any() else stack.volumes)
        return np.where(network.held, found, np.nan)

    def sides(self, stack: Stack) -> np.ndarray:
        """−1 for a phase at its least volume or below, 1 at its most, and 0 if those are equal."""
        volumes, slack = stack.volumes, 10 * EXACT * _sizes(stack)
        sides = 1 * (volumes > self.upper - slack) - 1 * (volumes < self.lower + slack)
        return np.where(self.lower == self.upper, 0, sides)

    def lacks(self, stack: Stack, held: np.ndarray) -> np.ndarray:
        """The volume that each phase needs to meet its bounds, as far as the others can give it."""
        volumes, is_present = stack.volumes, stack.volumes > 0
        needs = (np.clip(volumes, self.lower, self.upper) - volumes) * is_present
        can_yield = volumes > self.lower if needs.sum() > 0 else volumes < self.upper
        if np.any(can_yield & is_present & (needs == 0) & ~held):
            return needs
        return needs - needs.sum() * volumes / stack.grid.volume

    def is_met(self, stack: Stack, held: np.ndarray, share: float) -> bool:
        return bool(np.all(np.abs(self.lacks(stack, held)) <= share * _sizes(stack)))

    def balanced(
        self,
        system: InterfaceSystem,
        stack: Stack,
        loads: np.ndarray,
        most_growth: np.ndarray,
        pressures: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The change under these loads, the pressures, and the phases that they hold.

        A phase that presses off its bound is let go. The given pressures are a guess.
        """
        sides = self.sides(stack)
        held = (sides != 0) | (self.lower == self.upper)
        for _ in range(3):
            network = system.network(held, typical_size(stack))
            growth = np.clip(self.lacks(stack, held), -most_growth, most_growth)
            growth = network.balanced(growth, most_growth)
            change, pressures = system.solve(loads, growth, network, pressures)
            resting = held & (sides != 0) & (np.abs(growth) <= 10 * EXACT * stack.volumes)
            level = pressures[resting].mean() if held.all() and resting.any() else 0
            if not (leaving := resting & (sides * (pressures - level) > 0)).any():
                break
            held = held & ~leaving
        return change, pressures, held

    def pinned(self, stack: Stack, held: np.ndarray) -> Foam:
        """In which these phases must keep the bound that they are at."""
        sides = self.sides(stack) * held
        lower, upper = self.lower, self.upper
        return replace(
            self, lower=np.where(sides > 0, upper, lower), upper=np.where(sides < 0, lower, upper)
        )

    def restored(self, stack: Stack, held: np.ndarray) -> Stack:
        """Meet the bounds by adding a constant to each function. `held` volumes stay."""
        network = None
        for _ in range(OFFSETS):
            if self.is_met(stack, held, EXACT):
                break
            needs = self.lacks(stack, held)
            if network is None or np.any((needs != 0) & ~held):
                network = Network.of_offsets(stack, held := held | (needs != 0))
            offsets = network.potentials(network.balanced(needs, stack.volumes))
            stack = stack.with_table(stack.table - offsets[stack.labels])
        return stack


def is_volume_bound(rule: Constraint, count: int) -> bool:
    return _is_plain(rule.functional, Volume) and rule.functional.phase in range(count)


def typical_size(stack: Stack) -> float:
    """That of a phase."""
    return (stack.grid.volume / stack.count) ** (1 / stack.grid.dim)


def _is_plain(problem: Problem, kind: type[Measure]) -> TypeGuard[Measure]:
    """A subclass may compute anything, or bring a derivative that its author wants tested."""
    methods = kind.value, kind.fraction_derivative, kind.cut_cell_derivative
    return isinstance(problem, kind) and not any(overrides(problem, each) for each in methods)


def _sizes(stack: Stack) -> np.ndarray:
    return np.maximum(stack.volumes, stack.grid.spacing**stack.grid.dim)
