"""A user's own inverse problem, which is regularized and stopped by the noise of its data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from math import inf, sqrt
from numbers import Real
from typing import Any

import numpy as np

from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, unheard
from lemopt.problems.guidance import Guidance
from lemopt.problems.noise import likelihood_weight, tolerated_excess
from lemopt.problems.taped import TapedProblem

# No data count as more exact than this share of the residuals that the best phase alone leaves.
# With less, exact data would have a mesh's error fitted, and with more, faint pieces would be lost.
MODEL_ERROR = 0.03
# Of the noise's variance. A true mean square can be 0.4 of it, as the integral of noise that is
# interpolated linearly in 3D is.
FAR_BELOW = 0.3


class Misfit(TapedProblem):
    """Your own fit to noisy data, which Multilevel regularizes and stops by that noise.

    Parameters
    ----------
    function
        A function of the phases, as for TapedProblem, that returns the mean square of the
        residuals. That is their sum of squares over their number, or an integral over its measure,
        with no factor ½.
    noise
        The standard deviation of one reading, in the units of the residuals; 0 for exact data. If
        the readings differ in it, divide each residual by its own and give 1.
    readings
        The number of independent readings, over all experiments and components. For data that you
        interpolated, count the original ones.
    materials
        If the phases differ in one positive coefficient, its value in each. Multilevel then finds
        its start from an image of that coefficient.
    fitted
        Whether the function solves on the mesh fitted to the phases, as for TapedProblem.

    Raises
    ------
    InputError
        If the noise is negative, `readings` is no whole number, or a material is not positive.
    """

    is_misfit = True

    def __init__(
        self,
        function: Callable[[Envelope], Any],
        *,
        noise: float,
        readings: int,
        materials: Sequence[float] | None = None,
        fitted: bool = False,
    ) -> None:
        if not callable(function):
            raise InputError(
                f"Misfit takes a function of the phases, not a {type(function).__name__}. Give one "
                "that returns the mean square of the residuals."
            )
        if not (_is_number(noise) and 0 <= noise < inf):
            raise InputError(
                f"The noise must be one number, 0 or more, but is {noise!r}. Give the standard "
                "deviation of a reading. If they differ, divide each residual by its own and "
                "give 1."
            )
        if not (_is_number(readings) and 1 <= readings < inf and readings == int(readings)):
            raise InputError(
                f"readings must be a whole number, 1 or more, but is {readings!r}. Give the count "
                "of the measured numbers, over all experiments."
            )
        super().__init__(function, fitted=fitted)
        self._variance, self._readings = float(noise) ** 2, int(readings)
        self._materials = None if materials is None else _checked_materials(materials)

    def sharp_value(self, phases: Envelope) -> float | None:
        # None unless fitted: steps on the fitted mesh would hardly improve a reconstruction.
        return self.value(phases) if self._fitted else None

    def perimeter_weight(self, phases: Envelope) -> float:
        expected, misfit = self._expected(phases), self.value(phases)
        if misfit < 0:
            raise InputError(
                f"The function of a Misfit gave {misfit:.3g}, but a mean square is not negative. "
                "Return the mean of the squared residuals, or use TapedProblem for a design."
            )
        grid = stack_of(phases).grid
        return likelihood_weight(grid, misfit, self._variance, expected, self._readings)

    def guidance(self, phases: Envelope) -> Guidance:
        if self._materials is not None and len(self._materials) != len(phases):
            raise InputError(
                f"The Misfit has materials for {len(self._materials)} phases, not {len(phases)}. "
                "Give one for each, beginning with phase 0."
            )
        return replace(super().guidance(phases), materials=self._materials)

    def result_warnings(self, phases: Envelope) -> list[str]:
        expected, misfit = self._expected(phases), self.value(phases)
        excess = tolerated_excess(self._readings)
        found = (
            f"residuals of {sqrt(max(misfit, 0)):.3g} (root mean square), for a stated noise of "
            f"{sqrt(self._variance):.3g}"
        )
        if misfit > excess * expected > 0:
            return [
                f"The fit stays well above the noise, at {found}. Check the model, its materials, "
                "the number of phases and the noise, or refine the mesh. The function must return "
                "a mean square, not a sum."
            ]
        if excess * misfit < FAR_BELOW * self._variance:
            return [
                f"The fit ends far below the noise, at {found}. Either the noise is overstated, "
                "which smooths the shapes too much, or the function is no mean square: divide a "
                "sum by its number of terms, and an integral by its measure."
            ]
        return []

    def _expected(self, like: Envelope) -> float:
        """The mean square of the noise and of the least error of a model."""
        self.value(like)  # so that a fault of the function is reported for the user's phases
        blank, numbers = [], np.arange(len(like))
        for phase in numbers:
            filled = Envelope(like.mesh, np.roll(1.0 * numbers, phase).tolist())
            # With one phase alone a function may fail in any way, as when it solves in another.
            with suppress(Exception), unheard():
                blank.append(self.value(filled))
        return self._variance + MODEL_ERROR**2 * min(blank, default=0.0)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _checked_materials(materials: Any) -> list[float]:
    with suppress(TypeError, ValueError):
        values = np.array([float(value) for value in materials])
        if len(values) > 1 and np.all((values > 0) & (values < inf)):
            return values.tolist()
    raise InputError(
        f"The materials must be a positive number for each phase, but are {materials!r}. Leave "
        "them out unless the phases differ in one positive coefficient."
    )
