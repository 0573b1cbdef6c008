"""The model of a body at the time of its reference, and how the instrument reads it."""

from dataclasses import dataclass

import numpy as np

from lemopt.eit.instrument.calibration import Calibration
from lemopt.eit.instrument.gains import Gains, fit_gains
from lemopt.eit.model.protocol import Protocol
from lemopt.eit.model.solver import ElectrodeModel

DEAD = 0.03  # the gain below which a reading is left out


@dataclass(frozen=True, eq=False)
class Body:
    conductivity: float  # of phase 0
    structure: np.ndarray  # a factor on that in each cell
    impedances: np.ndarray
    modelled: np.ndarray  # the model's readings
    baseline: np.ndarray  # the measured ones over their gains, or NaN if they are left out
    gains: Gains
    contacts: np.ndarray  # the effect of each contact on the readings
    spans: np.ndarray

    @staticmethod
    def of(
        model: ElectrodeModel,
        protocol: Protocol,
        fit: Calibration,
        reference: np.ndarray | None,
        unit_spans: np.ndarray,
    ) -> "Body":
        impedances = np.full(len(model.areas), fit.impedance)
        modelled = protocol.readings(model.solve(fit.conductivity * fit.structure, impedances))
        by_impedances = model.by_impedances()
        by_impedances /= np.abs(by_impedances).max() * np.abs(protocol.drives).max()
        contacts = np.array([protocol.readings(change) for change in by_impedances])
        spans = unit_spans / fit.conductivity
        if reference is None:
            gains, baseline = Gains.none(len(modelled)), modelled
        else:
            gains = fit_gains(protocol, reference, modelled, spans, contacts)
            baseline = reference / np.where(gains.factors > DEAD, gains.factors, np.nan)
        return Body(
            fit.conductivity, fit.structure, impedances, modelled, baseline, gains, contacts, spans
        )

    @property
    def sigma(self) -> np.ndarray:
        return self.conductivity * self.structure

    def without_gains(self, readings: np.ndarray) -> np.ndarray:
        return readings / np.where(self.gains.factors > DEAD, self.gains.factors, np.nan)
