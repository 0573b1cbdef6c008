"""The regions of a picture whose edges are smooth, or whose colours are noisy."""

from itertools import combinations

import numpy as np
import scipy  # which loads its parts only for the runs that use them

from lemopt.errors import InputError

# Differences of colour count in the channel that differs most, as shares of the picture's range.
# Larger values put up with more noise and blur, but lose more faint colours and small regions.
ALIKE = 0.1  # nearer shades are one colour, unless a lossless picture has solid areas of each
CALM = 0.04  # across the 3 × 3 pixels around one that is within a region
RINGING = 0.3  # what JPEG and resampling may add beside an edge
SPECK = 8  # pixels; fewer may be noise
NEAR = 3  # pixels from a blend to the regions that it mixes, unless it lies on a slope

_EIGHT = np.ones((3, 3), dtype=bool)
# JPEG's channels. It smears the last two across edges, so they count for less.
_LUMA_AND_CHROMA = np.array(
    [[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]], dtype=np.float32
) * np.array([[1], [0.6], [0.6]], dtype=np.float32)


class FlatColours:
    """Finds the colours that were painted, and gives each blend to the nearer one that it mixes.

    A blend mixes only colours that lie around it. So the grey on a black shape's edge joins no
    grey phase elsewhere, and a thin grey line on white is no blend.
    """

    def __init__(self, channels: np.ndarray, shades: np.ndarray, lossy: bool) -> None:
        """`shades` gives equal pixels equal numbers. Messages go on from the picture's name."""
        self._noisy = lossy or _has_ripples(channels)
        if self._noisy and channels.shape[2] >= 3:
            channels = np.dstack([channels[..., :3] @ _LUMA_AND_CHROMA.T, channels[..., 3:]])
        self._pixels = channels / np.ptp(channels, axis=(0, 1)).max()
        self._shades = shades
        self._table = np.zeros((shades.max() + 1, channels.shape[2]), dtype=np.float32)
        self._table[shades] = self._pixels
        window = (3, 3, 1)
        highest = scipy.ndimage.maximum_filter(self._pixels, window)
        spread = (highest - scipy.ndimage.minimum_filter(self._pixels, window)).max(axis=2)
        self._flat = spread == 0
        self._calm = spread <= (1.5 * ALIKE if self._noisy else CALM)
        self._sloping = self._between_neighbours()

    def painted(self, count: int) -> tuple[np.ndarray, list[str]]:
        """Return each pixel's painted shade, one of at most `count`, and any warnings."""
        colours, doubts = self._area_colours(count), []
        while len(colours) <= count:
            regions = self._explained(colours)
            shade, is_hairline = self._stray_shade(regions < 0, colours)
            if shade is None:
                break
            if is_hairline and len(colours) == count:
                doubts.append("has lines too thin to tell their colour, which may be lost.")
                break
            if is_hairline and not doubts:
                doubts.append("has lines too thin to tell their colour, which became a phase.")
            colours.append(shade)
        if len(colours) <= count:
            regions = np.where(regions < 0, self._nearest(colours)[0][self._shades], regions)
            errors = _distance(self._pixels, self._table[colours][regions])
        if len(colours) > count or np.sum(errors[self._calm] > ALIKE / 2) > 0.3 * self._calm.sum():
            raise InputError(
                f"has more colours than the case's {count} phases, even without smooth edges and "
                "noise. Paint each phase in one flat colour, with no outlines, axes or text, or "
                "add phases."
            )
        blends = np.bincount(self._shades[errors > ALIKE], minlength=1)
        if not self._noisy and blends.max() > 0.9 * blends.sum():
            doubts.append("has a thin band of one shade, which was read as a blurred edge.")
        if len(colours) < count:
            doubts.append(f"shows only {len(colours)} flat colours for the case's {count} phases.")
        if self._noisy and np.any(np.diff(np.sort(self._table[colours, 0])) < CALM):
            doubts.append("has colours of nearly one grey level, so noise may set their order.")
        mend = " Check the start, or save a PNG with one colour for each phase and no smoothing."
        return np.array(colours)[regions], [doubt + mend for doubt in doubts]

    def _area_colours(self, count: int) -> list[int]:
        """The shades that fill areas, commonest first. It stops at one more than `count`."""
        everywhere, flat, calm = (
            np.bincount(self._shades[where].ravel(), minlength=len(self._table))
            for where in (..., self._flat, self._calm)
        )
        # The far tail of a blur has flat pixels too, but few.
        solid = np.flatnonzero(2 * flat > everywhere)
        colours = solid[np.argsort(-flat[solid])][: count + 1].tolist()
        if self._noisy or not colours:
            colours = [everywhere.argmax()]
        open_shades = (calm > 0) & (self._nearest(colours)[1] > ALIKE)
        while open_shades.any() and len(colours) <= count:
            shade = int(np.where(open_shades, calm, 0).argmax())
            distances = _distance(self._table, self._table[shade])
            core, shell = (calm[distances // (ALIKE / 2) == ring].sum() for ring in (0, 1))
            # A region is a peak among the shades, and a slope is not.
            if core > 2 * shell and core >= (SPECK if self._noisy else 1):
                colours.append(shade)
                open_shades &= distances > ALIKE
            open_shades &= distances > ALIKE / 4
        return colours

    def _explained(self, colours: list[int]) -> np.ndarray:
        """Each pixel's region, or −1 if it is no blend of the colours around it."""
        nearest, distances = (values[self._shades] for values in self._nearest(colours))
        sure = (distances <= ALIKE) & (self._calm | ~self._sloping)
        cores = [sure & (nearest == region) for region in range(len(colours))]
        if self._noisy:
            cores = [_without_specks(core) for core in cores]
        regions = np.where(np.any(cores, axis=0), nearest, -1)
        reach, waiting = NEAR - 1, regions < 0
        while waiting.any() and reach <= max(2 * NEAR, max(regions.shape) // 10):
            around = [scipy.ndimage.maximum_filter(core, 2 * reach + 1)[waiting] for core in cores]
            found, misfits = _unmixed(self._pixels[waiting], self._table[colours], around)
            # Near by, a poor fit waits for colours that are a little further off.
            rough = reach > NEAR - 1 and (self._noisy or reach == NEAR)
            regions[waiting] = np.where(misfits <= (RINGING if rough else ALIKE), found, -1)
            reach = reach + 1 if reach < NEAR else 2 * reach
            waiting = (regions < 0) & (self._sloping | (reach <= NEAR))
        return regions

    def _stray_shade(self, strays: np.ndarray, colours: list[int]) -> tuple[int | None, bool]:
        """The colour of what is unexplained, and whether that may be a known one drawn thinly."""
        distances = self._nearest(colours)[1][self._shades]
        strays = strays & (distances > ALIKE)
        # A lone dot counts where nothing was smoothed around it.
        lone = False if self._noisy else strays & ~scipy.ndimage.maximum_filter(self._sloping, 3)
        # A line has a crest. Where three blurred regions meet, there are only slopes.
        crests = strays & ~self._sloping
        strays = _without_specks(scipy.ndimage.binary_propagation(crests, _EIGHT, strays)) | lone
        if not strays.any():
            return None, False
        parts = scipy.ndimage.label(strays, _EIGHT)[0]
        largest = parts == np.bincount(parts[strays]).argmax()
        # A line has its own colour where it differs most from the region that it is drawn on.
        known = self._table[colours]
        ring = scipy.ndimage.maximum_filter(largest, 5) & (distances <= ALIKE)
        ground = np.bincount(self._nearest(colours)[0][self._shades[ring]], minlength=1).argmax()
        contrasts = _distance(self._pixels[largest], known[ground])
        shades = self._shades[largest]
        shade = int(np.bincount(shades[contrasts >= np.quantile(contrasts, 0.8)]).argmax())
        misfit = _unmixed(self._table[[shade]], known, [np.ones(1, bool)] * len(known))[1][0]
        is_thin = not scipy.ndimage.binary_erosion(largest, _EIGHT, iterations=2).any()
        return shade, bool(
            misfit <= (RINGING if self._noisy else ALIKE) and is_thin and np.ptp(shades) > 0
        )

    def _nearest(self, colours: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """For each shade, the nearest of the colours, and its distance."""
        distances = np.array([_distance(self._table, self._table[shade]) for shade in colours])
        return distances.argmin(axis=0), distances.min(axis=0)

    def _between_neighbours(self) -> np.ndarray:
        """Flag the pixels that lie, in colour too, between two opposite neighbours."""
        padded = np.pad(self._pixels, ((1, 1), (1, 1), (0, 0)), mode="edge")
        rows, columns = np.nonzero(~self._flat)
        own, least = self._pixels[rows, columns], ALIKE if self._noisy else 0
        flags = np.zeros_like(self._flat)
        for down, right in ((0, 1), (1, 0)):
            before, after = (
                padded[rows + 1 + sign * down, columns + 1 + sign * right] - own for sign in (-1, 1)
            )
            sizes = np.linalg.norm([before, after], axis=2)
            opposed = np.sum(before * after, axis=1) < -0.7 * sizes.prod(axis=0)
            flags[rows, columns] |= opposed & (sizes.min(axis=0) > least)
        return flags


def _has_ripples(channels: np.ndarray) -> bool:
    """Smooth edges slope one way. Noise, as in a JPEG that was saved again as PNG, does not."""
    rises = np.diff(channels.sum(axis=2), axis=1)
    small = np.abs(rises) < CALM * np.ptp(channels, axis=(0, 1)).sum()
    ripples = (rises[:, 1:] * rises[:, :-1] < 0) & small[:, 1:] & small[:, :-1]
    return bool(ripples.sum() > 0.1 * np.count_nonzero(~small) + SPECK)


def _unmixed(
    pixels: np.ndarray, colours: np.ndarray, allowed: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Fit each pixel by a blend of two allowed colours. Return the main one, and the misfit."""
    main, misfits = np.full(len(pixels), -1), np.full(len(pixels), np.inf)
    closest = np.full(len(pixels), np.inf)
    for index, colour in enumerate(colours):
        distances = np.where(allowed[index], np.linalg.norm(pixels - colour, axis=1), np.inf)
        main[distances < closest] = index
        closest = np.minimum(closest, distances)
    misfits[main >= 0] = _distance(pixels, colours[main])[main >= 0]
    for first, second in combinations(range(len(colours)), 2):
        rows = np.flatnonzero(allowed[first] & allowed[second])
        offsets, step = pixels[rows] - colours[first], colours[second] - colours[first]
        shares = np.clip(offsets @ step / (step @ step), 0, 1)
        errors = _distance(offsets, shares[:, None] * step)
        # Among greys every pair fits, and then the nearest colour stands.
        better = errors < misfits[rows] - CALM
        switch = better & (main[rows] != first) & (main[rows] != second) & (misfits[rows] > ALIKE)
        main[rows[switch]] = np.where(shares[switch] < 0.5, first, second)
        misfits[rows] = np.minimum(misfits[rows], errors)
    return main, misfits


def _without_specks(flags: np.ndarray) -> np.ndarray:
    parts = scipy.ndimage.label(flags, _EIGHT)[0]
    return flags & (np.bincount(parts.ravel()) >= SPECK)[parts]


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first - second).max(axis=-1)
