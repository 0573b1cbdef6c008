"""From voltages as an instrument gives them to real differences."""

import numpy as np
from scipy import sparse

from lemopt.eit.model.protocol import (
    Protocol,
    at_driven_electrodes,
    driven_electrodes,
    measured_electrodes,
)
from lemopt.errors import warn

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
    measured = measured_electrodes(protocol)
    return (measured.sum(axis=1) == 1) & (measured.shape[1] > 3)


def without_blanks(protocol: Protocol, readings: np.ndarray) -> np.ndarray:
    """Instruments write 0 for what they do not read. Only a grounded electrode is truly 0."""
    zero = readings == 0
    one_per_injection = np.count_nonzero(zero) * protocol.drives.shape[1] <= len(readings)
    grounded = single_ended(protocol) & (one_per_injection | ~at_driven_electrodes(protocol))
    return np.where(zero & ~grounded, np.nan, readings)


def ground_free(protocol: Protocol, known: np.ndarray) -> tuple[Protocol, sparse.csr_array]:
    """Readings that are the same for any ground: their protocol, and the matrix that gives them.

    Where few electrodes are driven, these are differences of neighbours, so that the large and
    unsteady voltages of the driven ones spoil no others. Otherwise the mean is taken out.
    """
    alone, identity = single_ended(protocol), sparse.eye_array(len(protocol), format="csr")
    senses = protocol.senses - np.median(protocol.senses, axis=1, keepdims=True)
    injections = np.unique(protocol.drives.round(12), axis=0, return_inverse=True)[1].ravel()
    few_driven = driven_electrodes(protocol).mean(axis=1) < 0.5
    parts = [identity[np.flatnonzero(~alone)]]
    for injection in dict.fromkeys(injections[alone & known]):
        rows = np.flatnonzero(alone & known & (injections == injection))
        electrodes = np.abs(senses[rows]).argmax(axis=1)
        rows, electrodes = rows[np.argsort(electrodes, kind="stable")], np.sort(electrodes)
        if electrodes[0] == electrodes[-1]:
            continue  # one electrode alone shows only the ground
        own = np.eye(len(rows))
        if few_driven[rows[0]]:
            mixes = (own - np.roll(own, 1, axis=1))[electrodes != np.roll(electrodes, -1)]
        else:
            mixes = own - 1 / len(rows)
        parts.append(sparse.csr_array(mixes / senses[rows].sum(axis=1)) @ identity[rows])
    matrix = sparse.vstack(parts, format="csr")
    sources = np.asarray(abs(matrix).argmax(axis=1)).ravel()
    return Protocol(protocol.drives[sources], matrix @ protocol.senses), matrix
