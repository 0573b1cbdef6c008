"""A tank and its electronics, as one recording shows them."""

import numpy as np
from numpy.typing import ArrayLike

from lemopt.core.aliases import PetscOptions
from lemopt.errors import InputError, warn
from lemopt.physics.electrodes.calibration import calibrate, spans, unit_bodies, unit_body
from lemopt.physics.electrodes.gains import Gains, fit_gains
from lemopt.physics.electrodes.layout import Electrodes
from lemopt.physics.electrodes.misses import best_scale
from lemopt.physics.electrodes.mistakes import require_no_mistake, require_same_scale
from lemopt.physics.electrodes.model import ElectrodeModel, require_same_count
from lemopt.physics.electrodes.protocol import Protocol
from lemopt.physics.electrodes.signals import ground_free, phase_turn, without_blanks

FIRM = 0.15  # of its span: objects hardly change the sign of a reading this large
DEAD = 0.03  # the gain below which a reading is left out
MISPLACED = 0.15  # the warp of the gains that is reported


class Instrument:
    """Calibrated on the `reference`; with None on the `data`, which cannot show any gains.

    `protocol` is the given one less any ground. `modelled` and `baseline` are its readings of the
    empty body, by the model and as measured.
    """

    def __init__(
        self,
        electrodes: Electrodes,
        protocol: Protocol,
        data: ArrayLike,
        reference: ArrayLike | None,
        options: PetscOptions | None,
    ) -> None:
        require_same_count(electrodes, protocol)
        self._given, self.absolute = protocol, reference is None
        what, data = "data" if reference is None else "reference", self._checked(data, "data")
        basis = data if reference is None else self._checked(reference, what)
        self._turn = phase_turn(basis)
        # A gap within an injection would spoil its neighbours, or under some patterns all of it.
        self._differences = ground_free(protocol, np.isfinite(data + basis))
        self.protocol = Protocol(
            protocol.drives[np.asarray(abs(self._differences).argmax(axis=1)).ravel()],
            self._differences @ protocol.senses,
        )
        model = self.model = ElectrodeModel(electrodes, options)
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
        readings = self._signed(self._real(self._checked(data, "data")), "data") / self._factors
        if not self.absolute:
            require_same_scale(readings, self.baseline)
        elif best_scale(self.baseline, readings, balanced=True)[0] <= 0:
            raise InputError("The frames differ in sign. Use one sign convention.")
        return readings

    def _checked(self, values: ArrayLike, what: str) -> np.ndarray:
        readings = np.array(values, dtype=complex if np.iscomplexobj(values) else float).ravel()
        self._given.require_length(len(readings), f"The {what}")
        if np.isinf(readings).any() or np.count_nonzero(np.nan_to_num(readings)) < 2:
            raise InputError(
                f"The {what} has infinite values, or none but zeros and NaN. Check the file."
            )
        return without_blanks(self._given, readings)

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
