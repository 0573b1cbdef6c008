"""The misfit of electrode readings, as a least-squares problem."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from lemopt.core.aliases import PetscOptions
from lemopt.core.forms import Constant
from lemopt.derivatives.tape import untaped
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of, stack_on
from lemopt.geometry.mixture import Mixture
from lemopt.physics.blending import Blend
from lemopt.physics.diffusion import diffusion_terms
from lemopt.physics.electrodes import taped
from lemopt.physics.electrodes.contrasts import CLASSES, SPREAD, Contrasts
from lemopt.physics.electrodes.driven import Driven
from lemopt.physics.electrodes.instrument import Instrument
from lemopt.physics.electrodes.layout import Electrodes
from lemopt.physics.electrodes.probes import Probes, speckiness
from lemopt.physics.electrodes.protocol import Protocol
from lemopt.physics.electrodes.roundness import compactness, off_the_wall
from lemopt.physics.electrodes.target import Target
from lemopt.physics.electrodes.visibility import Visibility
from lemopt.problems.base import Problem
from lemopt.problems.curvature import Jacobian, jacobian_of
from lemopt.problems.doubts import doubts
from lemopt.problems.estimates import estimating, searching
from lemopt.problems.guidance import Guidance
from lemopt.problems.ladder import Ladder
from lemopt.problems.least_squares import LeastSquares
from lemopt.problems.pieces import own_nuclei, shape_prior, surcharges
from lemopt.problems.states import States, numbered, states
from lemopt.problems.stored import measured_since, remembered, remind
from lemopt.strategy.start import first_guess

PRIOR = 40.0  # the χ² that an interface as long as the domain costs
MODEL_ERROR_SHARE = 0.1  # and its share of the misfit beyond the noise
PIECE_COST = 0.4  # small pieces near the wall would otherwise explain faults of electrodes
DEPTH_ERROR = 0.08  # × the gains' falloff²: the share of the change that ghosts explain in 3D
POOR_FIT, WELL_ABOVE = 0.9, 3.0  # the share of the change explained; the misfit over the noise
# The relative gain at which a fit of the contrasts ends: by default, in a search, for an estimate.
EXACT, CLOSE, ROUGH = 1e-11, 1e-5, 1e-2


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
        return off_the_wall(first_guess(self, _empty(self)))

    def conductivities(self, phases: Envelope) -> np.ndarray:
        """The conductivity of each phase at the time of the reference, unknown ones as fitted."""
        self.residuals(phases)
        return self._conductivities()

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
            contrasts = self._contrasts
            stack = stack_on(phases, self._model.grid, len(contrasts.logs) + 1)
            self._solved, last = None, contrasts.logs
            if isinstance(stack, Mixture) or not len(contrasts.unknown):
                contrasts.logs = contrasts.guesses  # a mixture can imitate any contrast
                self._solve(stack.fractions, fitting=False)
                contrasts.logs = last
            elif estimating():
                rough = self._fit_contrasts(stack.fractions, ROUGH)
                contrasts.logs = last
                return rough
            else:
                self._fit_contrasts(stack.fractions, CLOSE if searching() else EXACT)
            self._solved, self._last_value = phases, self._residuals @ self._residuals / 2
        return self._residuals

    def jacobian(self, phases: Envelope, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        amounts, taken_up = self._amounts(phases, cells, changes), self._taken_up()
        rows = self._target.noise.whiten(
            self._model.densities(self._target.protocol, cells) * amounts
        )
        rows = np.pad(rows, ((0, 0), (0, len(taken_up) - len(self._target))))
        return rows - rows @ taken_up @ taken_up.T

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
        sigma = Blend(self._conductivities(), Constant)(phases.fractions)

        def misfit(resistance: np.ndarray) -> Any:
            residuals = self._target.at_best_drift(self._target.predicted(resistance))[0]
            return (residuals @ residuals + prior @ prior) / 2

        return taped.of_resistance(misfit, self.electrodes, sigma, self.impedance)

    def perimeter_weight(self, phases: Envelope) -> float:
        grid, target = self._model.grid, self._target
        price = PRIOR * target.variance / 2 + MODEL_ERROR_SHARE * self._beyond_noise(phases)
        return price / grid.length ** (grid.dim - 1)

    def guidance(self, phases: Envelope) -> Guidance:
        ladder = Ladder(list(self._contrasts.guessed_ratios), series=True)
        guidance, grid = super().guidance(phases), self._model.grid
        price = guidance.perimeter_weight * grid.length ** (grid.dim - 1)
        # What a ghost can explain of the model's own error, where that outweighs the noise.
        ghost = MODEL_ERROR_SHARE * max(self._beyond_noise(phases) - self._target.noise_misfit, 0)
        ghost += DEPTH_ERROR * self._instrument.gains.falloff**2 * self._target.empty_misfit
        return replace(
            guidance, piece_cost=PIECE_COST + ghost / (price or np.inf), materials=ladder
        )

    def _beyond_noise(self, phases: Envelope) -> float:
        return max(self.value(phases) - self._target.noise_misfit, 0)

    def _aim_at(self, data: ArrayLike) -> None:
        self._target = Target(self._instrument, data)
        self._solved, self._last_value = None, np.inf

    def _conductivities(self) -> np.ndarray:
        return self.background * self._contrasts.ratios

    def _amounts(self, phases: Envelope, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The column by which the cells' ∇u·∇v change the prediction."""
        self.residuals(phases)
        by_fractions = np.transpose(self._blend.by_fractions(stack_of(phases).fractions[cells].T))
        sigma = (by_fractions * changes).sum(axis=1)
        return -self._drift * (sigma * self._model.grid.volumes[cells])[:, None]

    def _taken_up(self) -> np.ndarray:
        """The drift and the unknown contrasts follow the shape, and take up these residuals."""
        return np.linalg.qr(np.vstack([self._by_drift, self._by_contrasts[self._following]]).T)[0]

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

    def _solve(self, fractions: np.ndarray, fitting: bool = True) -> None:
        self.evaluations += 1
        contrasts, model, deviation = self._contrasts, self._model, np.sqrt(self._target.variance)
        self._blend = Blend(self._conductivities())
        resistance = model.solve(self._blend(fractions.T), self._instrument.impedances)
        model.user, predicted = self, self._target.predicted(resistance)
        data, self._drift = self._target.at_best_drift(predicted)
        self._residuals = np.append(data, deviation * contrasts.priors())
        count = len(contrasts.unknown)
        self._by_drift = np.pad(self._target.by_drift(predicted, self._drift), ((0, 0), (0, count)))
        self._by_contrasts = np.eye(count, len(self._residuals), len(data)) * deviation / SPREAD
        self._following = contrasts.free & fitting
        for row, index in zip(self._by_contrasts, contrasts.unknown[: count * fitting]):
            change = model.by_conductivity(self._blend.by_log_conductivity(fractions.T, index + 1))
            row[: len(predicted)] = self._drift * self._target.change(change)

    def _fit_contrasts(self, fractions: np.ndarray, tolerance: float) -> np.ndarray:
        """Gauss–Newton. Return the residuals, scaled to what one more step promises."""
        contrasts = self._contrasts
        self._solve(fractions)
        for _ in range(30):
            basis, slopes = np.linalg.qr(self._by_drift.T)[0], self._by_contrasts
            step, gain = contrasts.newton(self._residuals, slopes - slopes @ basis @ basis.T)
            before, logs = self._residuals @ self._residuals / 2, contrasts.logs
            hopeless = tolerance == ROUGH and before - gain > (1 - ROUGH) * self._last_value
            if hopeless or gain <= tolerance * before:
                return self._residuals * np.sqrt(1 - gain / (before or 1))
            for share in (1, 0.3, 0.1, 0):
                contrasts.logs = contrasts.moved(logs, share * step)
                self._solve(fractions)
                if self._residuals @ self._residuals / 2 < before:
                    break
            if not share:
                break
        return self._residuals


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
    in_empty = Probes(_detached(problem), _empty(problem), problem._contrasts.guessed_ratios)
    return Visibility.of(_probes(problem, phases), in_empty)


