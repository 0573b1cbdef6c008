"""The misfit of electrode readings, as a least-squares problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from lemopt.core.aliases import PetscOptions
from lemopt.derivatives.tape import untaped
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of, stack_on
from lemopt.errors import InputError
from lemopt.geometry.mixture import Mixture
from lemopt.physics.blending import Blend
from lemopt.physics.diffusion import diffusion_terms
from lemopt.physics.electrodes import taped
from lemopt.physics.electrodes.calibration import calibrate, require_same_scale
from lemopt.physics.electrodes.layout import Electrodes
from lemopt.physics.electrodes.model import (
    ElectrodeModel,
    checked_values,
    require_same_count,
)
from lemopt.physics.electrodes.noise import Noise
from lemopt.physics.electrodes.protocol import Protocol
from lemopt.problems.guidance import Guidance
from lemopt.problems.ladder import Ladder
from lemopt.problems.least_squares import LeastSquares
from lemopt.strategy.start import first_guess

PRIOR = 100.0  # the χ² that an interface as long as the domain costs
MODEL_ERROR_SHARE = 0.1  # and its share of the misfit beyond the noise
LEAST_VARIANCE = 1e-3  # of the nominal noise: smaller changes are not believed
PIECE_COST = 0.5  # small pieces near the wall would otherwise explain faults of electrodes
DRIFT = 0.1  # a prior on the scale, lest a tank full of metal with a hole pass for an object
LOG_CONTRAST_SPREAD = 2.0  # the prior on an unknown contrast


class ElectrodeFit(LeastSquares):
    """Fits the complete electrode model to `readings`, in which NaN marks a missing value.

    The conductivity of phase 0 and the contact impedance are calibrated on `reference`, a
    recording of the body with phase 0 alone, and only the change from it is fitted. With no
    reference the readings are fitted as they are.

    `contrasts` are the conductivities of phases 1, 2, … relative to phase 0. Those of the phases
    listed in `unknown` are first guesses, and are fitted anew for each shape.
    """

    @no_annotations
    def __init__(
        self,
        electrodes: Electrodes,
        protocol: Protocol,
        readings: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        contrasts: Sequence[float] = (0.01, 100.0),
        unknown: Sequence[int] = (),
        solver_options: PetscOptions | None = None,
    ) -> None:
        require_same_count(electrodes, protocol)
        self.electrodes = electrodes
        readings = _recording(readings, protocol, "data")
        self._guesses = np.log(checked_values(contrasts, len(contrasts), "contrasts"))
        if not set(unknown) <= set(range(1, len(contrasts) + 1)):
            raise InputError(
                f"Only the phases 1 to {len(contrasts)} can be unknown, not {list(unknown)}."
            )
        self._unknown = np.array(sorted(set(unknown)), dtype=int) - 1
        self._logs = self._guesses.copy()
        model = self._model = ElectrodeModel(electrodes, solver_options)
        if reference is not None:
            reference = _recording(reference, protocol, "reference")
        body = calibrate(
            model, protocol, readings if reference is None else reference, reference is not None
        )
        self.background, self.impedance, self.reference_misfit = (
            body.conductivity,
            body.impedance,
            body.misfit,
        )
        self._impedances = np.full(len(electrodes), body.impedance)
        modelled = protocol.readings(model.solve(body.conductivity, self._impedances))
        if reference is not None:
            require_same_scale(readings, reference)
        baseline = modelled if reference is None else reference
        known = np.isfinite(readings) & np.isfinite(baseline)
        self._protocol = protocol[known]
        readings, baseline, modelled = readings[known], baseline[known], modelled[known]
        scale = (readings @ baseline) / (baseline @ baseline)
        self._readings, self._baseline, self._modelled = readings / scale, baseline, modelled
        contacts = model.by_impedances()
        contacts = np.array([self._protocol.readings(c) for c in contacts / np.abs(contacts).max()])
        contacts /= np.abs(self._protocol.drives).max()
        self._noise = Noise(
            self._protocol, self._readings, baseline, modelled, contacts, absolute=reference is None
        )
        self._target = self._noise.whiten(self._readings) - self._noise.impossible
        self._offset = self._noise.whiten(baseline - modelled)
        self._solved: Envelope | None = None

    def start(self) -> Envelope:
        """Phases rounded from a relaxed image of the data."""
        empty = Envelope.from_shapes(self.electrodes.mesh, [None] * len(self._logs))
        return first_guess(self, empty)

    def conductivities(self, phases: Envelope) -> np.ndarray:
        """The conductivity of each phase at the time of the reference, unknown ones as fitted."""
        self.residuals(phases)
        return self._conductivities()

    def explained(self, phases: Envelope) -> float:
        """The share of the weighted change from the empty body that these phases account for."""
        left = np.sum((self.residuals(phases)[: len(self._target)] - self._noise.impossible) ** 2)
        empty = self._at_best_drift(self._noise.whiten(self._baseline))[0][:-1]
        whole = np.sum((empty - self._noise.impossible) ** 2)
        return float(1 - left / whole) if whole > 1e-9 else 1.0

    def misfit(self, phases: Envelope) -> float:
        """|model − readings| / |readings| with no weights, at the best scale for the drift."""
        self.residuals(phases)
        model = self._protocol.readings(self._model.resistance) - self._modelled + self._baseline
        model *= model @ self._readings / (model @ model)
        return float(np.linalg.norm(model - self._readings) / np.linalg.norm(self._readings))

    @no_annotations
    def residuals(self, phases: Envelope) -> np.ndarray:
        if phases is not self._solved:
            stack = stack_on(phases, self._model.grid, len(self._logs) + 1)
            self._solved = None
            relaxed = isinstance(stack, Mixture)  # which can imitate any contrast
            if relaxed:
                self._logs = self._guesses.copy()
            self._solve(stack.fractions)
            if len(self._unknown) and not relaxed:
                self._fit_contrasts(stack.fractions)
            self._solved = phases
        return self._residuals

    def jacobian(self, phases: Envelope, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        self.residuals(phases)
        model, protocol = self._model, self._protocol
        by_fractions = np.transpose(self._blend.by_fractions(stack_of(phases).fractions[cells].T))
        gradients = model.gradients(cells).transpose(1, 0, 2)
        rows = sum((part @ protocol.drives.T) * (part @ protocol.senses.T) for part in gradients)
        rows *= -((by_fractions * changes).sum(axis=1) * model.grid.volumes[cells])[:, None]
        rows = np.pad(self._drift * self._noise.whiten(rows), ((0, 0), (0, 1 + len(self._unknown))))
        # The drift and the unknown contrasts follow the shape, and take up what they can.
        following = 1 if isinstance(stack_of(phases), Mixture) else None
        basis = np.linalg.qr(self._by_parameters[:following].T)[0]
        return rows - rows @ basis @ basis.T

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        model, fractions = self._model, stack_of(phases).fractions
        weights = self._by_resistance(phases)
        gradients = model.gradients(slice(None))
        by_sigma = -np.einsum("cxe,cxe->c", gradients @ weights, gradients) * model.grid.volumes
        return by_sigma[:, None] * np.transpose(self._blend.by_fractions(fractions.T))

    def tensors(self, phases: Envelope) -> Tensors:
        """Those of diffusion, with the unit potentials as states and their mixtures as adjoints."""
        weights, grid = self._by_resistance(phases), self._model.grid
        space = fd.VectorFunctionSpace(grid.mesh, "CG", 1, dim=len(self.electrodes))
        states, adjoints = fd.Function(space), fd.Function(space)
        states.dat.data_wo[:] = self._model.potentials[: grid.owned]
        adjoints.dat.data_wo[:] = -states.dat.data_ro @ weights
        sigma = grid.cell_function(self._blend(stack_of(phases).fractions.T))
        first, *others = diffusion_terms(sigma, states, adjoints)
        return Tensors(S1=sum(others, first))

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        prior = self.residuals(untaped(phases))[len(self._target) + 1 :]
        sigma = Blend(self._conductivities(), fd.Constant)(phases.fractions)

        def misfit(resistance: np.ndarray) -> Any:
            residuals = self._at_best_drift(self._predicted(resistance))[0]
            return (residuals @ residuals + prior @ prior) / 2

        return taped.of_resistance(misfit, self.electrodes, sigma, self.impedance)

    def perimeter_weight(self, phases: Envelope) -> float:
        grid, noise = self._model.grid, self._noise
        variance = max(noise.variance, LEAST_VARIANCE)
        beyond = max(self.value(phases) - variance * noise.freedom / 2, 0)
        return (PRIOR * variance / 2 + MODEL_ERROR_SHARE * beyond) / grid.length ** (grid.dim - 1)

    def guidance(self, phases: Envelope) -> Guidance:
        ladder = Ladder(np.exp(np.append(0, self._guesses)), series=True)
        return replace(super().guidance(phases), piece_cost=PIECE_COST, materials=ladder)

    def _conductivities(self) -> np.ndarray:
        return self.background * np.exp(np.append(0, self._logs))

    def _change(self, resistance: np.ndarray) -> np.ndarray:
        return self._noise.whiten(self._protocol.readings(resistance))

    def _predicted(self, resistance: np.ndarray) -> np.ndarray:
        return self._change(resistance) + self._offset

    def _at_best_drift(self, predicted: np.ndarray) -> tuple[np.ndarray, Any]:
        """Scale the prediction as a change of the water does. Return residuals and scale."""
        model, target = np.append(predicted, 1 / DRIFT), np.append(self._target, 1 / DRIFT)
        drift = model @ target / (model @ model)
        return drift * model - target, drift

    def _by_resistance(self, phases: Envelope) -> np.ndarray:
        """∂J/∂Z."""
        residuals = self.residuals(phases)[: len(self._target)]
        return self._drift * self._protocol.transposed(self._noise.whiten.transposed(residuals))

    def _solve(self, fractions: np.ndarray) -> None:
        self.evaluations += 1
        self._blend = Blend(self._conductivities())
        sigma = self._blend(fractions.T)
        predicted = self._predicted(self._model.solve(sigma, self._impedances))
        data, self._drift = self._at_best_drift(predicted)
        self._residuals = np.append(
            data, (self._logs - self._guesses)[self._unknown] / LOG_CONTRAST_SPREAD
        )
        changes = [
            self._blend.by_log_conductivity(fractions.T, index + 1) for index in self._unknown
        ]
        rows = [
            predicted,
            *(self._drift * self._change(self._model.by_conductivity(c)) for c in changes),
        ]
        priors = np.diag([1 / DRIFT] + [1 / LOG_CONTRAST_SPREAD] * len(self._unknown))
        self._by_parameters = np.hstack([rows, priors])

    def _fit_contrasts(self, fractions: np.ndarray) -> None:
        """Gauss–Newton on the logarithms, which keeps the conductivities positive."""
        for _ in range(30):
            step = np.linalg.lstsq(self._by_parameters.T, -self._residuals, rcond=None)[0]
            before, logs = self._residuals @ self._residuals, self._logs.copy()
            if np.sum((step @ self._by_parameters) ** 2) <= 1e-11 * before:
                return
            step = step[1:]
            for share in 0.3 ** np.arange(6) / max(1, np.abs(step).max()):
                self._logs[self._unknown] = logs[self._unknown] + share * step
                self._solve(fractions)
                if self._residuals @ self._residuals < before:
                    break
            else:
                return


def _recording(values: ArrayLike, protocol: Protocol, what: str) -> np.ndarray:
    if np.iscomplexobj(values):
        raise InputError(f"The {what} are complex. Give the real parts of the voltages.")
    readings = np.array(values, dtype=float).ravel()
    protocol.require_length(len(readings), f"The {what}")
    if np.isinf(readings).any() or np.count_nonzero(np.nan_to_num(readings)) < 2:
        raise InputError(
            f"The {what} has infinite values, or none but zeros and NaN. Check the file."
        )
    return readings
