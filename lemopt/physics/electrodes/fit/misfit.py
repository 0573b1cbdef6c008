"""The misfit of electrode readings, as a least-squares problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from lemopt.core.aliases import PetscOptions
from lemopt.core.forms import Constant, numbered
from lemopt.core.simplices import Simplices
from lemopt.derivatives.cut_cell import Jacobian
from lemopt.derivatives.tape import untaped
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_on
from lemopt.physics.blending import Blend
from lemopt.physics.diffusion import diffusion_terms
from lemopt.physics.electrodes.fit.assessment import Assessment
from lemopt.physics.electrodes.fit.contrasts import CLASSES, Contrasts, Parts
from lemopt.physics.electrodes.fit.objects import Finding, regions_of
from lemopt.physics.electrodes.fit.probes import Probes
from lemopt.physics.electrodes.fit.roundness import EXCESS, ORGAN_EXCESS, compactness
from lemopt.physics.electrodes.fit.smooth import SmoothImager
from lemopt.physics.electrodes.fit.specks import Strengths
from lemopt.physics.electrodes.fit.structure import Remains, Structure, declared, with_known_phases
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
# Where the model of a body is rough, the data cannot tell size from contrast. The contrast is then
# at most this share of the smooth image's peak, so that regions are about as broad as in that.
BODY_CONTRAST = 0.9


class ElectrodeFit(LeastSquares):
    """Fits the complete electrode model to `readings`, in which NaN marks a missing value.

    The conductivity of phase 0, the contact impedance and the instrument's gains are calibrated on
    `reference`, a recording of the body at another time, and only the change from it is fitted.
    With no reference the readings are fitted as they are. Readings at driven electrodes are left
    out, with a warning, if they contradict the model; `driven=False` leaves them out in any case,
    and `driven="always"` keeps them.

    `contrasts` are the conductivities of phases 1, 2, … relative to phase 0. Those of the phases
    listed in `unknown` are first guesses, and are fitted anew for each shape. By default there is
    a resistive and a conductive class, in which each object has its own fitted conductivity.

    `structure` is what is known to be in both recordings: a field that multiplies the conductivity,
    or shapes by phase, which then keep that phase. Anything else that the reference holds is
    estimated from it, with a warning.
    """

    _solved: Envelope | None
    _image: Image | None  # from which `start` was rounded
    _assessed: tuple[Envelope, Assessment] | None
    _probed: tuple[Envelope, Probes] | None
    _slopes: np.ndarray | None  # ∂σ/∂fractions, once it has been asked for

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
        structure: Structure = 1.0,
        driven: Driven = True,
        solver_options: PetscOptions | None = None,
    ) -> None:
        self.electrodes = electrodes
        self._contrasts = Contrasts(contrasts, unknown)
        self._ratios, grid = np.exp(self._contrasts.guesses), Simplices.of(electrodes.mesh)
        factors = declared(grid, structure, self._ratios)
        self._known = dict(structure) if isinstance(structure, Mapping) else {}
        self._contrasts.hold_at_one(self._known)
        tank = self.instrument = Instrument(
            electrodes, protocol, readings, reference, solver_options, driven, factors
        )
        self._model, self.reference_misfit = tank.model, tank.misfit
        self.imager = SmoothImager(tank)
        self._strengths = Strengths(self._model.grid.dim)
        self._aim_at(tank.readings(readings))

    @property
    def background(self) -> float:
        """The conductivity of phase 0 at the time of the reference."""
        return self.instrument.body.conductivity

    @property
    def impedance(self) -> float:
        """That of the contacts."""
        return float(self.instrument.body.impedances[0])

    def for_frame(self, readings: ArrayLike) -> ElectrodeFit:
        """The same calibrated problem, for other readings of the same body."""
        other = self._detached()
        other._aim_at(self.instrument.readings(readings))
        return other

    def start(self) -> Envelope:
        """Phases rounded from a relaxed image of the data."""
        imaged = self._without_known()
        start, self._image = first_guess(imaged, imaged._empty())
        return with_known_phases(start, self._known) if self._known else start

    def image(self) -> Image | None:
        """The relaxed image that gave the problem its start, or else a new one."""
        imaged = self._without_known()
        return self._image or image_of(imaged, imaged._empty())

    def conductivities(self, phases: Envelope) -> np.ndarray:
        """The conductivity of each phase at the time of the reference, unknown ones as fitted.

        That of a class is its largest object's.
        """
        self.residuals(phases)
        return self._stated()[: len(phases)]

    def objects(self, phases: Envelope) -> list[Finding]:
        """The `phase`, `centre`, `size` and `conductivity` of each: by phase, the largest first."""
        self.residuals(phases)
        sigmas = self._stated().tolist()
        found = [
            Finding(region.phase, region.centre.tolist(), region.size, sigmas[part])
            for region, part in self._parts.regions.items()
        ]
        return sorted(found, key=lambda finding: finding.phase)

    def assessment(self, phases: Envelope) -> Assessment:
        """All that the outputs say about these phases."""
        if self._assessed is None or self._assessed[0] is not phases:
            assessment = Assessment(
                self.instrument,
                self.imager,
                self._target,
                self.objects(phases),
                self._remains.vacated,
                self.residuals(phases),
                self._model.resistance,
                partial(self._visibility, phases),
            )
            self._assessed = phases, assessment
        return self._assessed[1]

    def explained(self, phases: Envelope) -> float:
        """The share of the weighted change from the reference that these phases account for."""
        return self._target.explained(self.residuals(phases))

    def misfit(self, phases: Envelope) -> float:
        """|model − readings| / |readings| with no weights, at the fitted drift."""
        return self.assessment(phases).misfit

    @no_annotations
    def residuals(self, phases: Envelope) -> np.ndarray:
        if phases is not self._solved or self._model.user is not self:
            self._divide(phases)
            if phases.relaxed or not self._contrasts.unknown:  # a mixture can imitate any contrast
                self._solve(self._contrasts.guesses)
            else:
                self._unknowns.fit(self._solve, self._normal_equations)
                self._contrasts.remember(self._parts, self._unknowns.logs)
            self._strengths.note(self._parts, self._conductivities)
            self._solved = phases
        return self._residuals

    @no_annotations
    def rough_value(self, phases: Envelope) -> float:
        changed = overrides(self, LeastSquares.value) or overrides(self, ElectrodeFit.residuals)
        if changed or phases is self._solved or not self._contrasts.unknown:
            return self.value(phases)
        self._divide(phases)
        value = self._unknowns.estimate(self._solve, self._normal_equations)
        self._strengths.note(self._parts, self._conductivities)
        return value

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
        model, weights = self._model, self._by_resistance(phases)
        gradients = model.gradients(slice(None))
        by_sigma = -np.einsum("cxe,cxe->c", gradients @ weights, gradients) * model.grid.volumes
        return by_sigma[:, None] * self._sigma_by_fractions()

    def tensors(self, phases: Envelope) -> Tensors:
        """Those of diffusion, with the unit potentials as states and their mixtures as adjoints."""
        weights, grid = self._by_resistance(phases), self._model.grid
        space = fd.VectorFunctionSpace(grid.mesh, "CG", 1, dim=len(self.electrodes))
        states, adjoints = fd.Function(space), fd.Function(space)
        states.dat.data_wo[:] = self._model.potentials[: grid.owned]
        adjoints.dat.data_wo[:] = -states.dat.data_ro @ weights
        sigma = grid.cell_function(self._sigma())
        first, *others = diffusion_terms(sigma, states, adjoints)
        return Tensors(S1=sum(others, first))

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        prior = self.residuals(untaped(phases))[len(self._target) + 1 :]
        parts, grid = self._parts, self._model.grid
        fractions = [
            phases.fractions[phase] * grid.cell_function(1.0 * (parts.index[:, phase] == part))
            for part, phase in enumerate(parts.phases.tolist())
        ]
        structure = grid.cell_function(self._remains.factors)
        sigma = structure * Blend(self._conductivities, Constant)(fractions)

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
        depth_error = self.instrument.body.gains.falloff**2 * self._target.empty_misfit
        artefact = MODEL_ERROR_SHARE * model_error + DEPTH_ERROR * depth_error
        excess = ORGAN_EXCESS if self.instrument.is_unexplained else EXCESS
        return replace(
            guidance,
            regularizer=compactness(len(phases), excess),
            piece_cost=PIECE_COST + artefact / (interface_cost or np.inf),
            piece_weights=self._strengths.weights,
            nuclei=lambda adapted: self._probes(phases).nuclei(adapted),
            frozen=self._known,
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
        return self.assessment(phases).doubts()

    def checkpoint_state(self) -> Any:
        return self._contrasts.state()

    def restore_checkpoint_state(self, state: Any) -> None:
        if isinstance(state, list):
            self._contrasts.restore(state)
        else:
            self._contrasts.restore_format_2(state)
            self.instrument.take_as_empty()
        self._aim_at(self._target.data)

    def _beyond_noise(self, phases: Envelope) -> float:
        return max(self.value(phases) - self._target.noise_misfit, 0)

    def _aim_at(self, data: np.ndarray) -> None:
        instrument, imager = self.instrument, self.imager
        self._remains = Remains.of(instrument, imager, data)
        self._target = Target(instrument, data, self._remains.errors)
        if instrument.is_unexplained:
            peak = imager.peak(imager.image(imager.change(data)))
            self._contrasts.limit_classes(BODY_CONTRAST * peak)
        self._image = self._solved = self._assessed = self._probed = None

    def _stated(self) -> np.ndarray:
        """The parts' conductivities, with the known phases' in place of their contrast of 1."""
        sigmas, known = self._conductivities.copy(), list(self._known)
        sigmas[known] = self.background * self._ratios[known]
        return sigmas

    def _detached(self) -> ElectrodeFit:
        """A copy whose evaluations leave this one's fitted contrasts alone."""
        other = copy(self)
        other._contrasts, other._solved = copy(self._contrasts), None
        return other

    def _without_known(self) -> ElectrodeFit:
        """With only the phases that can show a change."""
        if not self._known:
            return self
        other = self._detached()
        other._contrasts, other._known = self._contrasts.without(self._known), {}
        return other

    def _empty(self) -> Envelope:
        return Envelope.from_shapes(self.electrodes.mesh, [None] * (len(self._contrasts) - 1))

    def _probes(self, phases: Envelope) -> Probes:
        if self._probed is None or self._probed[0] is not phases:
            self.residuals(phases)
            ratios = self._conductivities[: len(phases)] / self.background
            strongest = self._strengths.strongest(self._parts, self._conductivities)
            self._probed = phases, Probes(self, phases, ratios, self._contrasts, strongest)
        return self._probed[1]

    def _visibility(self, phases: Envelope) -> Visibility:
        return Visibility.of(self._probes(phases), self._detached()._probes(self._empty()))

    def _amounts(self, phases: Envelope, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The column by which the cells' ∇u·∇v change the prediction."""
        self.residuals(phases)
        sigma = (self._sigma_by_fractions()[cells] * changes).sum(axis=1)
        return -self._drift * (sigma * self._model.grid.volumes[cells])[:, None]

    def _taken_up(self) -> np.ndarray:
        """The drift and the unknown contrasts follow the shape, and take up these residuals."""
        slopes = self._by_contrasts
        following = slopes[self._unknowns.free] if len(slopes) else slopes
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

    def _sigma(self) -> np.ndarray:
        return self._remains.factors * self._blend(self._parts.fractions)

    def _sigma_by_fractions(self) -> np.ndarray:
        if self._slopes is None:
            slopes = self._parts.by_phase(self._blend.by_fractions(self._parts.fractions))
            self._slopes = self._remains.factors[:, None] * slopes
        return self._slopes

    def _divide(self, phases: Envelope) -> None:
        """Find the parts that have one conductivity each, and first guesses for those."""
        fractions = stack_on(phases, self._model.grid, len(self._contrasts)).fractions
        regions = [] if phases.relaxed else regions_of(phases)
        self._solved, self._parts = None, Parts.of(fractions, regions, self._contrasts.separate)
        self._unknowns = self._contrasts.first_guess(self._parts)

    def _solve(self, logs: np.ndarray) -> float:
        """Set the residuals for these contrasts, and their derivatives by what else is fitted."""
        self.evaluations += 1
        model, target = self._model, self._target
        self._conductivities = self.background * np.exp(logs)
        self._blend, self._slopes = Blend(self._conductivities), None
        resistance = model.solve(self._sigma(), self.instrument.body.impedances)
        model.user, predicted = self, target.predicted(resistance)
        data, self._drift = target.at_best_drift(predicted)
        prior = np.sqrt(target.variance) * self._unknowns.prior(logs)
        self._residuals = np.append(data, prior)
        self._by_drift = np.pad(target.by_drift(predicted, self._drift), ((0, 0), (0, len(prior))))
        self._by_contrasts = np.zeros((0, len(self._residuals)))  # until a fit asks for them
        return float(self._residuals @ self._residuals / 2)

    def _normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """For the logarithms of the unknown contrasts, with the drift eliminated."""
        target, unknowns = self._target, self._unknowns
        slopes = np.sqrt(target.variance) * unknowns.prior_slopes
        slopes = np.pad(slopes, ((0, 0), (len(target) + 1, 0)))
        for row, part in zip(slopes, unknowns.phases):
            by_log = self._blend.by_log_conductivity(self._parts.fractions, part)
            change = self._model.by_conductivity(self._remains.factors * by_log)
            row[: len(target)] = self._drift * target.change(change)
        self._by_contrasts, basis = slopes, np.linalg.qr(self._by_drift.T)[0]
        slopes = slopes - slopes @ basis @ basis.T
        return slopes @ slopes.T, slopes @ self._residuals
