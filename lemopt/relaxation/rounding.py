"""From an image of a coefficient's logarithm to phases.

An image shows a small piece wider and fainter than it is, often with the value of a phase between
it and its host. So a start from plain thresholds is later read as broad regions with spots.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lemopt.core.parallel import anywhere, joined, largest
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.stack import Stack
from lemopt.geometry.starts import from_levels
from lemopt.motion.redistancing import phase_distances
from lemopt.motion.topology import insert
from lemopt.relaxation.faint import broad_regions
from lemopt.relaxation.imaging import Image
from lemopt.relaxation.ladder import Ladder

# Lengths are shares of the domain's size.
OBJECT = 0.15  # the reach of a peak; with more, a strong object hides a mild one beside it
# An object needs this share of full contrast, and this share of the strongest object's. Lower
# limits take artefacts for objects, and higher ones leave mild objects to be found later.
FAINTEST, BESIDE = 0.05, 0.2
# Thresholds between two phases, as shares of the way from the one that is nearer to phase 0. Low
# ones keep small pieces, which an image shows faintly, but widen large ones. Each costs a solve.
CUTS = (0.5, 0.3, 0.15)
BROAD, FAINT_SPOT = 0.25, 0.2  # the least size of a broad region, and the least contrast of a spot
SPOT, MOST_SPOTS = 0.04, 8  # the least size of a spot, and their number; beyond these lies noise


def roundings(image: Image) -> list[Envelope]:
    if image.ladder.between:
        return list(thresholded(image))
    found, blur = [], SPOT * image.grid.length
    for each in (image, *from_wall(image)):
        found += [outlined(each), *broad_regions(each, blur, BESIDE)]
    return found


def from_wall(image: Image) -> list[Image]:
    """A fitted scale can shift a whole image. This one has phase 0 at the wall, if it had not."""
    grid, logs = image.grid, image.logs - np.log(image.ladder.values[0])
    at_wall = np.median(joined(grid.comm, logs[: grid.owned][grid.on_boundary[: grid.owned]]))
    is_shifted = abs(at_wall) > BESIDE * largest(grid.comm, np.abs(logs))
    return [replace(image, logs=image.logs - at_wall)] * int(is_shifted)


def reread(phases: Envelope, ladder: Ladder) -> Envelope:
    """Their own image as broad regions and spots, since a dent in a layer can imitate a piece."""
    stack = stack_of(phases)
    logs = stack.grid.vertex_means(stack.fractions @ np.log(ladder.values))
    return spotted(Image(stack.grid, logs, ladder))


def outlined(image: Image) -> Envelope:
    """Objects in a background, each cut at a share of its own peak. No phase may lie between."""
    grid, logs, ladder = image.grid, image.logs, image.ladder
    contrast = grid.blurred(
        np.tanh((logs - np.log(ladder.values[0])) / 2)[:, None], SPOT * grid.length
    )
    shares = contrast / np.tanh(np.log(np.divide(ladder.values[1:], ladder.values[0])) / 2)
    least = max(FAINTEST, BESIDE * largest(grid.comm, shares))
    levels: list[np.ndarray | None] = []
    for share in shares.T:
        peaks = share
        for _ in range(round(OBJECT * grid.length / grid.spacing)):
            peaks = _highest_neighbour(grid, peaks)
        levels.append(np.maximum(peaks * (0.75 - np.minimum(peaks, 1) / 4), least) - share)
    return envelope_of(from_levels(grid, levels))


def thresholded(image: Image) -> Iterator[Envelope]:
    grid, logs, ladder = image.grid, image.logs, image.ladder
    inward = ladder.logs[:-1] < np.log(ladder.values[0])
    for cut in CUTS:
        thresholds = ladder.logs[:-1] + np.where(inward, 1 - cut, cut) * np.diff(ladder.logs)
        values = _climbing(ladder, logs[:, None] - thresholds)
        yield envelope_of(Stack(grid, values * grid.spacing))


def spotted(image: Image) -> Envelope:
    """Broad regions, and a ball of an extreme phase for each spot that stands out from them."""
    grid, logs, ladder = image.grid, image.logs, image.ladder
    above = 1.0 * (logs[:, None] > (ladder.logs[:-1] + ladder.logs[1:]) / 2)
    stack = Stack(grid, _climbing(ladder, grid.blurred(above, BROAD * grid.length) - 0.5))
    stack, hosts = stack.with_values(phase_distances(stack)), stack.lowest
    for phase, level in _balls(grid, logs - np.log(ladder.values)[hosts], hosts, ladder):
        # At the boundary or beside its own phase, a spot is only a misplaced edge.
        if not anywhere(grid.comm, (level < 0) & (grid.on_boundary | (hosts == phase))):
            stack = stack.with_values(insert(stack, phase, level))
    return envelope_of(stack)


def _highest_neighbour(grid: Simplices, values: np.ndarray) -> np.ndarray:
    return -grid.patch_minimum(-values[grid.cells].max(axis=1))


def _climbing(ladder: Ladder, passed: np.ndarray) -> np.ndarray:
    """Stack values in which a place passes to the next phase for each positive column."""
    values = np.zeros((len(passed), len(ladder)))
    values[:, ladder.order[1:]] = -np.cumsum(passed, axis=1)
    return values


def _balls(
    grid: Simplices, excess: np.ndarray, hosts: np.ndarray, ladder: Ladder
) -> Iterator[tuple[int, np.ndarray]]:
    """Each ball has about its spot's polarization, which is what distant data see of a piece."""
    contrast = np.tanh(excess / 2)
    spots = grid.blurred(contrast[:, None], SPOT * grid.length)[:, 0]
    # Only summits count, or the slopes of a wide spot would make balls of their own.
    heights = np.abs(spots) * (np.abs(spots) >= _highest_neighbour(grid, np.abs(spots)) - 1e-12)
    for _ in range(MOST_SPOTS):
        peak, centre, (sign, host) = grid.peak(heights, np.sign(spots), hosts)
        if peak < FAINT_SPOT:
            return
        distances = grid.distances(centre)
        reach = -largest(grid.comm, -distances[sign * spots < peak / 2], -grid.length)
        heights = np.where((distances < 2.5 * reach) & (sign * spots > 0), 0, heights)
        phase = int(ladder.order[-1 if sign > 0 else 0])
        if full := abs(np.tanh(np.log(ladder.values[phase] / ladder.values[int(host)]) / 2)):
            near = np.maximum(sign * contrast, 0) * (distances < 2 * reach)
            radius = 0.8 * grid.ball_radius(grid.dot(near, grid.vertex_volumes) / full)
            yield phase, distances - max(min(radius, 1.5 * reach), grid.spacing)
