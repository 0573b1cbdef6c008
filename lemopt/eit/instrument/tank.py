"""A body and its electronics, as one recording shows them."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lemopt.core.aliases import PetscOptions
from lemopt.core.lattice import Lattice
from lemopt.eit.instrument.body import Body
from lemopt.eit.instrument.calibration import (
    CONTACT_RANGE,
    beside_layers,
    calibrate,
    spans,
    unit_bodies,
    unit_body,
)
from lemopt.eit.instrument.driven import Driven, contradiction, saturation
from lemopt.eit.instrument.gains import DEEP
from lemopt.eit.instrument.interior import Interior, find_interior
from lemopt.eit.instrument.misses import FIRM, best_scale
from lemopt.eit.instrument.mistakes import (
    UnusableFrame,
    fit_at_any_depth,
    mistake,
    opposite_sign,
    unlikeness,
    unrelated,
)
from lemopt.eit.instrument.sensitivity import by_movements
from lemopt.eit.instrument.signals import ground_free, phase_turn, without_blanks
from lemopt.eit.model.layout import Electrodes
from lemopt.eit.model.protocol import (
    Protocol,
    at_driven_electrodes,
    has_enough_undriven,
    without_driven,
)
from lemopt.eit.model.solver import ElectrodeModel, require_same_count
from lemopt.errors import InputError, warn

UNEVEN = 0.5  # a uniform body misses no tank of islands by this share
MISPLACED = 0.15  # a reference with larger gains that no electronics or depth explain is not empty
# The interior is used if the model then misses the reference by less. Flat tanks are well below
# this. In real chests, which are well above it, the field only imitates errors of the outline.
EXPLAINED = 0.06
# The model of a body that is not empty gets a change wrong by a share within this range: the first,
# plus half of what it misses the reference by. With less, a change breaks into specks that fit the
# model's error, and with more two lungs merge.
MODEL_ERRORS = (0.03, 0.12)


class Instrument:
    """Calibrated on the `reference`; with None on the `data`, which cannot show any gains.

    `protocol` is the given one less any ground. `plain` is the body with the given `structure`
    alone, and `body` also has the `interior` that the reference shows, if it shows any.
    `model_error` is 0 for an empty reference, which may yet have the `trace` of a weak object.
    `driven` and `drift` are as for `ElectrodeFit`.
    """

    def __init__(
        self,
        electrodes: Electrodes,
        protocol: Protocol,
        data: ArrayLike,
        reference: ArrayLike | None,
        options: PetscOptions | None,
        driven: Driven,
        structure: np.ndarray,
        drift: bool,
    ) -> None:
        require_same_count(electrodes, protocol)
        self.electrodes, self.solver_options = electrodes, options
        model = self.model = ElectrodeModel(electrodes, options)
        self._given, self.absolute, self._drift = protocol, reference is None, drift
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
        uniform, self._spans = self.protocol.readings(unit_body(model)), spans(model, self.protocol)
        self._signs = np.sign(uniform) * (np.abs(uniform) > FIRM * self._spans)
        magnitudes = self._seemed_magnitudes = self._are_magnitudes(self._real(basis))
        basis = self._signed(self._real(basis), what)
        fit = calibrate(model, self.protocol, basis, self._signs != 0, structure)
        expected = fit.readings * np.sign(fit.conductivity)
        self._mistake = mistake(
            expected, unit_bodies(model), self.protocol, basis, what, magnitudes
        )
        self._first, refusal = basis, UnusableFrame if self.absolute else InputError
        may_be_layered = self.absolute and (self._mistake or fit.misfit > UNEVEN)
        if may_be_layered and (layered := beside_layers(model, self.protocol, basis, structure)):
            fit = layered
        elif self._mistake:
            raise refusal(self._mistake)
        if not fit.conductivity > 0:
            raise refusal(
                f"No positive conductivity fits the {what}. Check the signs of its readings."
            )
        if fault and not self._mistake:  # which would be the true cause
            self._warn_of_driven(fault)
        self.misfit, self.centres = fit.misfit, electrodes.centres()
        measured = None if self.absolute else basis
        self.body = self.plain = Body.of(model, self.protocol, fit, measured, self._spans)
        self.interior: Interior | None = None
        self.trace: tuple[np.ndarray, float] | None = None
        self.model_error = 0.0
        if measured is not None:
            self._look_inside(measured)

    @property
    def is_unexplained(self) -> bool:
        """Whether the reference fits neither an empty body nor any interior, as for real chests."""
        return self.model_error > 0 and self.interior is None

    @property
    def is_deep(self) -> bool:
        """Whether a plane model stands for a body much deeper than its electrodes are high."""
        return self.model.grid.dim == 2 and self.body.gains.falloff > DEEP

    @property
    def drifts(self) -> bool:
        """Whether a scale is fitted. A real body has no water, and it would take up a breath."""
        return self.absolute or (self._drift and not self.is_unexplained)

    @property
    def mismatch(self) -> float:
        """The share of the reference that neither the plain body nor the electronics explain."""
        if self.interior is None:
            return self.plain.gains.warp
        missed = self.body.modelled - self.plain.modelled
        known = np.isfinite(self.plain.baseline)
        spans = self.plain.spans[known]
        share = np.linalg.norm(missed[known] / spans) / np.linalg.norm(
            self.plain.modelled[known] / spans
        )
        return float(np.hypot(share, self.body.gains.warp))

    def take_as_empty(self) -> None:
        self.body, self.interior, self.model_error = self.plain, None, 0.0

    def readings(self, data: ArrayLike) -> np.ndarray:
        """A recording as the model's protocol has it: real, signed, and with no ground."""
        readings = self._checked(data, "data")
        if fault := self._fault_at_driven(readings):  # a later frame may be the first to show it
            self._warn_of_driven(fault)
            if self._driven != "always":
                readings = without_driven(self._given, readings)
        readings = self._signed(self._real(readings), "data")
        pair = self.plain.without_gains(readings), self.plain.baseline
        scale = best_scale(*pair[::-1], balanced=True)[0]
        # A uniform body's readings can all have one sign, and then pass for magnitudes.
        if scale < 0 and self._seemed_magnitudes:
            raise InputError(opposite_sign("recordings"))
        if self.absolute and scale <= 0:
            raise InputError(self._mistake or "The frames differ in sign. Use one sign convention.")
        return readings

    def objection(self, readings: np.ndarray) -> str | None:
        """Why to refuse these prepared readings, unless layers explain them."""
        if self.absolute and np.array_equal(readings, self._first, equal_nan=True):
            return self._mistake
        if self.absolute:
            return unrelated(fit_at_any_depth(self.plain.baseline, readings)[1], "data")
        return unlikeness(self.plain.without_gains(readings), self.plain.baseline)

    def _checked(self, values: ArrayLike, what: str) -> np.ndarray:
        readings = np.array(values, dtype=complex if np.iscomplexobj(values) else float).ravel()
        self._given.require_length(len(readings), f"The {what}")
        if not self._driven:
            readings = without_driven(self._given, readings)
        if np.isinf(readings).any() or np.count_nonzero(np.nan_to_num(readings)) < 2:
            raise (UnusableFrame if what == "data" else InputError)(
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
    def movements(self) -> np.ndarray:
        """The effects on the readings of moving each electrode along each axis."""
        self.model.solve(self.body.sigma, self.body.impedances)
        return by_movements(self.model, self.protocol, self.body.sigma, self.centres)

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
                f"The readings of the {what} are magnitudes, and with this protocol their signs "
                "cannot be recovered. Export signed voltages."
            )
        if open_signs:
            warn(
                f"The readings are magnitudes. {open_signs} of them could have either sign, and "
                "are left out. Export signed voltages to use them all."
            )
        return np.where(self._signs == 0, np.nan, readings * self._signs)

    def _look_inside(self, reference: np.ndarray) -> None:
        model, plain = self.model, self.plain
        if dead := np.count_nonzero(np.isfinite(reference) & np.isnan(plain.baseline)):
            warn(
                f"{dead} readings of the reference are near zero or of the wrong sign, and are "
                "left out. Check for a loose electrode or a dead channel."
            )
        interior = find_interior(model, self.protocol, plain, self.centres)
        if interior.is_faint and plain.gains.warp <= MISPLACED:
            self.trace = interior.trace(model.grid.shared(Lattice))
            return
        error = plain.gains.warp
        if not interior.is_faint:
            factors = np.exp(model.grid.shared(Lattice).to_cells @ interior.logs)
            firm, structure = self._signs != 0, plain.structure * factors
            fit = calibrate(model, self.protocol, reference, firm, structure)
            body = Body.of(model, self.protocol, fit, reference, self._spans)
            error = max(interior.misplacement, body.gains.warp)
            if error < EXPLAINED:
                self.body, self.interior = body, interior
        self.model_error = min(MODEL_ERRORS[0] + error / 2, MODEL_ERRORS[1])
        warn(
            "The reference is not empty, as is usual for a body, so only the change from it is "
            "imaged. If it should have been uniform, check the electrodes' places (angles, "
            "positions) and the outline: objects may then be shown in the wrong place."
        )


def _checked_choice(driven: Driven, protocol: Protocol) -> Driven:
    if driven not in (True, False, "always"):
        raise InputError(f'driven must be True, False or "always", not {driven!r}.')
    if not (driven or has_enough_undriven(at_driven_electrodes(protocol))):
        warn("Most readings of this protocol are at driven electrodes, so they cannot be left out.")
        return True
    return driven
