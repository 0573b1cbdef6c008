"""Stacks for phases that are described in some other way."""

import warnings
from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np
import scipy  # which loads its parts only for the runs that use them

from lemopt.core.aliases import Field
from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import anywhere, joined, largest
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError
from lemopt.geometry.sharing import BAND, FEW, Entries, Numbered, packed, stack_from
from lemopt.geometry.stack import Stack
from lemopt.limits import MAX_COLUMNS, MAX_PHASES


def from_functions(grid: Simplices, fields: Sequence[Field]) -> Stack:
    def functions() -> Numbered:
        for phase, phi in enumerate(map(grid.nodal, fields)):
            if anywhere(grid.comm, ~np.isfinite(phi)):
                raise InputError(
                    f"The function of phase {phase} is NaN or infinite at some vertices. "
                    "Look for a root of a negative number or a division by zero."
                )
            yield phase, phi

    stack = stack_from(grid, len(fields), functions)
    if twins := _twins(stack):
        raise InputError(
            f"The functions of phases {twins[0]} and {twins[1]} are identical, so the phases "
            "overlap. Drop one, or add a constant to one."
        )
    return stack


def _twins(stack: Stack) -> Sequence[int]:
    """Two phases with identical functions. With shared columns, two that tie on a whole cell."""
    grid, cut = stack.grid, stack.cut_cells
    if stack.is_shared:
        tied = (stack.margins[grid.cells[cut]] <= stack.tolerances.max()).all(axis=1)
        rows = np.flatnonzero(tied.sum(axis=1) > 1)[:1]
        phases = stack.cell_labels(cut[rows, None], np.argsort(~tied[rows], axis=1)[:, :2])
        return sorted(joined(grid.comm, phases)[:1].ravel())
    # Only functions with the same sum can be identical, which spares most comparisons.
    sums = [grid.dot(phi, grid.vertex_volumes) / grid.volume for phi in stack.table.T]
    for first, second in combinations(range(stack.count), 2):
        tolerance = stack.tolerances[[first, second]].max()
        if abs(sums[first] - sums[second]) <= 1e3 * tolerance:
            gaps = stack.table[:, first] - stack.table[:, second]
            if largest(grid.comm, np.abs(gaps)) <= tolerance:
                return first, second
    return ()


def from_levels(grid: Simplices, levels: Sequence[np.ndarray | None]) -> Stack:
    """Put phase k + 1 where levels[k] is negative and no later level is; None is nowhere."""

    def functions() -> Numbered:
        covered, absent = np.full(len(grid.points), -np.inf), []
        lowest = -covered
        for number in range(len(levels), 0, -1):
            if (level := levels[number - 1]) is None:
                absent.append(number)
                continue
            if not np.isfinite(grid.dot(level, level)):
                raise InputError(
                    f"The shape of phase {number} is NaN or infinite at some vertices. "
                    "Look for a root of a negative number or a division by zero."
                )
            yield number, (phi := np.maximum(level, covered) / 2)
            covered, lowest = np.maximum(covered, -level), np.minimum(lowest, phi)
        if len(absent) == len(levels):
            covered = np.full(len(grid.points), -grid.length)
        yield 0, covered / 2
        for number in absent:
            yield number, np.minimum(lowest, covered / 2) + grid.length * number

    if len(levels) >= MAX_COLUMNS and all(level is None for level in levels):  # which is quicker
        zeros = np.zeros(len(grid.points))
        entries = Entries(np.arange(len(zeros)), zeros.astype(int), zeros)
        return packed(grid, len(levels) + 1, entries, zeros + grid.length)
    return stack_from(grid, len(levels) + 1, functions)


def from_seeds(grid: Simplices, seeds: np.ndarray) -> Stack:
    """The Voronoi cells, across any seams."""
    if seeds.ndim != 2 or seeds.shape[1] != grid.dim:
        raise InputError(f"Give one seed a phase, each with {grid.dim} coordinates.")
    if not np.isfinite(seeds).all():
        raise InputError(f"Seed {np.isfinite(seeds).all(axis=1).argmin()} is NaN or infinite.")
    tree = Neighbours(seeds, grid.period)
    gaps, others = tree.nearest(seeds, 2)
    if gaps[:, 1].min() <= 1e-13 * grid.length:
        first, second = sorted(others[gaps[:, 1].argmin()])
        raise InputError(
            f"The seeds of phases {first} and {second} are identical, so the phases overlap. "
            "Drop one, or move it."
        )
    if len(seeds) <= FEW:
        return Stack(grid, powers(grid, seeds))
    # A seed whose cell is within 1½ edges of a vertex is at most twice that further than its own.
    parts, rows = [], np.arange(len(grid.points))
    limits = tree.nearest(grid.points)[0] + 3 * grid.longest_edges
    for first in range(0, len(seeds), batch := 4 * grid.dim):
        distances, phases = tree.nearest(grid.points[rows], [*range(first + 1, first + batch + 1)])
        near = distances < limits[rows, None]
        parts.append(Entries(rows[np.nonzero(near)[0]], phases[near], distances[near] ** 2))
        if not len(rows := rows[near[:, -1]]) or first > MAX_COLUMNS:
            break
    vertices, phases, squares = Entries.of(parts)
    entries = Entries(vertices, phases, squares / 2 / grid.length)
    stack = packed(grid, len(seeds), entries, limits**2 / 2 / grid.length)
    if len(seeds) <= MAX_COLUMNS:
        stack.whole = partial(powers, grid, seeds)
    return stack


