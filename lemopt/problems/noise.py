"""What the noise of its data means for a misfit: the price of interfaces, and a good fit."""

from math import sqrt

from lemopt.core.simplices import Simplices

PRIOR = 100.0  # the χ² that an interface as long as the domain costs
# The share of the misfit beyond the noise that such an interface costs. That misfit is the model's
# own error, which small spurious pieces could otherwise explain.
MODEL_ERROR_SHARE = 0.03
POOR_FIT = 1.3  # times the misfit of the noise, which is itself known to about a fifth


def misfit_weight(grid: Simplices, misfit: float, noise_misfit: float, noise_share: float) -> float:
    """The perimeter weight. An interface as long as the domain costs that share of the noise."""
    noise_misfit = min(noise_misfit, misfit)
    cost = noise_share * noise_misfit + MODEL_ERROR_SHARE * (misfit - noise_misfit)
    return cost / grid.length ** (grid.dim - 1)


def likelihood_weight(
    grid: Simplices, misfit: float, noise_misfit: float, expected: float, readings: float
) -> float:
    """The perimeter weight for a misfit that is proportional to the χ² of so many readings.

    `expected` is the misfit of the noise together with the least error that any model has.
    """
    share = PRIOR / readings
    least = share * expected / grid.length ** (grid.dim - 1)
    return max(least, misfit_weight(grid, misfit, noise_misfit, share))


def tolerated_excess(readings: float) -> float:
    """The factor by which a good fit may exceed the expected misfit. Few readings scatter more."""
    return POOR_FIT + 10 / sqrt(readings)
