"""The model's readings for one frame and some phases, at the best contrasts and drift."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from lemopt.core.aliases import Shape
from lemopt.core.parallel import total
from lemopt.eit.fit.contrasts import Contrasts, Parts
from lemopt.eit.fit.layer_fit import Found, LayerFit
from lemopt.eit.fit.layer_search import LayerSearch
from lemopt.eit.fit.layers import Layers
from lemopt.eit.fit.objects import Finding, regions_of
from lemopt.eit.fit.smooth import SmoothImager
from lemopt.eit.fit.specks import polarizability
from lemopt.eit.fit.structure import Remains, with_regions
from lemopt.eit.fit.target import Comparison, Target
from lemopt.eit.instrument.mistakes import UnusableFrame, other_units
from lemopt.eit.instrument.tank import Instrument
from lemopt.envelope import Envelope, stack_on
from lemopt.physics.blending import Blend

# Where the model of a body is rough, the data cannot tell size from contrast. The contrast is then
# at most this share of the smooth image's peak, so that regions are about as broad as in that.
BODY_CONTRAST = 0.9
# The prior on the contrasts counts against the noise's variance, plus this share of the change
# times that of the electrodes which are missing. With less, the model's error makes strong objects
# near the gap large and mild. With more, faint regions shrink.
CONTRAST_PRIOR = 3e-4
FEWEST = 16  # independent readings; some layers would explain any fewer


class Frame:
    """`data` are readings as the instrument has prepared them, and `known` is the structure.

    After `fit(phases)`, all else describes those phases. The residuals are the weighted misses of
    the readings, then the drift's prior, then that of the contrasts.
    """

    residuals: np.ndarray
    parts: Parts
    conductivities: np.ndarray  # of the parts, with known phases at the background's
    comparison: Comparison
    by_drift: np.ndarray  # that of the comparison, as long as the residuals
    _slopes: np.ndarray | None  # ∂σ/∂fractions, once it has been asked for

    def __init__(
        self,
        instrument: Instrument,
        imager: SmoothImager,
        contrasts: Contrasts,
        known: Mapping[int, Shape],
        data: np.ndarray,
        last: Found | None = None,
    ) -> None:
        self.instrument, self.imager, self.model = instrument, imager, instrument.model
        self.contrasts, self.known = copy(contrasts), known
        self.remains = Remains.of(instrument, imager, data)
        self.target = Target(instrument, data, self.remains.errors)
        if instrument.is_unexplained:
            peak = imager.peak(imager.image(imager.change(data)))
            self.contrasts.limit_classes(BODY_CONTRAST * peak)
        self.solves = 0
        self._fitted: Envelope | None = None
        self._strengths: WeakKeyDictionary[Envelope, np.ndarray] = WeakKeyDictionary()
        self._last = last
        self._expected: tuple[Layers, Envelope] | None = None
        self._refuse_unless_explained(instrument.objection(data))
        if self.target.is_far and (found := self.layers) and found.correction.near:
            self._correct(found.layers, found.readings)

    @cached_property
    def layers(self) -> Found | None:
        """Those that explain most of the change, if there are any."""
        if self.instrument.is_unexplained or self.target.noise.freedom < FEWEST:
            return None
        fit = LayerFit(self.instrument, self.target, self.remains.factors)
        absolute = self.instrument.absolute
        search = LayerSearch(fit, self.target, self.imager, self.contrasts, self.known, absolute)
        found = search.after(self._last) if self._last else search.afresh()
        self.solves += fit.solves
        if found:
            self.target.allow(np.exp(found.layers.log_drift))
        return found

    @property
    def may_be_layered(self) -> bool:
        return self.target.is_far or self._last is not None

    @property
    def has_lost_its_layers(self) -> bool:
        return self._last is not None and self.layers is None

    @property
    def background(self) -> float:
        return self.instrument.body.conductivity

    def with_data(self, data: np.ndarray) -> "Frame":
        return Frame(
            self.instrument, self.imager, self.contrasts, self.known, data, vars(self).get("layers")
        )

    def detached(self) -> "Frame":
        """A copy whose fits leave this one's contrasts alone."""
        other = copy(self)
        other.contrasts, other._fitted = copy(self.contrasts), None
        return other

    def without_known(self) -> "Frame":
        """With only the phases that can show a change."""
        other = self.detached()
        other.contrasts, other.known = self.contrasts.without(self.known), {}
        other._expected = None
        return other

    def has_fitted(self, phases: Envelope) -> bool:
        return phases is self._fitted and self.model.user is self

    def fit(self, phases: Envelope) -> None:
        if self.has_fitted(phases):
            return
        self._divide(phases)
        if phases.relaxed or not self.contrasts.unknown:  # a mixture can imitate any contrast
            self._solve(self.contrasts.guesses)
        else:
            self._unknowns.fit(self._solve, self._normal_equations)
            self.contrasts.remember(self.parts, self._unknowns.logs)
        self._note_strengths(phases)
        self._fitted = phases

    def estimate(self, phases: Envelope) -> float:
        """About half the square of the residuals that `fit` would leave, in fewer solves."""
        self._divide(phases)
        value = self._unknowns.estimate(self._solve, self._normal_equations)
        self._note_strengths(phases)
        return value

    def strengths(self, phases: Envelope) -> np.ndarray:
        """Size × polarizability of each object, which is about its effect on the readings."""
        if phases not in self._strengths:
            self.fit(phases)
        return self._strengths[phases]

    def level(self) -> float:
        """The factor from the calibrated conductivities to the stated ones.

        With no reference the calibration has averaged over the objects, and nothing has drifted:
        what is fitted as a drift is the correction of that.
        """
        return self.target.drift(self.comparison) if self.instrument.absolute else 1.0

    def stated_conductivities(self) -> np.ndarray:
        """Those of the parts, with the known phases' own in place of the background's."""
        sigmas, known = self.conductivities.copy(), list(self.known)
        sigmas[known] = self.background * self.contrasts.given[known]
        return self.level() * sigmas

    def objects(self) -> list[Finding]:
        """By phase, and within one the largest first."""
        sigmas = self.stated_conductivities().tolist()
        found = [
            Finding(region.phase, region.centre.tolist(), region.size, sigmas[part])
            for region, part in self.parts.regions.items()
        ]
        return sorted(found, key=lambda finding: finding.phase)

    def sigma(self) -> np.ndarray:
        return self.remains.factors * self._blend(self.parts.fractions)

    def sigma_by_fractions(self) -> np.ndarray:
        if self._slopes is None:
            slopes = self.parts.by_phase(self._blend.by_fractions(self.parts.fractions))
            self._slopes = self.remains.factors[:, None] * slopes
        return self._slopes

    def sigma_by_contrast(self, part: int) -> np.ndarray:
        """For a unit of the logarithm of the part's conductivity."""
        return self.remains.factors * self._blend.by_log_conductivity(self.parts.fractions, part)

    def taken_up(self) -> np.ndarray:
        """Orthonormal columns for the residuals that the drift and the contrasts can take up."""
        slopes = self._by_contrasts
        following = slopes[self._unknowns.free] if len(slopes) else slopes
        return np.linalg.qr(np.vstack([self.by_drift, following]).T)[0]

    def expect(self, layers: Layers) -> Envelope:
        """Give their phases, and let the contrasts begin at theirs."""
        if self._expected is None or self._expected[0] is not layers:
            phases = layers.envelope(len(self.contrasts))
            self._expected = layers, with_regions(phases, self.known) if self.known else phases
        phases = self._expected[1]
        self._divide(phases)
        grid = self.model.grid
        weights, logs = self.parts.fractions * grid.volumes, layers.blurred(1e-9)[0]
        sums, sizes = total(grid.comm, np.array([weights @ logs, weights.sum(axis=1)]))
        means = np.where(sizes > 0, sums / (sizes + 1e-300) - layers.log_drift, self._unknowns.logs)
        at_wall = (grid.across < 0).any(axis=1)
        covers = total(grid.comm, self.parts.fractions @ at_wall) > 0
        self.contrasts.expect(self.parts, means, covers)
        return phases

    def _refuse_unless_explained(self, objection: str | None) -> None:
        if objection and self.layers:
            drift = 1.0 if self.instrument.absolute else np.exp(self.layers.layers.log_drift)
            objection = other_units(1 / drift)
        if objection and self.target.noise.freedom < FEWEST:
            objection += " If electrodes are covered, too few readings are left to tell."
        if objection:
            raise UnusableFrame(objection)

    def _correct(self, layers: Layers, exact: np.ndarray) -> None:
        self._divide(self.expect(layers))
        self._solve(self._unknowns.logs)
        mixed = self.target.protocol.readings(self.model.resistance)
        self.target.correct(exact, mixed, np.exp(layers.log_drift))

    @property
    def _prior_weight(self) -> float:
        target = self.target
        doubt = CONTRAST_PRIOR * target.share_of_idle_electrodes * target.empty_misfit
        return float(np.sqrt(target.variance + doubt))

    def _note_strengths(self, phases: Envelope) -> None:
        ratios, regions = self.conductivities / self.background, self.parts.regions
        shares = np.abs(polarizability(ratios, self.model.grid.dim))
        self._strengths[phases] = np.array([r.size * shares[part] for r, part in regions.items()])

    def _divide(self, phases: Envelope) -> None:
        """Find the parts that have one conductivity each, and first guesses for those."""
        fractions = stack_on(phases, self.model.grid, len(self.contrasts)).fractions
        regions = [] if phases.relaxed else regions_of(phases)
        self._fitted, self.parts = None, Parts.of(fractions, regions, self.contrasts.separate)
        self._unknowns = self.contrasts.first_guess(self.parts)

    def _solve(self, logs: np.ndarray) -> float:
        """Set the residuals for these contrasts, and their derivative by the drift."""
        self.solves += 1
        model, target = self.model, self.target
        self.conductivities = self.background * np.exp(logs)
        self._blend, self._slopes = Blend(self.conductivities), None
        resistance = model.solve(self.sigma(), self.instrument.body.impedances)
        model.user, self.comparison = self, target.compared(target.predicted(resistance))
        prior = self._prior_weight * self._unknowns.prior(logs)
        self.residuals = np.append(self.comparison.residuals, prior)
        self.by_drift = np.pad(self.comparison.by_drift, ((0, 0), (0, len(prior))))
        self._by_contrasts = np.zeros((0, len(self.residuals)))  # until a fit asks for them
        return float(self.residuals @ self.residuals / 2)

    def _normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """For the logarithms of the unknown contrasts, with the drift eliminated."""
        target, unknowns = self.target, self._unknowns
        slopes = self._prior_weight * unknowns.prior_slopes
        slopes = np.pad(slopes, ((0, 0), (len(target) + 1, 0)))
        for row, part in zip(slopes, unknowns.phases):
            by_log = self.sigma_by_contrast(part)
            cells = np.flatnonzero(by_log)
            change = self.model.by_conductivity(cells, by_log[cells])
            row[: len(target)] = target.changes(self.comparison, target.protocol.readings(change))
        self._by_contrasts, basis = slopes, np.linalg.qr(self.by_drift.T)[0]
        slopes = slopes - slopes @ basis @ basis.T
        return slopes @ slopes.T, slopes @ self.residuals
