"""One frame of readings, weighted by its noise, as the thing to fit."""

from functools import cached_property
from typing import Any

import numpy as np

from lemopt.eit.fit.compression import Compression
from lemopt.eit.instrument.noise import measure_noise
from lemopt.eit.instrument.tank import Instrument
from lemopt.errors import InputError

# The standard deviation of the prior on the water's drift, and its limits. With more freedom, a
# tank full of metal around a hole could pass for one object; with less, a drift shows as objects.
DRIFT, DRIFT_RANGE = 0.1, (0.6, 1.6)
# A real body has no water to drift, and a free scale would take up much of a breath.
BODY_DRIFT = 1e-4


class Target:
    """`protocol` has the readings that are `known`. Residuals end with the prior on the drift.

    `data` are all readings, as the instrument has prepared them. `errors` are changes of them
    that are as likely as not, over the gains of the plain body.
    """

    def __init__(self, instrument: Instrument, data: np.ndarray, errors: list[np.ndarray]) -> None:
        body, self.data = instrument.body, data
        readings = body.without_gains(data)
        known = self.known = np.isfinite(readings + body.baseline + instrument.plain.baseline)
        if known.sum() < 2:
            raise InputError("The data and the reference have no readings in common.")
        self.protocol, self._gains = instrument.protocol[known], body.gains.factors[known]
        self._from_plain = instrument.plain.gains.factors[known] / self._gains
        readings, baseline = readings[known], body.baseline[known]
        scale = self._scale = (readings @ baseline) / (baseline @ baseline)
        self._readings, self._baseline = readings / scale, baseline
        self._offsets = baseline - body.modelled[known]

        change = self._readings - baseline
        noise = measure_noise(self.protocol, change, body, known, instrument.absolute)
        if instrument.model_error:
            whole = readings - baseline if instrument.is_unexplained else change
            movements = instrument.movements[:, known]
            noise = noise.with_model_error(whole, instrument.model_error, movements)
        if errors:
            noise = noise.with_patterns(np.array(errors)[:, known] * self._from_plain)
        self.noise, self.variance = noise, noise.variance
        self.noise_misfit = self.variance * noise.freedom / 2
        self._likeliest_drift, self._drift_weight = 1.0, 1 / DRIFT
        if instrument.is_unexplained:
            self._likeliest_drift, self._drift_weight = 1 / scale, self.variance**0.5 / BODY_DRIFT

        self._impossible = noise.impossible(change)
        self._aim = noise.whiten(self._readings) - self._impossible
        self._whitened_offsets = noise.whiten(self._offsets)
        self.empty_misfit = self.misfit(self.at_best_drift(noise.whiten(baseline))[0])

    def __len__(self) -> int:
        return len(self.protocol)

    @cached_property
    def compression(self) -> Compression:
        return Compression(self.protocol, self.noise.whiten)

    def change(self, resistance: np.ndarray) -> np.ndarray:
        return self.noise.whiten(self.protocol.readings(resistance))

    def predicted(self, resistance: np.ndarray) -> np.ndarray:
        return self.change(resistance) + self._whitened_offsets

    def whitened(self, readings: np.ndarray) -> np.ndarray:
        """Of all readings over the gains of the instrument's plain body."""
        return self.noise.whiten(readings[self.known] * self._from_plain)

    def at_best_drift(self, predicted: np.ndarray) -> tuple[np.ndarray, Any]:
        """Scale the prediction as a change of the water does. Return residuals and scale."""
        model = np.append(predicted, self._drift_weight)
        aim = np.append(self._aim, self._drift_weight * self._likeliest_drift)
        drift = model @ aim / (model @ model)
        if not DRIFT_RANGE[0] < drift.real < DRIFT_RANGE[1]:
            drift = np.clip(drift.real, *DRIFT_RANGE)
        return drift * model - aim, drift

    def by_drift(self, predicted: np.ndarray, drift: float) -> np.ndarray:
        """The residuals' derivative as a row, or no row if the drift is at a limit."""
        return np.append(predicted, self._drift_weight)[None][: int(drift not in DRIFT_RANGE)]

    def by_resistance(self, residuals: np.ndarray) -> np.ndarray:
        return self.protocol.transposed(self.noise.whiten.transposed(residuals[: len(self)]))

    def misfit(self, residuals: np.ndarray) -> float:
        """With the part of the readings that no conductivity explains, and with no prior."""
        return float(np.sum((residuals[: len(self)] - self._impossible) ** 2) / 2)

    def explained(self, residuals: np.ndarray) -> float:
        return 1 - self.misfit(residuals) / self.empty_misfit if self.empty_misfit > 1e-9 else 1.0

    def drift(self, resistance: np.ndarray) -> float:
        """The factor on the whole body's conductivity since the reference."""
        return float(1 / (self._scale * self.at_best_drift(self.predicted(resistance))[1]))

    def compared(self, resistance: np.ndarray) -> np.ndarray:
        """The measured readings, the fitted ones and those of the reference, in volts."""
        fitted = (self.protocol.readings(resistance) + self._offsets) / self.drift(resistance)
        return np.array([self._scale * self._readings, fitted, self._baseline]) * self._gains
