"""What a fit says about one frame, and how far to trust it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lemopt.core.digits import written
from lemopt.core.neighbours import Neighbours
from lemopt.core.surface import Surface
from lemopt.eit.fit.objects import Finding
from lemopt.eit.fit.smooth import SmoothImager
from lemopt.eit.fit.target import Comparison, Target
from lemopt.eit.fit.visibility import SMALL, Visibility
from lemopt.eit.instrument.tank import Instrument

# A fit is called poor if it explains less than this share of the change, and its residuals are this
# many times the noise. Stricter limits would warn of most real tanks.
POOR_FIT, WELL_ABOVE = 0.9, 3.0
FAR_MISS = (
    0.04  # or if electrodes are covered, and it misses a quarter of the readings by this share
)
# The smooth image explains clearly more if it leaves half as much of the change, and this share
# less.
CLEARLY = 0.05
MANY_SPECKS, SPECK_RADIUS = 4, 0.07  # the radius is a share of that of a ball as large as the body
# A drift of this size is notable. It may stand for a layer of one of these depths, over the body's
# radius, if that would explain this share of the residuals.
NOTABLE_DRIFT, LAYERS, TELLING = 0.01, (0.1, 0.2, 0.35), 0.25
FRONT = 0.25  # the logarithm of a drift that warming water would hardly give
READINGS_A_FIGURE = 4  # that are needed for each of an object's centre, size and conductivity


@dataclass(frozen=True, eq=False)
class Assessment:
    instrument: Instrument
    imager: SmoothImager
    target: Target
    objects: list[Finding]  # by phase, and within one the largest first
    vacated: list[np.ndarray]  # the places of the reference's objects that have left
    residuals: np.ndarray
    comparison: Comparison
    resistance: np.ndarray  # the fitted model's
    level: float  # see `Frame.level`
    find_visibility: Callable[[], Visibility]

    @cached_property
    def visibility(self) -> Visibility:
        return self.find_visibility()

    @cached_property
    def readings(self) -> np.ndarray:
        """The measured readings, the fitted ones and those of the reference, in volts."""
        readings = self.target.in_volts(self.resistance, self.target.drift(self.comparison))
        readings[2] /= self.level
        return readings

    @cached_property
    def drift(self) -> float:
        """The conductivity of the whole body, over that at the time of the reference."""
        return 1.0 if self.instrument.absolute else self.target.drift(self.comparison)

    @property
    def background(self) -> float:
        return self.level * self.instrument.body.conductivity

    @property
    def explained(self) -> float:
        return self.target.explained(self.residuals)

    @cached_property
    def explained_smoothly(self) -> float:
        """By the smooth difference image."""
        logs = self.imager.image(self.imager.change(self.target.data))
        predicted = self.instrument.plain.baseline + self.imager.readings_of(logs)
        comparison = self.target.compared(self.target.from_plain(predicted))
        return self.target.explained(comparison.residuals)

    @property
    def misfit(self) -> float:
        measured, fitted = self.readings[:2]
        return float(np.linalg.norm(fitted - measured) / np.linalg.norm(measured))

    def flaws(self) -> dict[str, str]:
        """Reasons to doubt this frame's objects, by their names in a series."""
        found, roughly = {}, SMALL * self.instrument.model.grid.length
        falloff = self.instrument.body.gains.falloff  # a plane model of a deep body misses more
        if self._is_less_than_smooth():
            found["smooth"] = (
                f"The objects explain only {max(self.explained, 0):.0%} of the change, and the "
                f"smooth image {self.explained_smoothly:.0%}. The change may have no sharp edges: "
                "rely on the smooth image."
            )
        if self.explained < POOR_FIT and self._excess > WELL_ABOVE**2:
            found["poor"] = (
                f"The fit is poor: it explains only {max(self.explained, 0):.0%} of a "
                "change that is well above the noise. Check the outline, the electrodes' "
                "places and contacts, and any conductivities that are given."
            )
        elif self.target.is_far and self._typical_miss > FAR_MISS + falloff:
            found["poor"] = (
                f"The fit is poor: it misses many readings by {self._typical_miss:.0%} or more. "
                "Check the conductivities that are given, and list each phase that covers "
                "electrodes."
            )
        if (specks := self._count_specks()) >= MANY_SPECKS:
            found["specks"] = (
                f"{specks} of the objects are tiny. They may be artefacts of a broad, faint change "
                "or of the model's error. Compare them with the smooth image."
            )
        if self._could_be_a_layer():
            found["layer"] = (
                f"The conductivity as a whole is fitted as {self.drift:.3g} times the reference's. "
                "A layer at the wall would give the same readings. The result would miss such a "
                "layer, or show a central object of the opposite contrast."
            )
        if self.instrument.is_deep and abs(np.log(self.drift)) > FRONT:
            found["front"] = (
                f"The conductivity as a whole is fitted as {self.drift:.3g} times the reference's. "
                "In so deep a body, that may be a front above or below the electrodes. To follow "
                "one, give the height and several rings."
            )
        dim = self.instrument.model.grid.dim
        if (freedom := self.target.noise.freedom) < READINGS_A_FIGURE * (dim + 2):
            found["few"] = (
                f"Only {freedom} independent readings are left, which many arrangements would "
                "explain. Do not rely on the number of objects, their places or their sizes."
            )
        if self.vacated:
            places = " and ".join(written(place, roughly) for place in self.vacated)
            found["vacated"] = (
                f"What the reference had near {places} has moved, changed or gone. It is listed "
                "only where it is now."
            )
        if (place := self._undone_trace()) is not None:
            found["ghost"] = (
                f"The reference seems to have had a weak object near {written(place, roughly)}. "
                "What is listed there may be only its absence."
            )
        return found

    def doubts(self) -> list[str]:
        found = [*self.visibility.doubts(), *self.flaws().values()]
        if self.instrument.absolute:
            found.append(
                "With no reference the result cannot be trusted: gains, depth and misplaced "
                "electrodes look like objects. Record the empty tank as a reference."
            )
        return found

    @property
    def _excess(self) -> float:
        """The misfit over that which the noise would leave."""
        return self.target.misfit(self.residuals) / self.target.noise_misfit

    @cached_property
    def _typical_miss(self) -> float:
        """Where electrodes are covered, a few readings make up nearly all of the change."""
        target = self.target
        misses = target.excursions.misses(
            self.comparison.factor * target.predicted(self.resistance)
        )
        sizes = np.hypot(target.readings, target.baseline)
        return float(np.quantile(np.abs(misses[0]) / sizes, 0.75))

    def _is_less_than_smooth(self) -> bool:
        if self._excess < WELL_ABOVE or self.explained > 1 - CLEARLY:
            return False
        left = 1 - self.explained_smoothly
        return 1 - self.explained > max(2 * left, left + CLEARLY)

    def _count_specks(self) -> int:
        grid = self.instrument.model.grid
        return sum(each.size < grid.volume * SPECK_RADIUS**grid.dim for each in self.objects)

    def _undone_trace(self) -> np.ndarray | None:
        """The place of a trace in the reference, if an object of the opposite contrast is there."""
        if self.instrument.trace is None:
            return None
        (place, log), grid = self.instrument.trace, self.instrument.model.grid
        for each in self.objects:
            reach = grid.ball_radius(each.size) + self.imager.lattice.side
            is_opposite = (each.conductivity - self.instrument.body.conductivity) * log < 0
            if is_opposite and np.linalg.norm(each.centre - place) < reach:
                return place
        return None

    def _could_be_a_layer(self) -> bool:
        grid, drift = self.instrument.model.grid, self.drift - 1
        if abs(drift) < NOTABLE_DRIFT:
            return False
        if any(each.size > grid.volume / 2 for each in self.objects):
            return True
        depths = Neighbours(Surface.of(grid).points).nearest(self.imager.lattice.places)[0]
        residuals, uniform = self.residuals[: len(self.target)], self._effect(np.ones(len(depths)))
        for depth in LAYERS:
            layer = self._effect(1.0 * (depths < depth * grid.ball_radius(grid.volume)))
            layer -= uniform * (uniform @ layer) / (uniform @ uniform)
            if (layer @ residuals) ** 2 > TELLING * (layer @ layer) * (residuals @ residuals):
                return True
        return False

    def _effect(self, logs: np.ndarray) -> np.ndarray:
        return self.target.noise.whiten(self.target.from_plain(self.imager.readings_of(logs)))
