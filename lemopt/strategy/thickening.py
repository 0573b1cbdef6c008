"""Making room for a least thickness in a design whose members are too many to afford it.

A penalty on the missing thickness alone would turn them into strings of beads. A cost on their
outlines makes them merge and shorten instead, while the width that is asked of them rises.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import islice

import firedrake as fd
import numpy as np

from lemopt.core.parallel import total
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError
from lemopt.problems.base import Problem
from lemopt.problems.measures import Perimeter
from lemopt.problems.sharp import mean_slope
from lemopt.problems.thickness import Thickness
from lemopt.strategy.course import Course
from lemopt.strategy.search import Search

SHARES = (0.5, 0.625, 0.75, 0.875, 1.0)  # of the widths, which are asked for in turn
THIN = 0.07  # the mean share of a width that may be missing
FIRST_COST = 0.4  # of an outline, in widths × the objective's slope; it doubles while they are thin
FIRMNESS = 15.0  # of the penalty, against that cost; with an eighth of it, thin members can break
STALL = 0.95  # a window of steps that leaves this share of what is missing has stalled
WINDOWS = 24  # in all, at most


class WallContact(Problem):
    """The measure of the domain's boundary that a phase covers, going by the cells along it."""

    is_geometric = True

    def __init__(self, phase: int) -> None:
        self._phase = phase

    def value(self, phases: Envelope) -> float:
        covered = np.vdot(self.fraction_derivative(phases), stack_of(phases).fractions)
        return float(total(phases.mesh.comm, covered))

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        grid = stack_of(phases).grid
        facets = grid.dim * grid.volumes[:, None] * np.linalg.norm(grid.gradients, axis=2)
        on_walls = np.sum(facets * (grid.across < 0), axis=1)
        return np.outer(on_walls, np.arange(len(phases)) == self._phase)

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        return self.cut_cell_derivative(phases)


def is_thin(thickness: Thickness, phases: Envelope) -> bool:
    return _lack(thickness, phases) > THIN


def thickened(course: Course) -> Envelope:
    """Phases that about have their least thicknesses, or the present ones if none are found."""
    widths, trial = course.level.least_widths, course.branch(course.phases)
    cost = FIRST_COST * mean_slope(course.level.problem, course.phases)
    shares, before = list(SHARES), np.inf
    with suppress(SolveError):
        for _ in range(WINDOWS):
            asked = Thickness({phase: shares[0] * width for phase, width in widths.items()})
            if is_thin(asked, trial.phases):
                _descend(trial, asked, cost, FIRMNESS)
            lack = _lack(asked, trial.phases)
            if lack <= THIN:
                shares, lack = shares[1:], np.inf
                if not shares:
                    return trial.phases
            elif lack > STALL * before:
                _descend(trial, asked, cost, FIRMNESS / 8)
            else:
                cost *= 2
            before = lack
    return course.phases


def _descend(trial: Course, asked: Thickness, cost: float, firmness: float) -> None:
    """The walls count as outline, or the members along them would never leave them."""
    lacks = asked.mean_lacks(trial.phases)
    thinnest = max(lacks, key=lacks.__getitem__)
    trial.penalize(
        replace(
            trial.penalties,
            regularizer=Perimeter() + WallContact(thinnest),
            weight=cost * trial.level.least_widths[thinnest],
            thickness=asked,
            thickness_weight=cost * firmness,
        )
    )
    while (search := Search(trial)).take(search.removal):
        pass
    trial.go_on_from(trial.optimizer.admissible(trial.phases.redistanced()))
    list(islice(trial.optimizer, trial.optimizer.window))


def _lack(thickness: Thickness, phases: Envelope) -> float:
    return max(thickness.mean_lacks(phases).values(), default=0.0)
