"""The smooth difference image: one linear step from the reference, the same for every frame."""

from functools import cached_property

import numpy as np

from lemopt.core.lattice import Lattice
from lemopt.eit.instrument.noise import smooth_whitening
from lemopt.eit.instrument.sensitivity import by_lattice
from lemopt.eit.instrument.tank import Instrument

# The noise's variance over the mean that the prior gives a reading. With less, the errors of a real
# chest's model show; with more, two lungs merge.
REGULARIZATION = 0.3
REMEMBERED = 4  # operators, one for each set of missing readings


class SmoothImager:
    """Maps a change of the readings to that of log σ at the nodes of the lattice.

    As in NOSER, the regularization is weaker where the readings are less sensitive.
    """

    def __init__(self, instrument: Instrument) -> None:
        self._instrument, self.lattice = instrument, instrument.model.grid.shared(Lattice)
        self._operators: dict[bytes, np.ndarray] = {}

    def change(self, readings: np.ndarray) -> np.ndarray:
        """From the reference, of readings as the instrument has prepared them. NaN if unknown."""
        body = self._instrument.plain
        return body.without_gains(readings) - body.baseline

    def image(self, change: np.ndarray) -> np.ndarray:
        known = np.isfinite(change)
        if (key := known.tobytes()) not in self._operators:
            if len(self._operators) == REMEMBERED:
                self._operators.popitem()
            self._operators[key] = self._operator(known)
        return self._operators[key] @ change[known]

    def readings_of(self, logs: np.ndarray) -> np.ndarray:
        """The change of the readings that an image stands for."""
        return logs @ self._slopes

    def peak(self, logs: np.ndarray) -> float:
        """The size of an image's strong parts, whatever a few spikes at the electrodes are."""
        weights = self.lattice.volumes
        return float(np.quantile(np.abs(logs), 0.95, weights=weights, method="inverted_cdf"))

    @cached_property
    def _slopes(self) -> np.ndarray:
        body, model = self._instrument.plain, self._instrument.model
        model.solve(body.sigma, body.impedances)
        return by_lattice(model, self._instrument.protocol, body.sigma)

    def _operator(self, known: np.ndarray) -> np.ndarray:
        instrument, volumes = self._instrument, self.lattice.volumes
        whiten = smooth_whitening(instrument.plain, known)
        slopes = whiten(self._slopes[:, known])
        densities = np.linalg.norm(slopes, axis=1) / np.maximum(volumes, 1e-9 * volumes.max())
        variances = np.maximum(densities, 0.01 * np.median(densities)) ** -0.5
        normal = slopes @ slopes.T
        # Redundant readings add nothing, so the mean is over about as many as are independent.
        count = min(known.sum(), len(instrument.centres) ** 2 / 2)
        variances *= count / (REGULARIZATION * variances @ np.diag(normal))
        covariance = np.diag(variances)
        if not instrument.model_error:  # the water of a tank may drift as a whole
            covariance += 10 * variances.max()
        inverse = np.linalg.solve(covariance @ normal + np.eye(len(normal)), covariance)
        return inverse @ whiten.transposed(slopes)
