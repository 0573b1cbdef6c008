"""The errors of real readings, as a covariance that the misfit is weighted with."""

import numpy as np

from lemopt.physics.electrodes.model.protocol import Protocol, by_entries, groups

# The usual errors of a reading, relative to the readings' root mean square or to itself. Only their
# ratios matter, since the level is estimated from the data. An error that is set too small shows as
# objects near the wall, and one that is set too large hides true objects there.
FLOOR, PROPORTIONAL = 0.002, 0.005
CHANNEL_OFFSET, GAIN, CONTACT = 0.005, 0.003, 0.05
ABSOLUTE = 10.0  # how much larger the last three are when no reference cancels them
MOST_ELECTRODES = 64  # with more, finding the redundant readings would take minutes
# A channel is weighted down by this power of its excess noise, and a reading beyond this many
# standard deviations. Stricter values remove more faults, and more sound readings with them.
POOR_CHANNEL, OUTLIER = 2.0, 3.0


class Whitening:
    """Multiplies by C^(−1/2), where C = diag(deviations²) + Σ pattern⊗pattern."""

    def __init__(self, deviations: np.ndarray, patterns: np.ndarray) -> None:
        self._deviations = deviations
        scaled = patterns / deviations
        variances, mixes = np.linalg.eigh(scaled @ scaled.T)
        kept = variances > 1e-2
        self._modes = mixes[:, kept].T @ scaled / np.sqrt(variances[kept])[:, None]
        self._shrinking = 1 - 1 / np.sqrt(1 + variances[kept])

    def __call__(self, readings: np.ndarray) -> np.ndarray:
        """Whiten along the last axis."""
        return self._shrunk(readings / self._deviations)

    def transposed(self, residuals: np.ndarray) -> np.ndarray:
        return self._shrunk(residuals) / self._deviations

    def _shrunk(self, values: np.ndarray) -> np.ndarray:
        return values - (values @ self._modes.T * self._shrinking) @ self._modes


class Noise:
    """A whitening for the change from `baseline` to `readings`, and the noise that it leaves.

    Beside independent errors it allows for what drifts between recordings: channel
    offsets and gains, the currents, and each electrode's contact.
    `contacts` holds the effect of each contact on the readings, and `gains` have been divided out.
    """

    def __init__(
        self,
        protocol: Protocol,
        readings: np.ndarray,
        baseline: np.ndarray,
        modelled: np.ndarray,
        contacts: np.ndarray,
        gains: np.ndarray,
        absolute: bool,
    ) -> None:
        size = np.sqrt(np.mean((gains * baseline) ** 2)) / gains
        channels, injections = groups(protocol.senses), groups(protocol.drives)
        patterns = np.vstack(
            [
                0.1 * (baseline - modelled),
                CHANNEL_OFFSET * size * channels,
                GAIN * baseline * channels,
                GAIN * baseline * injections,
                CONTACT * np.abs(baseline).max() * contacts,
            ]
        )
        patterns[1:] *= ABSOLUTE if absolute else 1
        nominal = np.hypot(FLOOR * size, PROPORTIONAL * baseline)
        deviations, possible = nominal, _possible_changes(protocol)
        for _ in range(3):
            self.whiten = Whitening(deviations, patterns)
            self.impossible = np.zeros(len(protocol))
            if possible is None:
                break
            basis, change = (
                np.linalg.qr(self.whiten(possible).T)[0],
                self.whiten(readings - baseline),
            )
            self.impossible = change - basis @ (change @ basis)
            errors = np.abs(self.impossible) * deviations / nominal
            typical = max(1.4826 * float(np.median(errors)), 1e-3)
            # A channel with a bad electrode or amplifier is wrong in more ways than show here.
            spreads = 1.4826 * np.array([np.median(errors[rows > 0]) for rows in channels])
            poor = np.maximum(spreads / typical, 1) ** POOR_CHANNEL @ channels
            deviations = nominal * np.maximum(np.maximum(1, poor), errors / (OUTLIER * typical))
        # The noise in what a conductivity can explain is as large as in what none can.
        self.freedom = len(protocol if possible is None else possible)
        spare = len(protocol) - self.freedom
        self.variance = float(self.impossible @ self.impossible / spare) if spare > 10 else 0.0


def _possible_changes(protocol: Protocol) -> np.ndarray | None:
    """Rows that span the readings which obey superposition and reciprocity."""
    count = protocol.drives.shape[1]
    if count > MOST_ELECTRODES:
        return None
    rows = by_entries(protocol)
    sizes, mixes = np.linalg.eigh(rows @ rows.T)
    kept = sizes > 1e-11 * sizes[-1]
    return (mixes[:, kept] / np.sqrt(sizes[kept])).T @ rows
