"""One frame of readings, weighted by its noise, as the thing to fit."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lemopt.errors import InputError
from lemopt.physics.electrodes.fit.compression import Compression
from lemopt.physics.electrodes.instrument.noise import Noise
from lemopt.physics.electrodes.instrument.tank import Instrument

# Of the nominal noise. Cleaner data are trusted no further, since the mesh's error is as large.
LEAST_VARIANCE = 1e-3
# The standard deviation of the prior on the water's drift, and its limits. With more freedom, a
# tank full of metal around a hole could pass for one object; with less, a drift shows as objects.
DRIFT, DRIFT_RANGE = 0.1, (0.6, 1.6)


class Target:
    """`protocol` has the readings that are known. Residuals end with the prior on the drift."""

    def __init__(self, tank: Instrument, data: ArrayLike) -> None:
        readings = tank.readings(data)
        known = np.isfinite(readings) & np.isfinite(tank.baseline)
        if known.sum() < 2:
            raise InputError("The data and the reference have no readings in common.")
        self.protocol, gains = tank.protocol[known], tank.gains.factors[known]
        readings, baseline, modelled = readings[known], tank.baseline[known], tank.modelled[known]
        scale = (readings @ baseline) / (baseline @ baseline)
        self._readings, self._baseline, self._modelled = readings / scale, baseline, modelled
        self._to_volts, contacts = gains * scale, tank.contacts[:, known]
        noise = self.noise = Noise(
            self.protocol, self._readings, baseline, modelled, contacts, gains, tank.absolute
        )
        self.variance = max(noise.variance, LEAST_VARIANCE)
        self.noise_misfit = self.variance * noise.freedom / 2
        self._aim = noise.whiten(self._readings) - noise.impossible
        self._offset = noise.whiten(baseline - modelled)
        self.empty_misfit = self._misfit(self.at_best_drift(noise.whiten(baseline))[0])

    def __len__(self) -> int:
        return len(self.protocol)

    @cached_property
    def compression(self) -> Compression:
        return Compression(self.protocol, self.noise.whiten)

    def change(self, resistance: np.ndarray) -> np.ndarray:
        return self.noise.whiten(self.protocol.readings(resistance))

    def predicted(self, resistance: np.ndarray) -> np.ndarray:
        return self.change(resistance) + self._offset

    def at_best_drift(self, predicted: np.ndarray) -> tuple[np.ndarray, Any]:
        """Scale the prediction as a change of the water does. Return residuals and scale."""
        model, aim = np.append(predicted, 1 / DRIFT), np.append(self._aim, 1 / DRIFT)
        drift = model @ aim / (model @ model)
        if not DRIFT_RANGE[0] < drift.real < DRIFT_RANGE[1]:
            drift = np.clip(drift.real, *DRIFT_RANGE)
        return drift * model - aim, drift

    @staticmethod
    def by_drift(predicted: np.ndarray, drift: float) -> np.ndarray:
        """The residuals' derivative as a row, or no row if the drift is at a limit."""
        return np.append(predicted, 1 / DRIFT)[None][: int(drift not in DRIFT_RANGE)]

    def by_resistance(self, residuals: np.ndarray) -> np.ndarray:
        return self.protocol.transposed(self.noise.whiten.transposed(residuals[: len(self)]))

    def explained(self, residuals: np.ndarray) -> float:
        return 1 - self._misfit(residuals) / self.empty_misfit if self.empty_misfit > 1e-9 else 1.0

    def compared(self, resistance: np.ndarray) -> np.ndarray:
        """The measured readings, the fitted ones and those of the empty body, in volts."""
        fitted = self.protocol.readings(resistance) - self._modelled + self._baseline
        drift = fitted @ self._readings / (fitted @ fitted)
        return np.array([self._readings, drift * fitted, drift * self._baseline]) * self._to_volts

    def _misfit(self, residuals: np.ndarray) -> float:
        """With the part of the readings that no conductivity explains."""
        return float(np.sum((residuals[: len(self)] - self.noise.impossible) ** 2) / 2)
