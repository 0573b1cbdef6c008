"""A problem as it is with sharp interfaces, and how much the cut cells can change it."""

from contextlib import suppress

import firedrake as fd
import numpy as np

from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError, unheard, warn
from lemopt.problems.base import Problem, as_sum, has_kinks

# Where a cut cell mixes the phases, the interface acts as if it had moved by a part of a cell. So a
# unit of interface is charged the gain of a move by this many cells. With less the outlines turn
# ragged, and with more the thin members that are real are lost.
MIXING_ERROR = 0.2
NO_SHARP_VALUE = (
    "The design cannot be judged with sharp interfaces, because its objective or a constraint is "
    "tied to the given mesh. It may rely on cells that mix the phases, and be worse than its value "
    "says. In a taped function, build all spaces, Functions and coordinates from phases.mesh, and "
    "use no tags but the boundary's. In a Problem, define on(mesh). For a fit to data, use "
    "lemopt.Misfit or set is_misfit = True."
)


def sharp_value(problem: Problem, phases: Envelope) -> float:
    """The sharp value of a problem that is known to have one. Any failure is a SolveError."""
    try:
        value = problem.sharp_value(phases)
    except (SolveError, MemoryError):
        raise
    except Exception as error:  # a problem may fail in any way on a mesh that its author never saw
        raise SolveError(f"{type(problem).__name__} fails on a fitted mesh: {error!r}") from error
    if value is None:
        raise SolveError(f"{type(problem).__name__} cannot be solved on this fitted mesh.")
    return value


def tried_sharp_value(problem: Problem, phases: Envelope, needed: bool = True) -> float | None:
    """The sharp value, or None with a warning. Unless it is `needed`, a problem may have none."""
    try:
        with unheard():
            value = problem.sharp_value(phases)
    except Exception as error:  # as above
        warn(f"The result could not be checked with sharp interfaces, as a solve failed: {error!r}")
        return None
    if value is None and needed:
        warn(NO_SHARP_VALUE)
    return value


class Sharp(Problem):
    """Its value and its derivative are another problem's sharp ones."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.is_geometric = problem, problem.is_geometric

    def value(self, phases: Envelope) -> float:
        return sharp_value(self._problem, phases)

    def smoothed(self) -> Problem:
        return Sharp(self._problem.smoothed()) if has_kinks(self._problem) else self

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        return self._problem.sharp_derivative(phases)

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        return self._problem.sharp_derivative(phases)

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        """That of the mixed cells, which is near enough to tell how far a phase should grow."""
        return self._problem.fraction_derivative(phases)


def steepness(problem: Problem, phases: Envelope) -> float:
    """The most that the value changes, to first order, when the interfaces move by a unit."""
    with suppress(NoFunctional):
        derivative = problem.cut_cell_derivative(phases).dat.data_ro
        return float(total(phases.mesh.comm, np.linalg.norm(derivative, axis=1).sum()))
    return 0.0


def mixing_weight(grid: Simplices, slope: float) -> float:
    """The perimeter weight that keeps a descent from exploiting the error of the cut cells."""
    return MIXING_ERROR * grid.spacing * slope


def mean_slope(problem: Problem, phases: Envelope) -> float:
    """What the objective typically gains for each volume that the interfaces sweep.

    At an optimum the terms of a sum balance each other, so the steepest one counts.
    """
    stack = stack_of(phases)
    if not stack.has_interface:
        return 0.0
    steepest = max(abs(weight) * steepness(term, phases) for weight, term in as_sum(problem).terms)
    return steepest / stack.interface_measure
