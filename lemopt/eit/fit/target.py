"""One frame of readings, weighted by its noise, as the thing to fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lemopt.eit.fit.compression import Compression
from lemopt.eit.instrument.excursions import Excursions
from lemopt.eit.instrument.gains import by_span
from lemopt.eit.instrument.misses import best_scale, is_far, least_scale
from lemopt.eit.instrument.mistakes import UnusableFrame
from lemopt.eit.instrument.noise import Noise, measure_noise
from lemopt.eit.instrument.tank import Instrument
from lemopt.eit.model.protocol import driven_electrodes, measured_electrodes

# The logarithm of the water's drift is about this large, but may be far larger. With more freedom a
# film of water around gas has any thickness, and with less a drift shows as objects.
DRIFT = 0.1
# It stays this near to none, to what all readings show, or to what layers do. Otherwise a tank full
# of metal around a hole could pass for one object, and a poor model would gain by vanishing.
LEEWAY = 0.5
FRONT = 0.3  # in a deep body, the share of a drift by which near and far readings may differ in it
UNCORRECTED = 0.5  # the share of the mixed cells' error that changes as an interface crosses them
MOST_STEPS, LONGEST_STEP = 40, 0.5  # of Newton's method for that logarithm


@dataclass(frozen=True, eq=False)
class Comparison:
    """A model's readings against the target's, at the best drift."""

    residuals: np.ndarray  # the weighted misses, and last the drift's prior
    factor: float  # by which the drift multiplies the model's readings
    slopes: np.ndarray  # of the misses before their weights, by the model's readings
    by_drift: np.ndarray  # the residuals' derivative as a row, or no row if the drift is held

    @property
    def is_linear(self) -> bool:
        return bool(np.all(self.slopes == self.slopes[0]))


class Target:
    """`protocol` has the readings that are `known`.

    `data` are all readings, as the instrument has prepared them. `errors` are changes of them
    that are as likely as not, over the gains of the plain body.
    """

    def __init__(self, instrument: Instrument, data: np.ndarray, errors: list[np.ndarray]) -> None:
        body, self.data = instrument.body, data
        readings = body.without_gains(data)
        known = self.known = np.isfinite(readings + body.baseline + instrument.plain.baseline)
        if known.sum() < 2:
            raise UnusableFrame(
                "The data and the reference have fewer than two readings in common."
            )
        self.protocol, self._gains = instrument.protocol[known], body.gains.factors[known]
        self._from_plain = instrument.plain.gains.factors[known] / self._gains
        self._drifts = instrument.drifts
        readings, baseline = readings[known], body.baseline[known]
        self.scale = least_scale(baseline, readings, body.spans[known]) if self._drifts else 1.0
        readings = self.readings = readings / self.scale
        self.baseline, self.offsets = baseline, baseline - body.modelled[known]
        self._limits = np.array([-LEEWAY, LEEWAY])  # of the logarithm of a comparison's factor
        self.allow(1.0)
        self.excursions = Excursions(readings, body, known)

        change = readings - baseline
        noise = measure_noise(self.protocol, readings, body, known, instrument.absolute)
        noise = noise.with_errors(self.excursions.errors)
        if instrument.model_error:
            movements = instrument.movements[:, known]
            noise = noise.with_model_error(change, instrument.model_error, movements)
        if may_be_a_front := instrument.is_deep and self.scale != 1:  # at any height
            sizes = FRONT * np.log(self.scale) * baseline
            shapes = by_span(self.protocol, body.spans[known])
            noise = noise.with_errors(sizes / 10).with_patterns(sizes * shapes)
        if errors:
            noise = noise.with_patterns(np.array(errors)[:, known] * self._from_plain)
        self.variance = noise.variance
        self.noise_misfit = self.variance * noise.freedom / 2
        self.is_far = is_far(baseline, readings, body.spans[known])
        # Layers that change all readings are likelier than a drift. Objects in water are not.
        self._likeliest = 1 / self.scale if self.is_far else best_scale(baseline, readings)[0]
        if not self._drifts or self._likeliest <= 0:
            self._likeliest = 1.0
        self.allow(1 / (self.scale * self._likeliest))
        self._firmness = np.sqrt(self.variance) if may_be_a_front else 1.0  # of that prior
        self._weigh(noise)

    def __len__(self) -> int:
        return len(self.protocol)

    @cached_property
    def compression(self) -> Compression:
        return Compression(self.protocol, self.noise.whiten)

    @cached_property
    def share_of_idle_electrodes(self) -> float:
        used = driven_electrodes(self.protocol) | measured_electrodes(self.protocol)
        return float(1 - used.any(axis=0).mean())

    def allow(self, drift: float) -> None:
        """Let the drift also lie near this one."""
        log, (lower, upper) = -np.log(self.scale * drift), self._limits
        self._limits = np.array([min(lower, log - LEEWAY), max(upper, log + LEEWAY)])

    def correct(self, exact: np.ndarray, mixed: np.ndarray, drift: float) -> None:
        """Make up for the error of mixed cells, from the two readings of a body near the data."""
        pair = (np.array([exact, mixed]) + self.offsets) / (self.scale * drift)
        self.excursions.shifts = self.excursions.between(*pair)
        self._weigh(self.noise.with_errors(UNCORRECTED * self.excursions.shifts))

    def predicted(self, resistance: np.ndarray) -> np.ndarray:
        return self.protocol.readings(resistance) + self.offsets

    def from_plain(self, readings: np.ndarray) -> np.ndarray:
        """The known ones of all readings over the gains of the instrument's plain body."""
        return readings[..., self.known] * self._from_plain

    def compared(self, predicted: np.ndarray) -> Comparison:
        """It is analytic in complex predictions, at the drift of their real parts."""
        factor = self._best_factor(predicted.real) if self._drifts else 1.0
        misses, slopes, rates = self._misses(predicted, factor)
        prior, by_prior = self._prior(factor)
        residuals = np.append(self.noise.whiten(misses) + self._impossible, prior)
        by_drift = np.append(self.noise.whiten(rates), by_prior)
        is_free = self._drifts and factor not in np.exp(self._limits)
        return Comparison(residuals, factor, slopes, by_drift[None][: int(is_free)])

    def changes(self, comparison: Comparison, readings: np.ndarray) -> np.ndarray:
        """Those of the weighted misses, for small changes of the model's readings."""
        return self.noise.whiten(comparison.slopes * readings)

    def by_resistance(self, comparison: Comparison) -> np.ndarray:
        """The derivative of half the residuals' square."""
        weighted = self.noise.whiten.transposed(comparison.residuals[: len(self)])
        return self.protocol.transposed(comparison.slopes * weighted)

    def misfit(self, residuals: np.ndarray) -> float:
        """With the part of the readings that no conductivity explains, and with no prior."""
        return float(np.sum((residuals[: len(self)] - self._impossible) ** 2) / 2)

    def explained(self, residuals: np.ndarray) -> float:
        return 1 - self.misfit(residuals) / self.empty_misfit if self.empty_misfit > 1e-9 else 1.0

    def drift(self, comparison: Comparison) -> float:
        """The factor on the whole body's conductivity since the reference."""
        return 1 / (self.scale * comparison.factor)

    def in_volts(self, resistance: np.ndarray, drift: float) -> np.ndarray:
        """The measured readings, the fitted ones and those of the reference."""
        fitted = self.predicted(resistance) / drift
        return np.array([self.scale * self.readings, fitted, self.baseline]) * self._gains

    def _weigh(self, noise: Noise) -> None:
        self.noise, self._impossible = noise, noise.impossible(self.readings - self.baseline)
        self.empty_misfit = self.misfit(self.compared(self.baseline).residuals)

    def _misses(self, predicted: np.ndarray, factor: float) -> tuple[np.ndarray, ...]:
        """And their slopes, by the predictions and by the factor's logarithm."""
        misses, slopes = self.excursions.misses(factor * predicted)
        return misses, factor * slopes, factor * slopes * predicted

    def _prior(self, factor: float) -> tuple[Any, Any]:
        """As a residual, and its derivative by the logarithm of the factor."""
        log = np.log(factor / self._likeliest)
        return self._firmness * np.arcsinh(log / DRIFT), self._firmness / np.hypot(log, DRIFT)

    def _best_factor(self, predicted: np.ndarray) -> float:
        log, last = 0.0, None
        for _ in range(MOST_STEPS):
            misses, _, rates = self._misses(predicted, np.exp(log))
            misses, rates = self.noise.whiten(np.array([misses, rates]))
            prior, by_prior = self._prior(np.exp(log))
            gradient = (misses + self._impossible) @ rates + prior * by_prior
            curvature = rates @ rates + by_prior**2
            if last is not None:  # large misses add to the curvature, which the secant shows
                curvature = max((gradient - last[1]) / (log - last[0]), curvature / 4)
            step = float(np.clip(-gradient / curvature, -LONGEST_STEP, LONGEST_STEP))
            last, log = (log, gradient), float(np.clip(log + step, *self._limits))
            if abs(log - last[0]) < 1e-9:
                break
        return float(np.exp(log))
