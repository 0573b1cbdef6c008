"""What a plant reads off a frame: how much there is of each phase, and where its layer lies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lemopt.core.parallel import anywhere, total
from lemopt.core.simplices import Simplices
from lemopt.eit.fit.objects import Region, all_regions
from lemopt.envelope import Envelope, stack_of
from lemopt.geometry.stack import Stack

LEVEL = 0.7  # of a layer's volume must lie between its heights, or it is no layer
SLICES = 64  # of the body, between which heights are interpolated


class Heights(NamedTuple):
    """Those that a layer would have if it were level."""

    bottom: float
    top: float
    bottom_error: float
    top_error: float


class Share(NamedTuple):
    volume_error: float
    layers: list[Heights]  # the highest first


def shares_of(phases: Envelope, covariance: np.ndarray) -> list[Share]:
    """`covariance` is that of the volumes of all regions."""
    regions, grid = all_regions(phases), stack_of(phases).grid
    sizes = np.array([region.size for region in regions])

    def error(flags: np.ndarray) -> float:
        return float(np.sqrt(max(flags @ covariance @ flags, 0)))

    numbers = np.array([region.phase for region in regions])
    shares = [Share(error(1.0 * (numbers == phase)), []) for phase in range(len(phases))]
    layers, members = _layers(grid, regions)
    if len(layers) < 2:
        return shares
    below = np.vstack([np.zeros(len(regions)), members.cumsum(axis=0)])
    volumes, heights = below @ sizes, _heights(grid, below @ sizes)
    spreads = np.array([error(row) for row in below])
    errors = (_heights(grid, volumes + spreads) - _heights(grid, volumes - spreads)) / 2
    if not all(_is_level(phases, each, *heights[k : k + 2]) for k, each in enumerate(layers)):
        return shares
    for k, layer in enumerate(layers):
        own = Heights(*heights[k : k + 2].tolist(), *errors[k : k + 2].tolist())
        shares[layer.phase].layers.insert(0, own)
    return shares


def _layers(grid: Simplices, regions: Sequence[Region]) -> tuple[list[Region], np.ndarray]:
    """The regions at the wall, lowest first, and a row of flags for each with its bubbles."""
    at_wall = [r for r in regions if anywhere(grid.comm, r.piece.vertices & grid.on_boundary)]
    layers = sorted(at_wall, key=lambda region: region.centre[-1])
    members = np.zeros((len(layers), len(regions)))
    for number, region in enumerate(regions):
        shared = total(grid.comm, np.array([np.sum(region.cells & r.cells) for r in layers]))
        members[layers.index(region) if region in layers else shared.argmax(), number] = 1
    return layers, members


def _is_level(phases: Envelope, layer: Region, bottom: float, top: float) -> bool:
    stack = stack_of(phases)
    grid, heights = stack.grid, stack.grid.cell_means(stack.grid.points[:, -1])
    within = (
        layer.cells & (heights > bottom - grid.spacing / 2) & (heights < top + grid.spacing / 2)
    )
    volume = total(grid.comm, grid.volumes[within] @ stack.fractions[within, layer.phase])
    return bool(volume > LEVEL * layer.size)


def _heights(grid: Simplices, volumes: np.ndarray) -> np.ndarray:
    """Those below which the body has these volumes."""
    return np.interp(volumes, *grid.shared(_profile))


def _profile(grid: Simplices) -> tuple[np.ndarray, np.ndarray]:
    # Chebyshev's points follow a round pipe, whose volume rises slowly at first.
    heights = np.interp(-np.cos(np.linspace(0, np.pi, SLICES + 1)), [-1, 1], grid.bounds[:, -1])
    levels = (np.outer(grid.points[:, -1] - height, [0, 1]) for height in heights[1:-1])
    volumes = [0, *(Stack(grid, level).volumes[1] for level in levels), grid.volume]
    return np.array(volumes), heights
