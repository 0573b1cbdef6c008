"""Fitting a homogeneous body to a recording, and naming what is wrong when none fits."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize_scalar

from lemopt.errors import InputError
from lemopt.physics.electrodes.model import ElectrodeModel
from lemopt.physics.electrodes.protocol import ORDERINGS, Protocol

# The contact length zσ, in electrode widths. Data rarely fix it more closely than this range.
CONTACT_RANGE = (3e-3, 10.0)
SUSPECT = 0.1  # a misfit above which other explanations are tried
WORST_REFERENCE, WORST_DATA = 0.3, 0.7  # misfits beyond which the set-up must be wrong


@dataclass(frozen=True, eq=False)
class Calibration:
    """The homogeneous body nearest to a recording. `misfit` is relative, over all its readings."""

    conductivity: float
    impedance: float
    misfit: float
    resistance: np.ndarray


def calibrate(
    model: ElectrodeModel, protocol: Protocol, readings: np.ndarray, is_reference: bool
) -> Calibration:
    """Fit one conductivity and one contact impedance; refuse readings that none explain."""
    width = model.areas.mean() ** (1 / (model.grid.dim - 1))

    def unit_body(log_contact: float) -> np.ndarray:
        return model.solve(1.0, np.full(len(model.areas), width * np.exp(log_contact)))

    search = minimize_scalar(
        lambda log: _fit(protocol.readings(unit_body(log)), readings)[1],
        bounds=np.log(CONTACT_RANGE),
        options={"xatol": 0.02},
    )
    resistance = unit_body(search.x)
    expected = protocol.readings(resistance)
    misfit = _fit(expected, readings)[1]
    # Readings at driven electrodes hang on details of the contact, so the others set the scale.
    driven = (
        np.abs(np.einsum("re,re->r", protocol.drives, protocol.senses))
        > 1e-9 * np.abs(protocol.drives).max()
    )
    apart = np.where(
        driven & (np.count_nonzero(~driven & np.isfinite(readings)) > 10), np.nan, readings
    )
    scale = _fit(expected, apart, balanced=True)[0]
    bodies = map(unit_body, np.log(np.geomspace(CONTACT_RANGE[0], CONTACT_RANGE[1], 7)))
    _require_plausible(expected, bodies, protocol, readings, is_reference)
    return Calibration(1 / scale, scale * width * np.exp(search.x), misfit, scale * resistance)


def require_same_scale(readings: np.ndarray, reference: np.ndarray) -> None:
    """Refuse data that are no recording of the reference's tank, taken the same way."""
    scale, misfit = _fit(reference, readings, balanced=True)
    if (
        np.nanmin(readings) >= 0 > np.nanmin(reference)
        and _fit(np.abs(reference), readings, True)[1] < misfit / 2
    ):
        raise InputError(
            "The data are magnitudes, but the reference has signs. Export signed voltages."
        )
    if misfit > WORST_DATA:
        raise InputError(
            f"The data do not resemble the reference ({misfit:.0%} misfit). Check that both "
            "have the same protocol, ordering and electrode numbers."
        )
    if scale < 0:
        raise InputError("The data and the reference have opposite signs. Use one sign convention.")
    if not 1 / 30 < scale < 30:
        raise InputError(
            f"The data are {scale:.3g} times the reference: are they in different units, such as "
            "mV for V? Give both in the same unit."
        )


def _fit(model: np.ndarray, readings: np.ndarray, balanced: bool = False) -> tuple[float, float]:
    """The best scale of the model, and the relative misfit that it leaves.

    `balanced` keeps the few large readings at driven electrodes from deciding alone.
    """
    known = np.isfinite(readings) & np.isfinite(model)
    model, readings = model[known], readings[known]
    if not (model.any() and readings.any()):
        return 0.0, 1.0
    if balanced:
        weights = 1 / (np.abs(model) + np.abs(model).mean())
        model, readings = model * weights, readings * weights
    scale = float(model @ readings / (model @ model))
    return scale, float(np.linalg.norm(scale * model - readings) / np.linalg.norm(readings))


def _require_plausible(
    expected: np.ndarray,
    bodies: Iterable[np.ndarray],
    protocol: Protocol,
    readings: np.ndarray,
    is_reference: bool,
) -> None:
    """`bodies` are resistance matrices over the range of contacts, for other protocols."""
    scale, misfit = _fit(expected, readings, balanced=True)
    what = "reference" if is_reference else "data"
    fits = [
        (*_fit(other, readings, balanced=True), cause)
        for body in (bodies if misfit > SUSPECT else ())
        for other, cause in _alternatives(body, protocol, readings)
    ]
    other_misfit, cause = min(
        ((fit[1], fit[2]) for fit in fits if fit[0] > 0),
        default=(np.inf, ""),
        key=lambda pair: round(pair[0], 9),
    )
    if other_misfit < misfit / 2:
        raise InputError(
            f"An empty tank misses the {what} by {misfit:.0%}, but only by {other_misfit:.0%} if "
            f"{cause}."
        )
    if misfit > (WORST_REFERENCE if is_reference else WORST_DATA):
        raise InputError(
            f"An empty tank misses the {what} by {misfit:.0%}. Check the protocol and its "
            "ordering, the electrodes' numbers and size, and that no electrode was loose."
        )
    if scale < 0:
        raise InputError(
            f"The sign of the {what} is the opposite of the protocol's: it reads U_n − U_m, as "
            "pyEIT does. Use the other ordering (pyeit or standard), or swap m and n."
        )


def _alternatives(
    resistance: np.ndarray, protocol: Protocol, readings: np.ndarray
) -> Iterator[tuple[np.ndarray, str]]:
    """What an empty tank would read under each common mistake."""
    count, expected = len(resistance), protocol.readings(resistance)
    if np.nanmin(readings) >= 0:
        yield (
            np.abs(expected),
            "the readings are magnitudes that lost their sign. Export signed voltages",
        )
    injections = 1 + np.count_nonzero(np.diff(protocol.drives, axis=0).any(axis=1))
    if len(protocol) % injections == 0:
        yield (
            expected.reshape(injections, -1).T.ravel(),
            "the readings go by measurement first, not by injection. Transpose them",
        )
    for shift in (1, -1):
        yield (
            Protocol(protocol.drives, np.roll(protocol.senses, shift, axis=1)).readings(resistance),
            "the measuring electrodes are numbered from 0 and the driving ones from 1, or the "
            "reverse. Number both alike",
        )
    if len(protocol) not in (count * (count - 4), count * (count - 3), count**2):
        return
    names = [
        "adjacent",
        *["opposite"] * (count % 2 == 0),
        *(f"skip-{n}" for n in range(1, min(count // 2, 9))),
    ]
    for name, ordering in product(names, ORDERINGS):
        for measure in dict.fromkeys(["adjacent", name]):
            other = Protocol.named(
                name, count, ordering=ordering, measure=measure, driven=len(protocol) == count**2
            )
            if len(other) == len(protocol):
                yield (
                    other.readings(resistance),
                    f"the readings are in another order: protocol = {name!r}, measure = "
                    f"{measure!r}, ordering = {ordering!r}. Set those",
                )
