"""Taylor tests: the order at which the remainder of a derivative falls."""

from collections.abc import Callable

import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.derivatives.tape import Recording
from lemopt.envelope import Envelope, stack_of

MINIMUM_RATE = 1.9


def shift_rate(recording: Recording, derivative: np.ndarray, shift: np.ndarray) -> float:
    """The Taylor rate of a distributed derivative, as the vertices move."""
    grid, phases = recording.grid, recording.recorded_at
    return _taylor_rate(
        lambda step: recording.shifted_value(phases, step * shift),
        recording.recorded_value,
        grid.dot(derivative, shift),
        grid,
    )


def transport_rate(
    value: Callable[[Envelope], float],
    derivative: np.ndarray,
    phases: Envelope,
    velocity: np.ndarray,
) -> float:
    """The Taylor rate of a cut-cell derivative, as the phases are transported."""
    grid = stack_of(phases).grid
    return _taylor_rate(
        lambda step: value(phases.transported(grid.function(velocity), step)),
        value(phases),
        grid.dot(derivative, velocity),
        grid,
    )


def _taylor_rate(
    moved: Callable[[float], float], value: float, slope: float, grid: Simplices
) -> float:
    """The least order of J(ε) − J − ε dJ over two halvings of ε.

    Kinks and cubic terms can spoil a rate, so a poor one is measured again with shorter steps.
    That cannot help a wrong slope, whose rate tends to 1.
    """
    rate = np.inf
    for longest in 0.02 * grid.spacing * np.array([1, 1 / 16, 1 / 256]):
        steps = longest / np.array([1, 2, 4])
        remainders = np.abs([moved(step) - value - step * slope for step in steps])
        if remainders[-1] <= 1e-13 * abs(value):
            break
        rate = float(np.min(np.log2(remainders[:-1] / remainders[1:])))
        if not rate < MINIMUM_RATE:
            break
    return rate