def powers(grid: Simplices, seeds: np.ndarray) -> np.ndarray:
    """|x − s_k|² is lowest in the Voronoi cell of s_k. Less the shared |x|², it is affine."""
    if grid.period:
        return np.column_stack([grid.distances(seed) ** 2 for seed in seeds]) / 2 / grid.length
    centre = grid.bounds.mean(axis=0)
    seeds = seeds - centre
    return ((seeds**2).sum(axis=1) / 2 - (grid.points - centre) @ seeds.T) / grid.length


def scattered(
    grid: Simplices, count: int, random: np.random.Generator, samples: int = 40
) -> np.ndarray:
    """Random points spread over the domain, the same on any number of ranks."""
    own = slice(grid.owned)
    table = joined(grid.comm, np.column_stack([grid.points[own], grid.vertex_volumes[own]]))
    table = table[np.lexsort(np.round(table[:, :-1] / grid.spacing, 6).T)]
    points, weights = table[:, :-1], table[:, -1]
    # A few rounds of k-means spread the points. More rounds or samples would make all draws alike.
    chosen = points[random.choice(len(points), samples * count, p=weights / weights.sum())]
    chosen += random.normal(size=chosen.shape) * grid.spacing / 4
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an empty cluster keeps its point
        return scipy.cluster.vq.kmeans2(chosen, chosen[:count], iter=3, minit="matrix")[0]


def from_cell_phases(grid: Simplices, phases: np.ndarray, count: int) -> Stack:
    """Tie each phase with its neighbours on the vertices of its cells, so facets are interfaces."""

    def functions() -> Numbered:
        for phase in range(count):
            shares = grid.vertex_means(1.0 * (phases == phase))
            # The small term settles cells whose vertices all lie on an interface.
            yield phase, ((shares == 0) + 1e-9 * (1 - shares)) * grid.spacing

    return stack_from(grid, count, functions)


def from_image(grid: Simplices, image: np.ndarray) -> Stack:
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
    if not 1 <= labels.max() < MAX_PHASES or len(np.unique(labels[labels >= 0])) < 2:
        raise InputError(
            f"A label image needs two or more phase numbers, from 0 to at most {MAX_PHASES - 1}."
        )
    lower, upper = grid.bounds
    pixel, count = (upper - lower) / labels.shape, labels.max() + 1
    # Among very many phases, a distance is kept only near its own, and found only there.
    band = np.inf if count <= MAX_COLUMNS else 2 * BAND * largest(grid.comm, grid.longest_edges)
    margins = np.ceil(np.minimum(band / pixel + 1, labels.shape)).astype(int)
    wraps = np.minimum(margins, np.array(labels.shape) // 2 + 1) * (grid.period.lengths > 0)
    labels = np.pad(labels, np.column_stack([wraps, wraps]), "wrap")
    nearest = scipy.ndimage.distance_transform_edt(
        labels < 0, pixel, return_distances=False, return_indices=True
    )
    labels = labels[tuple(nearest)]
    positions = (grid.points - lower) / pixel - 0.5 + wraps

    def functions() -> Numbered:
        for phase, box in enumerate(scipy.ndimage.find_objects(labels + 1, count)):
            phi = np.full(len(grid.points), grid.length * (1 + phase))
            if box:
                first = np.maximum([side.start for side in box] - margins, 0)
                last = [side.stop for side in box] + margins
                inside = labels[*map(slice, first, last)] == phase
                near = np.all((first - 1 < positions) & (positions < last), axis=1)
                phi[near] = _signed_distances(inside, pixel, positions[near] - first)
            yield phase, np.minimum(phi, band) / 2

    return stack_from(grid, count, functions)


def _signed_distances(inside: np.ndarray, pixel: np.ndarray, positions: np.ndarray) -> np.ndarray:
    distance = scipy.ndimage.distance_transform_edt(~inside, pixel)
    distance -= scipy.ndimage.distance_transform_edt(inside, pixel)
    distance -= np.sign(distance) * pixel.min() / 2
    return scipy.ndimage.map_coordinates(distance, positions.T, order=1, mode="nearest")