def _empty(problem: ElectrodeFit) -> Envelope:
    return Envelope.from_shapes(problem.electrodes.mesh, [None] * len(problem._contrasts.logs))


@lru_cache(maxsize=1)
def _probes(problem: ElectrodeFit, phases: Envelope) -> Probes:
    return Probes(problem, phases, problem.conductivities(phases) / problem.background)


@shape_prior.register
def _(problem: ElectrodeFit) -> Problem:
    return compactness(1 + len(problem._contrasts.logs))


@surcharges.register
def _(problem: ElectrodeFit, volumes: np.ndarray) -> float:
    return float(speckiness(volumes, volumes.max(initial=0)).sum())


@own_nuclei.register
def _(problem: ElectrodeFit, phases: Envelope, adapted: bool) -> Iterable[Envelope]:
    return _probes(problem, phases).nuclei(adapted)


@doubts.register
def _(problem: ElectrodeFit, phases: Envelope) -> list[str]:
    found = visibility(problem, phases).doubts()
    if fits_poorly(problem, phases):
        found.append(
            f"The fit is poor: it explains only {max(problem.explained(phases), 0):.0%} of a "
            "change that is well above the noise. Check the tank's shape, the electrodes' places "
            "and contacts, and any conductivities that are given."
        )
    if problem._instrument.absolute:
        found.append(
            "With no reference the result cannot be trusted: gains, depth and misplaced electrodes "
            "look like objects. Record the empty tank as a reference."
        )
    return found


@jacobian_of.register
def _(problem: ElectrodeFit) -> Jacobian:
    plain = type(problem).jacobian is ElectrodeFit.jacobian
    redundant = 2 * problem._target.noise.freedom <= len(problem._target)
    return problem._short_jacobian if plain and redundant else problem.jacobian


@states.register
def _(problem: ElectrodeFit, phases: Envelope) -> States:
    problem.residuals(phases)
    drives = problem._target.protocol.drives
    firsts = np.sort(np.unique(drives, axis=0, return_index=True)[1])
    return numbered("potential", list(drives[firsts] @ problem._model.potentials.T))


@measured_since.register
def _(problem: ElectrodeFit) -> int:
    return 2


@remembered.register
def _(problem: ElectrodeFit) -> np.ndarray:
    return problem._contrasts.logs


@remind.register
def _(problem: ElectrodeFit, memory: Any) -> None:
    problem._contrasts.logs, problem._solved = memory, None
