"""A tank and its electronics, as one recording shows them."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lemopt.core.aliases import PetscOptions
from lemopt.errors import InputError, warn
from lemopt.physics.electrodes.instrument.calibration import (
    CONTACT_RANGE,
    calibrate,
    spans,
    unit_bodies,
    unit_body,
)
from lemopt.physics.electrodes.instrument.driven import Driven, contradiction, saturation
from lemopt.physics.electrodes.instrument.gains import Gains, fit_gains
from lemopt.physics.electrodes.instrument.misses import best_scale
from lemopt.physics.electrodes.instrument.mistakes import require_no_mistake, require_same_scale
from lemopt.physics.electrodes.instrument.signals import ground_free, phase_turn, without_blanks
from lemopt.physics.electrodes.model.layout import Electrodes
from lemopt.physics.electrodes.model.protocol import (
    Protocol,
    at_driven_electrodes,
    has_enough_undriven,
    without_driven,
)
from lemopt.physics.electrodes.model.solver import ElectrodeModel, require_same_count

FIRM = 0.15  # of its span (see `spans`): objects hardly change the sign of a reading this large
DEAD = 0.03  # the gain below which a reading is left out
MISPLACED = 0.15  # larger gains that only misplaced electrodes explain give a warning


class Instrument:
    """Calibrated on the `reference`; with None on the `data`, which cannot show any gains.

    `protocol` is the given one less any ground. `modelled` and `baseline` are its readings of the
    empty body, by the model and as measured. `driven` is as for `ElectrodeFit`.
    """

    def __init__(
        self,
        electrodes: Electrodes,
        protocol: Protocol,
        data: ArrayLike,
        reference: ArrayLike | None,
        options: PetscOptions | None,
        driven: Driven = True,
    ) -> None:
        require_same_count(electrodes, protocol)
        model = self.model = ElectrodeModel(electrodes, options)
        self._given, self.absolute = protocol, reference is None
        self._driven = _checked_choice(driven, protocol)
        what = "data" if reference is None else "reference"
        data = self._checked(data, "data")
        basis = self._basis = data if reference is None else self._checked(reference, what)
        fault = self._fault_at_driven(basis) or self._fault_at_driven(data)
        if fault and self._driven != "always":
            self._driven = False
            basis = self._basis = without_driven(protocol, basis)
        self._turn = phase_turn(basis)
        # A gap within an injection would spoil its neighbours, or under some patterns all of it.
        self.protocol, self._differences = ground_free(protocol, np.isfinite(data + basis))
        plain, sizes = self.protocol.readings(unit_body(model)), spans(model, self.protocol)
        self._signs = np.sign(plain) * (np.abs(plain) > FIRM * sizes)
        magnitudes = self._are_magnitudes(self._real(basis))
        basis = self._signed(self._real(basis), what)
        body = calibrate(model, self.protocol, basis, self._signs != 0)
        expected = body.readings * np.sign(body.conductivity)
        require_no_mistake(expected, unit_bodies(model), self.protocol, basis, what, magnitudes)
        if not body.conductivity > 0:
            raise InputError(
                f"No positive conductivity fits the {what}. Check the signs of its readings."
            )
        if fault:  # only now, since a wrong protocol would have been the true cause
            self._warn_of_driven(fault)
        self.conductivity, self.impedance = body.conductivity, body.impedance
        self.misfit, self.impedances = body.misfit, np.full(len(electrodes), body.impedance)
        self.modelled = self.protocol.readings(model.solve(self.conductivity, self.impedances))
        contacts = model.by_impedances()
        contacts = np.array([self.protocol.readings(c) for c in contacts / np.abs(contacts).max()])
        self.contacts = contacts / np.abs(self.protocol.drives).max()
        self.gains = Gains(np.ones(len(basis)), 0.0, 0.0)
        if not self.absolute:
            self.gains = self._gains(basis, sizes / self.conductivity)
        self._factors = np.where(self.gains.factors > DEAD, self.gains.factors, np.nan)
        self.baseline = self.modelled if self.absolute else basis / self._factors

    def readings(self, data: ArrayLike) -> np.ndarray:
        """A recording as the model would have it: real, signed, and with no ground or gains."""
        readings = self._checked(data, "data")
        if fault := self._fault_at_driven(readings):  # a later frame may be the first to show it
            self._warn_of_driven(fault)
            if self._driven != "always":
                readings = without_driven(self._given, readings)
        readings = self._signed(self._real(readings), "data") / self._factors
        if not self.absolute:
            require_same_scale(readings, self.baseline)
        elif best_scale(self.baseline, readings, balanced=True)[0] <= 0:
            raise InputError("The frames differ in sign. Use one sign convention.")
        return readings

    def _checked(self, values: ArrayLike, what: str) -> np.ndarray:
        readings = np.array(values, dtype=complex if np.iscomplexobj(values) else float).ravel()
        self._given.require_length(len(readings), f"The {what}")
        if not self._driven:
            readings = without_driven(self._given, readings)
        if np.isinf(readings).any() or np.count_nonzero(np.nan_to_num(readings)) < 2:
            raise InputError(
                f"The {what} has infinite values, or none but zeros and NaN. Check the file."
            )
        return without_blanks(self._given, readings)

    def _fault_at_driven(self, readings: np.ndarray) -> str | None:
        """Only readings that the calibration has too are judged, as no others are fitted."""
        used = np.where(np.isfinite(self._basis), readings, np.nan)
        if np.isnan(used[at_driven_electrodes(self._given)]).all():
            return None
        clipped = saturation(self._given, used, self._basis)
        return clipped or contradiction(self._given, used, self._ideal_body)

    @cached_property
    def _ideal_body(self) -> np.ndarray:
        return unit_body(self.model, CONTACT_RANGE[0])

    def _warn_of_driven(self, fault: str) -> None:
        if self._driven == "always":
            warn(
                f"Readings at driven electrodes are fitted, although {fault}. Start a new run with "
                "driven = false."
            )
        else:
            warn(
                f"Readings at driven electrodes are left out, because {fault}. Many instruments "
                "clip them or do not measure them. With driven = false there is no such warning."
            )

    def _real(self, readings: np.ndarray) -> np.ndarray:
        return self._differences @ (readings * self._turn).real

    def _are_magnitudes(self, readings: np.ndarray) -> bool:
        return bool(np.nanmin(readings) >= 0 and (self._signs[np.isfinite(readings)] < 0).any())

    def _signed(self, readings: np.ndarray, what: str) -> np.ndarray:
        if not self._are_magnitudes(readings):
            return readings
        known = np.isfinite(readings)
        if (open_signs := np.count_nonzero(known & (self._signs == 0))) > known.sum() / 4:
            raise InputError(
                f"The readings of the {what} are magnitudes that lost their sign, which this "
                "protocol does not fix. Export signed voltages."
            )
        if open_signs:
            warn(
                f"The readings are magnitudes. {open_signs} of them could have either sign, and "
                "are left out. Export signed voltages to use them all."
            )
        return np.where(self._signs == 0, np.nan, readings * self._signs)

    def _gains(self, reference: np.ndarray, sizes: np.ndarray) -> Gains:
        gains = fit_gains(self.protocol, reference, self.modelled, sizes, self.contacts)
        if dead := np.count_nonzero(np.isfinite(reference) & ~(gains.factors > DEAD)):
            warn(
                f"{dead} readings of the reference are near zero or of the wrong sign, and are "
                "left out. Check for a loose electrode or a dead channel."
            )
        if gains.warp > MISPLACED:
            warn(
                f"The reference differs from an empty tank by {gains.warp:.0%} in ways that no "
                "gain or depth explains, so objects may be shown in the wrong place. Check the "
                "electrodes' places (angles, positions) and the outline, and that it was empty."
            )
        return gains


def _checked_choice(driven: Driven, protocol: Protocol) -> Driven:
    if driven not in (True, False, "always"):
        raise InputError(f'driven must be True, False or "always", not {driven!r}.')
    if not (driven or has_enough_undriven(at_driven_electrodes(protocol))):
        warn("Most readings of this protocol are at driven electrodes, so they cannot be left out.")
        return True
    return driven
