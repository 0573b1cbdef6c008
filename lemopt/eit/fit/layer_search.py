"""Finding the layers that explain a frame, if any do: their direction, number and phases."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from lemopt.eit.fit.contrasts import Contrasts
from lemopt.eit.fit.layer_fit import Found, LayerFit, explained_shares
from lemopt.eit.fit.layers import Axis, Layers
from lemopt.eit.fit.smooth import SmoothImager
from lemopt.eit.fit.target import Target

DIRECTIONS, HEIGHTS = 16, 19  # that are tried for a first interface; in 3D only the axes are
LEVEL = 1.05  # by which a level stratum is favoured, since most are level
FIRST_CONTRAST = 3.0  # the largest logarithm that a linear guess is believed in
WIDTHS = (0.1, 0.03, 0.0)  # of a new interface, in turn, in half the body's size
PROMISING = 0.2  # the share of the change that one flat interface must explain to first order
# In the end the layers must explain this share, since a broad core is a poor start for two rods.
# Less will do for what no rods give: excursions, or strata whose logarithms differ by COVER.
ENOUGH, ENOUGH_IF_COVERING, COVER = 0.95, 0.6, 2.0
# A further interface must leave at most this share of the misfit, or it may stand for bubbles.
FURTHER, MOST_LAYERS = 0.5, 4
POOR = 0.08  # with relative misses this large, one is tried whatever it promises
STALE = 3.0  # cells by which interfaces may move before their correction is renewed
CORRECTIONS = 4  # at most in a row; each solves on a fitted mesh
WORTH_CORRECTING = 0.8  # the share of the misfit that a fit may leave, for one more to be made
SLIGHT = 0.03  # a drift, in its logarithm
# Layers that fit a later frame this many times worse are corrected, and then sought afresh. Before
# that, relative misses of the second size count as usual.
WORSE, CLOSE = 4.0, 0.01


class LayerSearch:
    """`known` phases make no layer. `absolute` tells that there is no reference."""

    def __init__(
        self,
        fit: LayerFit,
        target: Target,
        imager: SmoothImager,
        contrasts: Contrasts,
        known: Collection[int],
        absolute: bool,
    ) -> None:
        self._fit, self._target, self._imager, self._contrasts = fit, target, imager, contrasts
        self._absolute = absolute
        self._phases = [phase for phase in range(len(contrasts)) if phase not in known]
        self._corrects = target.is_far and fit.can_be_exact
        uniform = target.scale * target.baseline
        self._misses, self._slopes = fit.misses(uniform)
        by_drift = self._slopes * uniform
        self._change = self._misses - by_drift * (by_drift @ self._misses) / (by_drift @ by_drift)

    def afresh(self) -> Found | None:
        """The best arrangement, unless it leaves much of the change."""
        best: tuple[Layers, float] | None = None
        for guess in self._first_guesses():
            layers, misfit = self._sharpened(guess)
            if self._is_an_object(layers):
                continue
            if best is None or misfit < FURTHER * best[1]:  # a large core can imitate a stratum
                best = layers, misfit
        if best is None:
            return None
        found = self._settled(best[0])
        for _ in range(MOST_LAYERS - 2):
            if not (more := self._with_a_further_layer(found)):
                break
            found = more
        self._fit.correction = found.correction
        layers = min(self._with_phases(found.layers), key=self._fit.misfit)
        return self._if_enough(self._settled(self._least_drifted(layers)))

    def after(self, last: Found) -> Found | None:
        """From the layers of an earlier frame."""
        fit, unknown = self._fit, self._fit.correction
        if np.array_equal(last.correction.known, self._target.known):
            fit.correction = last.correction
        found = fit.found(fit.fitted(last.layers)[0].pruned())
        near, usual = found.correction.near, max(last.misfit, CLOSE**2 * len(self._target))
        is_stale = near is None or near.distance(found.layers) > STALE
        if self._corrects and (is_stale or found.misfit > WORSE * usual):
            found = self._settled(found.layers, usual)
        if found.misfit < WORSE * usual and self._if_enough(found):
            return found
        fit.correction = unknown
        both = filter(None, (self._if_enough(found), self.afresh()))
        return min(both, key=lambda each: each.misfit, default=None)

    def _with_a_further_layer(self, found: Found) -> Found | None:
        layers = found.layers
        height, share = self._fit.best_split(layers, layers.axis.levels(HEIGHTS))
        if share < PROMISING and found.misfit < POOR**2 * len(self._target):
            return None
        more, misfit = self._sharpened(layers.split(height))
        if misfit > found.misfit:
            return None
        further = self._settled(more)
        return further if further.misfit < FURTHER * found.misfit else None

    def _first_guesses(self) -> Iterator[Layers]:
        """The most promising stratum and then the most promising core, to first order."""
        grid = self._imager.lattice.grid
        turns = 2 * np.pi * np.arange(2 * DIRECTIONS) / (2 * DIRECTIONS)
        around = np.column_stack([np.sin(turns), np.cos(turns)])
        strata = [Axis(grid, up) for up in (np.eye(3) if grid.dim == 3 else around[:DIRECTIONS])]
        cores = [Axis(grid, centre=centre) for centre in (np.zeros(2), *0.4 * around[::4])]
        for axes in strata, cores:
            share, layers = max(map(self._first_guess, axes), key=lambda pair: pair[0])
            if share > PROMISING or self._target.excursions.errors.any():  # far from linear
                yield layers

    def _first_guess(self, axis: Axis) -> tuple[float, Layers]:
        heights, lattice = axis.levels(HEIGHTS), self._imager.lattice
        softness = lattice.side / lattice.grid.length * 2
        steps = np.clip((axis.at(lattice.places) - heights[:, None]) / softness + 0.5, 0, 1)
        changes = self._imager.readings_of(np.vstack([np.ones(lattice.size), steps]))
        uniform, *rows = self._slopes * self._target.scale * self._target.from_plain(changes)
        shares = explained_shares(np.array(rows), uniform[None], self._change)
        upper = rows[shares.argmax()]
        logs = np.linalg.lstsq(np.column_stack([uniform - upper, upper]), -self._misses)[0]
        logs = np.clip(logs, -FIRST_CONTRAST, FIRST_CONTRAST) - np.log(self._target.scale)
        uniform_layers = Layers(axis, np.zeros((0, len(axis.spreads))), np.zeros(1), np.zeros(1))
        favour = LEVEL if axis.up is not None and axis.up[-1] == 1 else 1
        return favour * shares.max(), replace(
            uniform_layers.split(heights[shares.argmax()]), logs=logs
        )

    def _sharpened(self, layers: Layers) -> tuple[Layers, float]:
        for width in WIDTHS:
            layers, misfit = self._fit.fitted(layers.with_water(), width)
        return layers, misfit

    def _settled(self, layers: Layers, usual: float = 0.0) -> Found:
        """Correct and fit in turn while that gains, unless the misfit is about the `usual` one."""
        layers = layers.pruned()
        if not (self._corrects and len(layers.shapes)):
            return self._fit.found(self._fit.fitted(layers)[0])
        best = self._fit.corrected(layers)
        for _ in range(CORRECTIONS if best.misfit > WORSE * usual else 0):
            layers, promised = self._fit.fitted(best.layers)
            if promised > WORTH_CORRECTING * best.misfit or not len(
                (layers := layers.pruned()).shapes
            ):
                break
            if (found := self._fit.corrected(layers)).misfit > best.misfit:
                break
            best = found
        self._fit.correction = best.correction
        return best

    def _least_drifted(self, layers: Layers) -> Layers:
        """A thin film of water reads like a thick one that conducts less. Try it with no drift."""
        if self._absolute or abs(layers.log_drift) < SLIGHT:
            return layers
        steady = self._fit.fitted(layers, steady=True)[0]
        pair = (self._fit.fitted(each)[0] for each in (layers, steady))
        return min(pair, key=self._fit.misfit)

    def _is_an_object(self, layers: Layers) -> bool:
        """Rings around it would only take up the model's error."""
        return layers.is_small_core and not self._target.excursions.errors.any()

    def _if_enough(self, found: Found) -> Found | None:
        layers = found.layers
        if len(set(layers.phases)) < 2 or self._is_an_object(layers):
            return None
        is_strong_stratum = layers.axis.up is not None and np.ptp(layers.logs) > COVER
        covers = is_strong_stratum or self._target.excursions.errors.any()
        left = found.square / np.sum(self._change**2)
        return found if left < 1 - (ENOUGH_IF_COVERING if covers else ENOUGH) else None

    def _with_phases(self, layers: Layers) -> Iterator[Layers]:
        """Take each layer for the water in turn, and give each of the others a phase near it."""
        contrasts, drifts = self._contrasts, [0.0, *layers.logs]
        if contrasts.separate:  # any layer could be the water, so only a convention can name it
            drifts = [layers.with_water().log_drift]
        if contrasts.separate and self._absolute:
            drifts = [layers.logs[0] if layers.axis.up is None else layers.logs.max()]
        for log_drift in drifts:
            for phases in product(*(self._near(log - log_drift) for log in layers.logs)):
                is_free = np.isin(phases, contrasts.unknown)
                given = np.where(is_free, np.nan, contrasts.guesses[list(phases)])
                if not is_free.all():
                    logs = np.where(is_free, layers.logs, given + log_drift)
                    yield replace(layers, logs=logs, given=given, phases=phases)

    def _near(self, log: float) -> list[int]:
        """The phases on either side of a logarithm."""
        gaps = self._contrasts.guesses[self._phases] - log
        sides = (np.where(side, np.abs(gaps), np.inf) for side in (gaps <= 0, gaps >= 0))
        return sorted({self._phases[each.argmin()] for each in sides if np.isfinite(each.min())})
