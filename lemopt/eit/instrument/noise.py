"""The errors of real readings, as a covariance that the misfit is weighted with."""

from dataclasses import dataclass, replace

import numpy as np

from lemopt.eit.instrument.body import Body
from lemopt.eit.model.protocol import Protocol, by_entries, groups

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
REWEIGHINGS = 2
# Of the usual errors' variance. Cleaner data are trusted no further: the mesh's error is as large.
LEAST_VARIANCE = 1e-3
FEW = 40  # with fewer independent readings, the residuals of a fit would not show the noise either
# Electrodes that move with a body change the readings this many times as much as the model's other
# errors do. With less, they show as a ring of specks at the wall.
MOVEMENT = 4.0


class Whitening:
    """Multiplies by C^(−1/2), where C = diag(deviations²) + Σ pattern⊗pattern."""

    def __init__(self, deviations: np.ndarray, patterns: np.ndarray) -> None:
        self.deviations, self.patterns = deviations, patterns
        scaled = patterns / deviations
        variances, mixes = np.linalg.eigh(scaled @ scaled.T)
        kept = variances > 1e-2
        self._modes = mixes[:, kept].T @ scaled / np.sqrt(variances[kept])[:, None]
        self._shrinking = 1 - 1 / np.sqrt(1 + variances[kept])

    def __call__(self, readings: np.ndarray) -> np.ndarray:
        """Whiten along the last axis."""
        return self._shrunk(readings / self.deviations)

    def transposed(self, residuals: np.ndarray) -> np.ndarray:
        return self._shrunk(residuals) / self.deviations

    def _shrunk(self, values: np.ndarray) -> np.ndarray:
        return values - (values @ self._modes.T * self._shrinking) @ self._modes


@dataclass(frozen=True, eq=False)
class Noise:
    """The errors of a change of the readings have the covariance of `whiten`, times `variance`."""

    whiten: Whitening
    variance: float
    possible: np.ndarray | None  # rows that span the changes which a conductivity can cause

    @property
    def freedom(self) -> int:
        return len(self.whiten.deviations if self.possible is None else self.possible)

    def impossible(self, change: np.ndarray) -> np.ndarray:
        """The part of the whitened change that breaks superposition or reciprocity."""
        if self.possible is None:
            return np.zeros(len(change))
        basis, whitened = np.linalg.qr(self.whiten(self.possible).T)[0], self.whiten(change)
        return whitened - basis @ (whitened @ basis)

    def with_errors(self, errors: np.ndarray) -> "Noise":
        """Add an independent error of this standard deviation to each reading."""
        if not errors.any():
            return self
        deviations = np.sqrt(self.whiten.deviations**2 + errors**2 / self.variance)
        return replace(self, whiten=Whitening(deviations, self.whiten.patterns))

    def with_model_error(self, change: np.ndarray, share: float, movements: np.ndarray) -> "Noise":
        """Add errors of this share of the change to each reading, and electrodes that move."""
        deviations = self.whiten.deviations
        typical = _rms(change / deviations)
        # Redundant readings have the same error of the model, so they do not average it out.
        redundancy = len(change) / self.freedom
        errors = share**2 * redundancy * (change**2 + (typical * deviations) ** 2) / 2
        movements = movements / _rms(np.linalg.norm(movements, axis=0) / deviations)
        movements *= MOVEMENT * share * typical
        return self.with_errors(np.sqrt(errors)).with_patterns(movements)

    def with_patterns(self, patterns: np.ndarray) -> "Noise":
        """Add errors that have these rows as one standard deviation."""
        patterns = np.vstack([self.whiten.patterns, patterns / np.sqrt(self.variance)])
        return replace(self, whiten=Whitening(self.whiten.deviations, patterns))


def measure_noise(
    protocol: Protocol, readings: np.ndarray, body: Body, known: np.ndarray, absolute: bool
) -> Noise:
    """From the change of the `readings` since the reference. They are those flagged `known`.

    Its impossible part is noise alone. It gives the level, and marks poor channels and outliers.
    """
    change = readings - body.baseline[known]
    whiten = _usual_whitening(protocol, readings, body, known, absolute)
    usual, patterns = whiten.deviations, whiten.patterns
    noise = Noise(whiten, LEAST_VARIANCE, _possible_changes(protocol))
    impossible, channels = noise.impossible(change), groups(protocol.senses)
    for _ in range(REWEIGHINGS if noise.possible is not None else 0):
        errors = np.abs(impossible) * noise.whiten.deviations / usual
        noise = replace(noise, whiten=Whitening(usual * _excess(errors, channels), patterns))
        impossible = noise.impossible(change)
    if (spare := len(protocol) - noise.freedom) > 10:
        noise = replace(noise, variance=max(impossible @ impossible / spare, LEAST_VARIANCE))
    elif noise.freedom < FEW:
        noise = replace(noise, variance=1.0)
    return noise


def smooth_whitening(body: Body, known: np.ndarray) -> Whitening:
    """For an image so strongly regularized that of all drifts only the contacts' matter."""
    baseline = body.baseline[known]
    contacts = CONTACT / 3 * np.abs(baseline).max() * body.contacts[:, known]
    return Whitening(np.hypot(FLOOR * _rms(baseline), PROPORTIONAL * baseline), contacts)


def _usual_whitening(
    protocol: Protocol, readings: np.ndarray, body: Body, known: np.ndarray, absolute: bool
) -> Whitening:
    """For each reading's own error, and for what drifts between recordings.

    That is the channels' offsets and gains, the currents, and the contacts.
    """
    baseline, gains = body.baseline[known], body.gains.factors[known]
    size = _rms(gains * baseline) / gains
    # Weights that followed every small change would bias the sizes of objects.
    larger = np.where(np.abs(readings) > body.spans[known], readings, baseline)
    channels, injections = groups(protocol.senses), groups(protocol.drives)
    drifts = np.vstack(
        [
            CHANNEL_OFFSET * size * channels,
            GAIN * larger * channels,
            GAIN * larger * injections,
            CONTACT * np.abs(baseline).max() * body.contacts[:, known],
        ]
    )
    offsets = baseline - body.modelled[known]  # which need not follow a drift of the water
    patterns = np.vstack([0.1 * offsets, drifts * (ABSOLUTE if absolute else 1)])
    return Whitening(np.hypot(FLOOR * size, PROPORTIONAL * larger), patterns)


def _excess(errors: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The factor on each reading's usual error, from the size of its impossible part."""
    typical = max(_deviation(errors), 1e-3)
    # A channel with a bad electrode or amplifier is wrong in more ways than show here.
    spreads = np.array([_deviation(errors[rows > 0]) for rows in channels])
    poor = np.maximum(spreads / typical, 1) ** POOR_CHANNEL @ channels
    return np.maximum(np.maximum(poor, 1), errors / (OUTLIER * typical))


def _deviation(sizes: np.ndarray) -> float:
    """The standard deviation of normal errors of these sizes, whatever a few outliers are."""
    return 1.4826 * float(np.median(sizes))


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _possible_changes(protocol: Protocol) -> np.ndarray | None:
    """Rows that span the readings which obey superposition and reciprocity."""
    count = protocol.drives.shape[1]
    if count > MOST_ELECTRODES:
        return None
    rows = by_entries(protocol)
    sizes, mixes = np.linalg.eigh(rows @ rows.T)
    kept = sizes > 1e-11 * sizes[-1]
    return (mixes[:, kept] / np.sqrt(sizes[kept])).T @ rows
