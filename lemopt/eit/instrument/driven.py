"""Telling whether the readings at driven electrodes can be used.

They are the largest of a recording, so many instruments clip them, or store other numbers in their
place. They also depend on the contact impedances, which the model knows only roughly.
"""

from typing import Literal

import numpy as np

from lemopt.eit.instrument.misses import best_scale
from lemopt.eit.instrument.mistakes import fit_at_any_depth
from lemopt.eit.instrument.signals import ground_free, phase_turn
from lemopt.eit.model.protocol import (
    Protocol,
    at_driven_electrodes,
    has_enough_undriven,
)
from lemopt.errors import unheard

Driven = bool | Literal["always"]  # use them unless they are faulty; never; or in any case

# Each limit trades faults that are missed against good readings that are left out.
LEAST_SIZE = 0.7  # of the model's readings with perfect contacts
MISFIT_RANGE = (0.1, 0.6)  # within it, twice the misfit of the other readings is allowed
SAME_LEVEL = 0.98  # of the largest reading
LEAST_CHANGE = 0.15  # of the change of the other readings
RESOLUTION = 1e-4  # of the largest reading; in simulations, a smaller spread is the mesh's


def contradiction(protocol: Protocol, readings: np.ndarray, resistance: np.ndarray) -> str | None:
    """Say how the readings at driven electrodes contradict the model, if they do.

    `resistance` belongs to a homogeneous body with perfect contacts. It is scaled to the other
    readings, and each electrode may add a contact impedance of its own.
    """
    protocol, differences = ground_free(protocol, np.isfinite(readings))
    driven = at_driven_electrodes(protocol)
    with unheard():
        values = differences @ readings
        values = (values * phase_turn(values[~driven])).real
    known = np.isfinite(values)
    if not (driven[known].any() and has_enough_undriven(driven[known])):
        return None
    model = protocol.readings(resistance)
    if values[known].min() >= 0:  # magnitudes
        values = values * np.sign(model)
    others = np.where(driven, np.nan, values)
    expected = best_scale(model, others, balanced=True)[0] * model
    allowed = np.clip(2 * fit_at_any_depth(model, others)[1], *MISFIT_RANGE)

    rows = driven & known
    values, expected = values[rows], expected[rows]
    if np.median(np.abs(values)) < LEAST_SIZE * np.median(np.abs(expected)):
        return "they are smaller than any contact impedance allows"
    by_contacts = (protocol.drives * protocol.senses)[rows]
    contacts = np.linalg.lstsq(by_contacts, values - expected, rcond=None)[0]
    misfit = np.linalg.norm(expected + by_contacts @ contacts - values) / np.linalg.norm(values)
    if misfit > allowed:
        return "no contact impedances explain them"
    return None


def saturation(protocol: Protocol, readings: np.ndarray, reference: np.ndarray) -> str | None:
    """Say if the largest readings stay at one level while the others change.

    The model alone would not show this, since lower contact impedances would read much alike.
    Sound readings at driven electrodes change at least as much as the others, both from the
    `reference` and from one injection to the next.
    """
    known = np.isfinite(readings + reference)
    driven = at_driven_electrodes(protocol)[known]
    if not (driven.any() and has_enough_undriven(driven)):
        return None
    sizes = np.abs(readings[known])
    at_limit = driven & (sizes > SAME_LEVEL * sizes.max())
    if at_limit.sum() < protocol.drives.shape[1] / 2:
        return None

    changes = np.abs(sizes - np.abs(reference[known]))
    stuck_in_time = np.median(changes[at_limit]) < LEAST_CHANGE * np.median(changes[~driven])

    injections = np.unique(protocol.drives[known], axis=0, return_inverse=True)[1].ravel()
    largest_undriven = np.zeros(injections.max() + 1)
    np.maximum.at(largest_undriven, injections[~driven], sizes[~driven])
    others = _spread(largest_undriven[injections[at_limit]])
    spread = max(_spread(sizes[at_limit]), RESOLUTION * sizes.max())
    if stuck_in_time or spread < LEAST_CHANGE * others:
        return "they stay at one level while the others change"
    return None


def _spread(values: np.ndarray) -> float:
    return float(np.median(np.abs(values - np.median(values))))
