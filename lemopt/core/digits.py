"""Writing numbers with as many digits as their errors call for."""

from collections.abc import Iterable
from math import floor, inf, isfinite, log10

MOST_DIGITS = 15  # that a double holds


def to_error(value: float, error: float, least: int = 3) -> str:
    """Down to the error's second digit, and with at least `least` significant digits."""
    if not (value and isfinite(value) and 0 < error < inf):
        return f"{value:.{least}g}"
    digits = floor(log10(abs(value))) - floor(log10(error)) + 2
    if digits < least:
        return f"{value:.{least}g}"
    return f"{value:#.{min(digits, MOST_DIGITS)}g}".removesuffix(".")


def written(point: Iterable[float], error: float, least: int = 2) -> str:
    """A place, which a few significant digits would lose if it is far from the origin."""
    return f"({', '.join(to_error(x, error, least) for x in point)})"
