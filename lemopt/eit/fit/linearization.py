"""How the residuals of a fit answer changes of its objects, and changes that it does not model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from lemopt.core.parallel import joined, total
from lemopt.core.simplices import Simplices
from lemopt.eit.fit.frame import Frame
from lemopt.eit.fit.objects import Region, all_regions, regions_of
from lemopt.envelope import Envelope, stack_of

# An outline may have bumps this high and this wide, in radii of its object. Lower ones would let
# the fitted shape, which the data hardly fix, seem to tell the contrast.
BUMP_HEIGHT, BUMP_WIDTH = 0.15, 0.6
BLOCKS = {2: 12, 3: 5}  # across the body, for clutter; the data resolve few more


@dataclass(frozen=True, eq=False)
class Response:
    """An object's rows. Its outline moves in modes, each by its standard deviation a priori."""

    by_modes: np.ndarray
    # As modes × regions × (d + 1): the changes of the centres and the sizes of `all_regions`,
    # since an outline is also that of its neighbours.
    moments: np.ndarray
    number: int  # of its own region among those
    by_contrast: np.ndarray  # for a unit of log σ
    ratio: float  # its conductivity over that of phase 0
    centre: np.ndarray
    size: float
    radius: float  # of a ball as large
    spacing: float  # of the mesh along its outline


class Linearization:
    """At these phases, with a response for each object that is not of a known phase.

    The drift is fitted with any change, so it is taken out of all rows.
    """

    def __init__(self, frame: Frame, phases: Envelope) -> None:
        frame.fit(phases)
        self._frame, self._stack, target = frame, stack_of(phases), frame.target
        self.residuals = frame.residuals[: len(target) + 1]  # without the prior of the contrasts
        self._by_drift = np.linalg.qr(frame.by_drift[:, : len(self.residuals)].T)[0]
        self.freedom, self.variance = target.noise.freedom, target.variance
        self._regions = all_regions(phases)
        self.responses = [
            self._response(region)
            for region in sorted(self._regions, key=lambda region: region.phase)
            if region.phase and region.phase not in frame.known
        ]

    @cached_property
    def clutter(self) -> np.ndarray:
        """Rows for a unit of log σ in each block of a coarse lattice."""
        blocks = self._stack.grid.shared(_blocks)
        return self._rows(sparse.csr_array(blocks * self._frame.model.sigma))

    @property
    def places(self) -> np.ndarray:
        """The middles of those blocks."""
        grid = self._stack.grid
        points = np.column_stack([grid.cell_means(grid.points), np.ones(len(grid.cells))])
        sums = total(grid.comm, grid.shared(_blocks) @ points)
        return sums[:, :-1] / sums[:, -1:]

    def _response(self, region: Region) -> Response:
        frame, grid = self._frame, self._stack.grid
        pieces = self._stack.pieces[region.borders(self._stack)]
        outward = np.where(pieces.phases[:, 0] == region.phase, 1.0, -1.0)
        offsets, radius = pieces.points.mean(axis=1) - region.centre, grid.ball_radius(region.size)
        bumps = BUMP_HEIGHT * _bumps(grid, offsets / (BUMP_WIDTH * radius))
        speeds = radius * np.vstack([np.ones(len(outward)), outward * pieces.normals.T, bumps])
        gains = speeds * pieces.measures  # of volume, as modes × pieces

        first, second = frame.sigma_by_fractions()[pieces.cells, pieces.phases.T]
        shares = outward * (first - second) / grid.volumes[pieces.cells]
        shape = (len(outward), len(grid.cells))
        to_cells = sparse.csr_array((shares, (np.arange(len(outward)), pieces.cells)), shape)
        part = frame.parts.regions[region]
        by_contrast = frame.sigma_by_contrast(part) * region.cells  # objects may share a part
        ratio = frame.conductivities[part] / frame.background
        rows = self._rows(sparse.csr_array(np.vstack([by_contrast, gains @ to_cells])))
        sizes = grid.vertex_sizes[grid.cells[pieces.cells]].mean(axis=1)
        weighted, surface = total(grid.comm, np.array([sizes, sizes**0]) @ pieces.measures)
        spacing = weighted / surface if surface else 0.0
        beyond = np.where(outward > 0, pieces.phases[:, 1], pieces.phases[:, 0])
        middles, moments = pieces.points.mean(axis=1), []
        for other in self._regions:
            flow = 1.0 * (other is region) - (other.cells[pieces.cells] & (beyond == other.phase))
            arms = np.column_stack([(middles - other.centre) / other.size, np.ones(len(flow))])
            moments.append((gains * flow) @ arms)
        return Response(
            by_modes=rows[1:],
            moments=total(grid.comm, np.stack(moments, axis=1)),
            number=self._regions.index(region),
            by_contrast=rows[0],
            ratio=ratio,
            centre=region.centre,
            size=region.size,
            radius=radius,
            spacing=spacing,
        )

    def _rows(self, changes: sparse.csr_array) -> np.ndarray:
        """For each row of changes of the conductivity in the cells."""
        model, target = self._frame.model, self._frame.target
        readings = model.by_conductivities(target.protocol, changes)
        whitened = target.changes(self._frame.comparison, readings)
        padded = np.pad(whitened, ((0, 0), (0, 1)))  # for the prior of the drift
        return padded - padded @ self._by_drift @ self._by_drift.T


def listed_regions(phases: Envelope) -> list[Region]:
    """In the order of `Frame.objects`."""
    return sorted(regions_of(phases), key=lambda region: region.phase)


def _blocks(grid: Simplices) -> sparse.csr_array:
    """A row for each block, with a 1 for each of its cells."""
    steps = (grid.cell_means(grid.points) - grid.bounds[0]) * BLOCKS[grid.dim] / grid.length
    sizes = np.ceil(np.ptp(grid.bounds, axis=0) * BLOCKS[grid.dim] / grid.length).astype(int)
    blocks = np.ravel_multi_index(tuple(steps.astype(int).T), tuple(sizes))
    used, cells = np.unique(joined(grid.comm, blocks)), np.arange(len(blocks))
    entries = np.ones(len(cells)), (np.searchsorted(used, blocks), cells)
    return sparse.csr_array(entries, (len(used), len(cells)))


def _bumps(grid: Simplices, places: np.ndarray) -> np.ndarray:
    """Bells around the whole-numbered points near the places, whose squares add up to 1."""
    middles = np.unique(joined(grid.comm, places.round()), axis=0)
    bells = np.exp(-cdist(middles, places, "sqeuclidean"))
    return bells / np.linalg.norm(bells, axis=0)
