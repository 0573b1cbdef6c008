"""Stack values for phases that are described in some other way."""

import warnings

import numpy as np
from scipy import ndimage
from scipy.cluster.vq import kmeans2

from lemopt.core.parallel import joined
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError


def from_levels(grid: Simplices, levels: list[np.ndarray | None]) -> np.ndarray:
    """Put phase k + 1 where levels[k] is negative and no later level is; None is nowhere."""
    covered = np.full(len(grid.points), -np.inf)
    columns = []
    for number, level in reversed(list(enumerate(levels, start=1))):
        if level is None:
            columns.append(np.full(len(grid.points), np.inf))
        elif not np.isfinite(grid.dot(level, level)):
            raise InputError(
                f"The shape of phase {number} is NaN or infinite at some vertices. "
                "Look for a root of a negative number or a division by zero."
            )
        else:
            columns.append(np.maximum(level, covered))
            covered = np.maximum(covered, -level)
    if all(level is None for level in levels):
        covered = np.full(len(grid.points), -grid.length)
    values = np.column_stack([covered, *reversed(columns)]) / 2
    absent = [number for number, level in enumerate(levels, start=1) if level is None]
    values[:, absent] = values.min(axis=1, keepdims=True) + grid.length * np.array(absent)
    return values


def from_seeds(grid: Simplices, seeds: np.ndarray) -> np.ndarray:
    """|x − s_k|², less the |x|² that all share, is affine and lowest in the Voronoi cell of s_k."""
    if seeds.ndim != 2 or seeds.shape[1] != grid.dim:
        raise InputError(f"Give one seed a phase, each with {grid.dim} coordinates.")
    centre = grid.bounds.mean(axis=0)
    seeds = seeds - centre
    return ((seeds**2).sum(axis=1) / 2 - (grid.points - centre) @ seeds.T) / grid.length


def scattered(grid: Simplices, count: int, random: np.random.Generator) -> np.ndarray:
    """Random points spread over the domain, the same on any number of ranks."""
    own = slice(grid.owned)
    table = joined(grid.comm, np.column_stack([grid.points[own], grid.vertex_volumes[own]]))
    table = table[np.lexsort(np.round(table[:, :-1] / grid.spacing, 6).T)]
    points, weights = table[:, :-1], table[:, -1]
    # A few rounds of k-means spread the points. More rounds or samples would make all draws alike.
    chosen = points[random.choice(len(points), 40 * count, p=weights / weights.sum())]
    chosen += random.normal(size=chosen.shape) * grid.spacing / 4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster keeps its point
        return kmeans2(chosen, chosen[:count], iter=3, minit="matrix")[0]


def from_cell_phases(grid: Simplices, phases: np.ndarray, count: int) -> np.ndarray:
    """Tie each phase with its neighbours on the vertices of its cells, so facets are interfaces."""
    shares = grid.vertex_means(np.eye(count)[phases])
    # The small term settles cells whose vertices all lie on an interface.
    return ((shares == 0) + 1e-9 * (1 - shares)) * grid.spacing


def from_image(grid: Simplices, image: np.ndarray) -> np.ndarray:
    """Sample the signed distance to each label's pixels; the image fills the bounding box."""
    if (
        image.ndim != grid.dim
        or image.dtype.kind not in "biuf"
        or np.any(image != np.round(1.0 * image))
    ):
        raise InputError(
            f"A label image must be a {grid.dim}D array of whole phase numbers, "
            f"but this one has shape {image.shape} and type {image.dtype}."
        )
    labels = np.flip(image.astype(int), axis=-2).T  # now indexed by x, y, z
    if not 1 <= labels.max() < 256 or len(np.unique(labels[labels >= 0])) < 2:
        raise InputError("A label image needs two or more phase numbers, counted from 0.")
    lower, upper = grid.bounds
    pixel = (upper - lower) / labels.shape
    nearest = ndimage.distance_transform_edt(
        labels < 0, pixel, return_distances=False, return_indices=True
    )
    labels = labels[tuple(nearest)]
    positions = ((grid.points - lower) / pixel - 0.5).T
    columns = []
    for phase in range(labels.max() + 1):
        inside = labels == phase
        distance = np.full(labels.shape, grid.length * (1 + phase))
        if inside.any():
            distance = ndimage.distance_transform_edt(~inside, pixel)
            distance -= ndimage.distance_transform_edt(inside, pixel)
            distance -= np.sign(distance) * pixel.min() / 2
        columns.append(ndimage.map_coordinates(distance, positions, order=1, mode="nearest"))
    return np.column_stack(columns) / 2
