"""Comparing the tape's derivative with difference quotients of its values."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lemopt.core.parallel import largest, total
from lemopt.core.simplices import Simplices
from lemopt.derivatives.leaks import AMPLIFICATION, ROUNDING
from lemopt.derivatives.tape import Recording
from lemopt.envelope import Envelope, envelope_of, stack_of

STEPS = (1e-3, 1e-2, 1e-4)  # a kink, or noise in the values, may spoil any one quotient
AGREEMENT = 1e-3  # of the typical slope
LEAST_SHARE = 1e-3  # of a second phase, for a cell to count as mixed
OFFSET = 0.05  # the relative change of the fractions that takes them off any kink


@dataclass(frozen=True)
class WrongSlope:
    """The tape's slope in one direction, and the difference quotient that contradicts it."""

    slope: float
    quotient: float

    def __str__(self) -> str:
        return (
            f"it gives a slope of {self.slope:.6g} where the values change by {self.quotient:.6g}"
        )


def compare_slope(
    slope: float, typical: float, value_at: Callable[[float], float], recording: Recording
) -> WrongSlope | None:
    """Compare a slope at 0 with central quotients of `value_at`.

    `typical` is the size that the slope would have if its terms did not cancel. The recording
    tells how exact the values are.
    """
    tolerance = recording.solver_tolerance()
    allowed = (AGREEMENT + AMPLIFICATION * tolerance) * typical
    noise = max(tolerance, ROUNDING) * abs(recording.recorded_value)
    quotients = []
    for step in STEPS:
        quotients.append((value_at(step) - value_at(-step)) / (2 * step))
        if not abs(quotients[-1] - slope) > allowed + noise / step:  # NaN is no evidence
            return None
    # Quotients that disagree among themselves show noise or kinks, not a wrong slope.
    if abs(quotients[0] - quotients[1]) > 0.1 * abs(quotients[0] - slope):
        return None
    return WrongSlope(slope, quotients[0])


def has_mixed_cells(phases: Envelope) -> bool:
    stack = stack_of(phases)
    return largest(stack.grid.comm, 1 - stack.fractions.max(axis=1)) > LEAST_SHARE


def wrong_slope(recording: Recording, phases: Envelope) -> WrongSlope | None:
    """Test the derivative by the fractions near these phases, by replays.

    Each fraction changes in proportion to itself. So all stay between 0 and 1, and coefficients
    change little however high their contrast.
    """
    grid, random = recording.grid, np.random.default_rng(0)

    def random_rates() -> np.ndarray:
        fields = [smooth_field(grid, random)[:, 0] for _ in range(len(phases))]
        return grid.cell_means(np.column_stack(fields))

    base = _remixed(phases, OFFSET * random_rates())
    fractions, rates = stack_of(base).fractions, random_rates()
    direction = fractions * (rates - np.sum(fractions * rates, axis=1, keepdims=True))
    by_cell = np.sum(recording.by_fractions(base) * direction, axis=1)
    return compare_slope(
        slope=total(grid.comm, by_cell.sum()),
        typical=total(grid.comm, np.abs(by_cell).sum()),
        value_at=lambda step: recording.value(_remixed(base, step * rates)),
        recording=recording,
    )


def smooth_field(grid: Simplices, random: np.random.Generator) -> np.ndarray:
    """A vector at each vertex: a few random long waves, the same on any number of ranks."""
    waves = random.normal(scale=3, size=(grid.dim, 6)) / grid.length
    for axis in np.flatnonzero(grid.period.lengths):
        unit = 2 * np.pi / grid.period.lengths[axis]
        waves[axis] = unit * np.round(2 * waves[axis] / unit)  # without the 2, most would vanish
    angles = grid.points @ waves + random.uniform(0, 2 * np.pi, 6)
    return np.sin(angles) @ random.normal(size=(6, grid.dim)) / 3


def _remixed(phases: Envelope, exponents: np.ndarray) -> Envelope:
    """Scale the fractions by exp(exponents), and then each cell's to a sum of 1."""
    stack = stack_of(phases)
    shares = stack.fractions * np.exp(exponents)
    fractions = shares / shares.sum(axis=1, keepdims=True)
    return envelope_of(stack.with_fractions(fractions))
