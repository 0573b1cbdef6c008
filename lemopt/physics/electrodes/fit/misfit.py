"""The misfit of electrode readings, as a least-squares problem."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from lemopt.core.aliases import PetscOptions
from lemopt.core.forms import Constant, numbered
from lemopt.derivatives.cut_cell import Jacobian
from lemopt.derivatives.tape import untaped
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of, stack_on
from lemopt.physics.blending import Blend
from lemopt.physics.diffusion import diffusion_terms
from lemopt.physics.electrodes.fit.contrasts import CLASSES, SPREAD, Contrasts
from lemopt.physics.electrodes.fit.probes import Probes, speck_weights
from lemopt.physics.electrodes.fit.roundness import compactness
from lemopt.physics.electrodes.fit.target import Target
from lemopt.physics.electrodes.fit.visibility import Visibility
from lemopt.physics.electrodes.instrument.driven import Driven
from lemopt.physics.electrodes.instrument.tank import Instrument
from lemopt.physics.electrodes.model import taped
from lemopt.physics.electrodes.model.layout import Electrodes
from lemopt.physics.electrodes.model.protocol import Protocol
from lemopt.problems.base import overrides
from lemopt.problems.guidance import Guidance
from lemopt.problems.least_squares import LeastSquares
from lemopt.relaxation.imaging import Image, image_of
from lemopt.strategy.start import first_guess

# An interface as long as the domain costs this χ², and this share of the misfit beyond the noise.
# Lower costs let outlines follow the noise and the model's error, and higher ones round corners.
PRIOR, MODEL_ERROR_SHARE = 40.0, 0.1
# An object costs this many such interfaces. With less, small ones near the wall explain faults of
# the electrodes; with more, small true ones are missed.
PIECE_COST = 0.4
# In a deep tank a plane model's artefacts explain about this share of the change, times the square
# of the gains' falloff. An object must explain more, so a larger share misses weak ones.
DEPTH_ERROR = 0.08
# A fit is called poor if it explains less than this share of the change, and its residuals are this
# many times the noise. Stricter limits would warn of most real tanks.
POOR_FIT, WELL_ABOVE = 0.9, 3.0


class ElectrodeFit(LeastSquares):
    """Fits the complete electrode model to `readings`, in which NaN marks a missing value.

    The conductivity of phase 0, the contact impedance and the instrument's gains are calibrated on
    `reference`, a recording of the body with phase 0 alone, and only the change from it is fitted.
    With no reference the readings are fitted as they are. Readings at driven electrodes are left
    out, with a warning, if they contradict the model; `driven=False` leaves them out in any case,
    and `driven="always"` keeps them.

    `contrasts` are the conductivities of phases 1, 2, … relative to phase 0. Those of the phases
    listed in `unknown` are first guesses, and are fitted anew for each shape. By default there is
    a resistive and a conductive class, and both are fitted.
    """

    _solved: Envelope | None
    _image: Image | None  # from which `start` was rounded

    @no_annotations
    def __init__(
        self,
        electrodes: Electrodes,
        protocol: Protocol,
        readings: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        contrasts: Sequence[float] = CLASSES,
        unknown: Sequence[int] = (),
        driven: Driven = True,
        solver_options: PetscOptions | None = None,
    ) -> None:
        self.electrodes = electrodes
        self._contrasts = Contrasts(contrasts, unknown)
        tank = self._instrument = Instrument(
            electrodes, protocol, readings, reference, solver_options, driven
        )
        self._model, self.reference_misfit = tank.model, tank.misfit
        self.background, self.impedance = tank.conductivity, tank.impedance
        self._aim_at(readings)

    def start(self) -> Envelope:
        """Phases rounded from a relaxed image of the data."""
        start, self._image = first_guess(self, _empty(self))
        return start

    def conductivities(self, phases: Envelope) -> np.ndarray:
        """The conductivity of each phase at the time of the reference, unknown ones as fitted."""
        self.residuals(phases)
        return self._conductivities.copy()

    def explained(self, phases: Envelope) -> float:
        """The share of the weighted change from the empty body that these phases account for."""
        return self._target.explained(self.residuals(phases))

    def misfit(self, phases: Envelope) -> float:
        """|model − readings| / |readings| with no weights, at the best scale for the drift."""
        readings, model = compared(self, phases)[:2]
        return float(np.linalg.norm(model - readings) / np.linalg.norm(readings))

    @no_annotations
    def residuals(self, phases: Envelope) -> np.ndarray:
        if phases is not self._solved or self._model.user is not self:
            contrasts, fractions = self._contrasts, self._fractions(phases)
            if phases.relaxed or not contrasts.phases:  # a mixture can imitate any contrast
                self._solve(fractions, contrasts.guesses)
            else:
                contrasts.fit(
                    partial(self._solve, fractions), partial(self._normal_equations, fractions)
                )
            self._solved = phases
        return self._residuals

    @no_annotations
    def rough_value(self, phases: Envelope) -> float:
        changed = overrides(self, LeastSquares.value) or overrides(self, ElectrodeFit.residuals)
        if changed or phases is self._solved or not self._contrasts.phases:
            return self.value(phases)
        fractions = self._fractions(phases)
        return self._contrasts.estimate(
            partial(self._solve, fractions), partial(self._normal_equations, fractions)
        )

    def jacobian(self, phases: Envelope, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        amounts, taken_up = self._amounts(phases, cells, changes), self._taken_up()
        rows = self._target.noise.whiten(
            self._model.densities(self._target.protocol, cells) * amounts
        )
        rows = np.pad(rows, ((0, 0), (0, len(taken_up) - len(self._target))))
        return rows - rows @ taken_up @ taken_up.T

    def fraction_jacobian(self, phases: Envelope) -> Jacobian:
        """With fewer columns than `jacobian` has, if at least half the readings are redundant."""
        redundant = 2 * self._target.noise.freedom <= len(self._target)
        if redundant and not overrides(self, ElectrodeFit.jacobian):
            return partial(self._short_jacobian, phases)
        return partial(self.jacobian, phases)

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
        sigma = Blend(self._conductivities, Constant)(phases.fractions)

        def misfit(resistance: np.ndarray) -> Any:
            residuals = self._target.at_best_drift(self._target.predicted(resistance))[0]
            return (residuals @ residuals + prior @ prior) / 2

        return taped.of_resistance(misfit, self.electrodes, sigma, self.impedance)

    def perimeter_weight(self, phases: Envelope) -> float:
        grid, target = self._model.grid, self._target
        price = PRIOR * target.variance / 2 + MODEL_ERROR_SHARE * self._beyond_noise(phases)
        return price / grid.length ** (grid.dim - 1)

    def guidance(self, phases: Envelope) -> Guidance:
        guidance, grid = super().guidance(phases), self._model.grid
        interface_cost = guidance.perimeter_weight * grid.length ** (grid.dim - 1)
        # An object must explain more than an artefact could explain of the model's own error.
        model_error = max(self._beyond_noise(phases) - self._target.noise_misfit, 0)
        depth_error = self._instrument.gains.falloff**2 * self._target.empty_misfit
        artefact = MODEL_ERROR_SHARE * model_error + DEPTH_ERROR * depth_error
        return replace(
            guidance,
            regularizer=compactness(len(phases)),
            piece_cost=PIECE_COST + artefact / (interface_cost or np.inf),
            piece_weights=speck_weights,
            nuclei=lambda adapted: _probes(self, phases).nuclei(adapted),
            materials=np.exp(self._contrasts.guesses).tolist(),
            materials_in_series=True,
        )

    def result_fields(self, phases: Envelope) -> dict[str, fd.Function]:
        """The potential of each injection."""
        self.residuals(phases)
        drives = self._target.protocol.drives
        firsts = np.sort(np.unique(drives, axis=0, return_index=True)[1])
        potentials = drives[firsts] @ self._model.potentials.T
        return numbered("potential", [self._model.grid.function(u) for u in potentials])

    def result_warnings(self, phases: Envelope) -> list[str]:
        found = visibility(self, phases).doubts()
        if fits_poorly(self, phases):
            found.append(
                f"The fit is poor: it explains only {max(self.explained(phases), 0):.0%} of a "
                "change that is well above the noise. Check the tank's shape, the electrodes' "
                "places and contacts, and any conductivities that are given."
            )
        if self._instrument.absolute:
            found.append(
                "With no reference the result cannot be trusted: gains, depth and misplaced "
                "electrodes look like objects. Record the empty tank as a reference."
            )
        return found

    def checkpoint_state(self) -> np.ndarray:
        return self._contrasts.logs[1:]

    def restore_checkpoint_state(self, state: np.ndarray) -> None:
        self._contrasts.logs, self._solved = np.append(0, state), None

    def _beyond_noise(self, phases: Envelope) -> float:
        return max(self.value(phases) - self._target.noise_misfit, 0)

    def _aim_at(self, data: ArrayLike) -> None:
        self._target = Target(self._instrument, data)
        self._image = None
        self._solved = None

    def _amounts(self, phases: Envelope, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The column by which the cells' ∇u·∇v change the prediction."""
        self.residuals(phases)
        by_fractions = np.transpose(self._blend.by_fractions(stack_of(phases).fractions[cells].T))
        sigma = (by_fractions * changes).sum(axis=1)
        return -self._drift * (sigma * self._model.grid.volumes[cells])[:, None]

    def _taken_up(self) -> np.ndarray:
        """The drift and the unknown contrasts follow the shape, and take up these residuals."""
        slopes = self._by_contrasts
        following = slopes[self._contrasts.free] if len(slopes) else slopes
        return np.linalg.qr(np.vstack([self._by_drift, following]).T)[0]

    def _short_jacobian(
        self, phases: Envelope, cells: np.ndarray, changes: np.ndarray
    ) -> np.ndarray:
        amounts = self._amounts(phases, cells, changes)
        return amounts * self._target.compression.rows(
            self._model.gradients(cells), self._taken_up()
        )

    def _by_resistance(self, phases: Envelope) -> np.ndarray:
        """∂J/∂Z."""
        residuals = self.residuals(phases)
        return self._drift * self._target.by_resistance(residuals)

    def _fractions(self, phases: Envelope) -> np.ndarray:
        return stack_on(phases, self._model.grid, len(self._contrasts.logs)).fractions

    def _solve(self, fractions: np.ndarray, logs: np.ndarray) -> float:
        """Set the residuals for these contrasts, and their derivatives by what else is fitted."""
        self.evaluations += 1
        contrasts, model, target = self._contrasts, self._model, self._target
        self._solved, self._conductivities = None, self.background * np.exp(logs)
        self._blend = Blend(self._conductivities)
        resistance = model.solve(self._blend(fractions.T), self._instrument.impedances)
        model.user, predicted = self, target.predicted(resistance)
        data, self._drift = target.at_best_drift(predicted)
        deviation, count = np.sqrt(target.variance), len(contrasts.phases)
        self._residuals = np.append(data, deviation * contrasts.prior(logs))
        self._by_drift = np.pad(target.by_drift(predicted, self._drift), ((0, 0), (0, count)))
        self._by_contrasts = np.zeros((0, len(self._residuals)))  # until a fit asks for them
        return float(self._residuals @ self._residuals / 2)

    def _normal_equations(self, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the logarithms of the unknown contrasts, with the drift eliminated."""
        target, phases = self._target, self._contrasts.phases
        slopes = np.eye(len(phases), len(self._residuals), len(target) + 1)
        slopes *= np.sqrt(target.variance) / SPREAD
        for row, phase in zip(slopes, phases):
            by_sigma = self._blend.by_log_conductivity(fractions.T, phase)
            row[: len(target)] = self._drift * target.change(self._model.by_conductivity(by_sigma))
        self._by_contrasts, basis = slopes, np.linalg.qr(self._by_drift.T)[0]
        slopes = slopes - slopes @ basis @ basis.T
        return slopes @ slopes.T, slopes @ self._residuals


def refitted(problem: ElectrodeFit, readings: ArrayLike) -> ElectrodeFit:
    """The same calibrated problem, for another frame."""
    other = _detached(problem)
    other._aim_at(readings)
    return other


def _detached(problem: ElectrodeFit) -> ElectrodeFit:
    """A copy whose evaluations leave the original's fitted contrasts alone."""
    other = copy(problem)
    other._contrasts, other._solved = copy(problem._contrasts), None
    return other


def relaxed_image(problem: ElectrodeFit) -> Image | None:
    """The image that gave the problem its start, or else a new one."""
    return problem._image or image_of(problem, _empty(problem))


def require_usable(problem: ElectrodeFit, readings: ArrayLike) -> None:
    problem._instrument.readings(readings)


def compared(problem: ElectrodeFit, phases: Envelope) -> np.ndarray:
    """The measured readings, the fitted ones and those of the empty body, in volts."""
    problem.residuals(phases)
    return problem._target.compared(problem._model.resistance)


def fits_poorly(problem: ElectrodeFit, phases: Envelope) -> bool:
    noise = problem._target.noise_misfit
    return problem.explained(phases) < POOR_FIT and problem.value(phases) > WELL_ABOVE**2 * noise


@lru_cache(maxsize=1)
def visibility(problem: ElectrodeFit, phases: Envelope) -> Visibility:
    in_empty = Probes(_detached(problem), _empty(problem), np.exp(problem._contrasts.guesses))
    return Visibility.of(_probes(problem, phases), in_empty)


def _empty(problem: ElectrodeFit) -> Envelope:
    return Envelope.from_shapes(problem.electrodes.mesh, [None] * len(problem._contrasts.logs[1:]))


@lru_cache(maxsize=1)
def _probes(problem: ElectrodeFit, phases: Envelope) -> Probes:
    return Probes(problem, phases, problem.conductivities(phases) / problem.background)
