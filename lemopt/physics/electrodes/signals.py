"""From voltages as an instrument gives them to real differences."""

import numpy as np
from scipy import sparse

from lemopt.errors import warn
from lemopt.physics.electrodes.protocol import Protocol

NOTABLE = 0.1  # of the real parts: smaller imaginary ones are left out with no word


def phase_turn(voltages: np.ndarray) -> complex:
    """The factor after which the real parts count: 1, unless the instrument lags by over 45°."""
    if not np.iscomplexobj(voltages):
        return 1.0
    lag = np.angle(np.nansum(voltages**2)) / 2
    if abs(lag) > np.pi / 4:
        warn(f"The voltages have a common phase of {np.degrees(lag):.0f}°, which is taken out.")
        return np.exp(-1j * lag)
    if (share := np.sqrt(np.nansum(voltages.imag**2) / np.nansum(voltages.real**2))) > NOTABLE:
        warn(f"Only the voltages' real parts are fitted; the imaginary are {share:.0%} as large.")
    return 1.0


def single_ended(protocol: Protocol) -> np.ndarray:
    """Flag the readings of one electrode against a ground."""
    senses = protocol.senses - np.median(protocol.senses, axis=1, keepdims=True)
    alone = np.count_nonzero(np.abs(senses) > 1e-9 * np.abs(senses).max(), axis=1) == 1
    return alone & (senses.shape[1] > 3)


def without_blanks(protocol: Protocol, readings: np.ndarray) -> np.ndarray:
    """Instruments write 0 for what they do not read. Only a grounded electrode is truly 0."""
    drives, senses = np.abs(protocol.drives), np.abs(protocol.senses)
    idle = drives[np.arange(len(drives)), senses.argmax(axis=1)] < 0.02 * drives.max(axis=1)
    few = np.count_nonzero(readings == 0) * drives.shape[1] <= len(readings)
    return np.where((readings == 0) & ~(single_ended(protocol) & (idle | few)), np.nan, readings)


def ground_free(protocol: Protocol, known: np.ndarray) -> sparse.csr_array:
    """A matrix from the readings to ones that are the same for any ground.

    Where few electrodes are driven, these are differences of neighbours, so that the large and
    unsteady voltages of the driven ones spoil no others. Otherwise the mean is taken out.
    """
    alone, units = single_ended(protocol), sparse.eye_array(len(protocol), format="csr")
    senses = protocol.senses - np.median(protocol.senses, axis=1, keepdims=True)
    injections = np.unique(protocol.drives.round(12), axis=0, return_inverse=True)[1].ravel()
    parts = [units[np.flatnonzero(~alone)]]
    for injection in dict.fromkeys(injections[alone & known]):
        rows = np.flatnonzero(alone & known & (injections == injection))
        electrodes = np.abs(senses[rows]).argmax(axis=1)
        rows, electrodes = rows[np.argsort(electrodes, kind="stable")], np.sort(electrodes)
        drive, own = np.abs(protocol.drives[rows[0]]), np.eye(len(rows))
        if 2 * np.count_nonzero(drive > 0.02 * drive.max()) < len(drive):
            mixes = (own - np.roll(own, 1, axis=1))[electrodes != np.roll(electrodes, -1)]
        else:
            mixes = (own - 1 / len(rows))[: len(rows) * (np.ptp(electrodes) > 0)]
        parts.append(sparse.csr_array(mixes / senses[rows].sum(axis=1)) @ units[rows])
    return sparse.vstack(parts, format="csr")
