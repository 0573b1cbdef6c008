"""How the residuals of a fit answer changes of its objects, and changes that it does not model."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from lemopt.core.parallel import joined, total
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.physics.blending import Blend
from lemopt.physics.electrodes.fit.frame import Frame
from lemopt.physics.electrodes.fit.objects import Region, regions_of

# An outline may have bumps this high and this wide, in radii of its object. Lower ones would let
# the fitted shape, which the data hardly fix, seem to tell the contrast.
BUMP_HEIGHT, BUMP_WIDTH = 0.15, 0.6
BLOCKS = {2: 12, 3: 5}  # across the body, for clutter; the data resolve few more


@dataclass(frozen=True, eq=False)
class Response:
    """An object's rows. Its outline moves in modes, each by its standard deviation a priori."""

    by_modes: np.ndarray
    moments: np.ndarray  # modes × (d + 1): the changes of its centre and of its size
    by_contrast: np.ndarray  # for a unit of log σ
    ratio: float  # its conductivity over that of phase 0
    size: float
    radius: float  # of a ball as large
    spacing: float  # of the mesh along its outline


class Linearization:
    """At these phases, with a response for each object that is not of a known phase.

    The drift is fitted with any change, so it is taken out of all rows.
    """

    def __init__(self, frame: Frame, phases: Envelope) -> None:
        frame.fit(phases)
        stack, found, known = stack_of(phases), frame.objects(), frame.known
        self._model, self._stack = frame.model, stack
        target = self._target = frame.target
        predicted = target.predicted(self._model.resistance)
        self.residuals, self._drift = target.at_best_drift(predicted)
        self._by_drift = np.linalg.qr(target.by_drift(predicted, self._drift).T)[0]
        self.freedom, self.variance = target.noise.freedom, target.variance

        regions = [region for region in listed_regions(phases) if region.phase not in known]
        sigmas = [each.conductivity for each in found if each.phase not in known]
        ratios = np.append(1, np.divide(sigmas, frame.background))
        fractions = [stack.fractions[:, region.phase] * region.cells for region in regions]
        self._fractions = np.array([1 - sum(fractions), *fractions])
        self._blend = Blend(ratios)
        self._slopes = np.array(self._blend.by_fractions(self._fractions))
        self._parts = np.zeros(stack.fractions.shape, int)  # the row of each fraction in those
        for part, region in enumerate(regions, start=1):
            self._parts[region.cells, region.phase] = part
        self._to_model = self._model.sigma / self._blend(self._fractions)
        self.responses = [
            self._response(region, part, ratios[part]) for part, region in enumerate(regions, 1)
        ]

    def clutter(self) -> np.ndarray:
        """Rows for a unit of log σ in each block of a coarse lattice."""
        grid = self._stack.grid
        steps = (grid.cell_means(grid.points) - grid.bounds[0]) * BLOCKS[grid.dim] / grid.length
        sizes = np.ceil(np.ptp(grid.bounds, axis=0) * BLOCKS[grid.dim] / grid.length).astype(int)
        blocks = np.ravel_multi_index(tuple(steps.astype(int).T), tuple(sizes))
        used, cells = np.unique(joined(grid.comm, blocks)), np.arange(len(blocks))
        entries = self._blend(self._fractions), (np.searchsorted(used, blocks), cells)
        return self._rows(sparse.csr_array(entries, (len(used), len(cells))))

    def _response(self, region: Region, part: int, ratio: float) -> Response:
        grid, pieces = self._stack.grid, self._stack.pieces
        sides = self._parts[pieces.cells[:, None], pieces.phases]
        pieces, sides = pieces[(sides == part).any(axis=1)], sides[(sides == part).any(axis=1)]
        outward = np.where(sides[:, 0] == part, 1.0, -1.0)
        offsets, radius = pieces.points.mean(axis=1) - region.centre, grid.ball_radius(region.size)
        bumps = BUMP_HEIGHT * _bumps(grid, offsets / (BUMP_WIDTH * radius))
        speeds = radius * np.vstack([np.ones(len(sides)), outward * pieces.normals.T, bumps])
        gains = speeds * pieces.measures  # of volume, as modes × pieces

        first, second = self._slopes[sides.T, pieces.cells]
        shares = outward * (first - second) / grid.volumes[pieces.cells]
        shape = (len(sides), len(grid.cells))
        to_cells = sparse.csr_array((shares, (np.arange(len(sides)), pieces.cells)), shape)
        by_contrast = self._blend.by_log_conductivity(self._fractions, part)
        rows = self._rows(sparse.csr_array(np.vstack([by_contrast, gains @ to_cells])))
        moments = gains @ np.column_stack([offsets / region.size, np.ones(len(sides))])
        sizes = grid.vertex_sizes[grid.cells[pieces.cells]].mean(axis=1)
        weighted, surface = total(grid.comm, np.array([sizes, sizes**0]) @ pieces.measures)
        spacing = weighted / surface if surface else 0.0
        moments = total(grid.comm, moments)
        return Response(rows[1:], moments, rows[0], ratio, region.size, radius, spacing)

    def _rows(self, changes: sparse.csr_array) -> np.ndarray:
        """For each row of changes of the blend's conductivity in the cells."""
        target, rows = self._target, []
        for start, end in pairwise(changes.indptr):
            cells = changes.indices[start:end]
            change = changes.data[start:end] * self._to_model[cells]
            rows.append(target.change(self._model.by_conductivity(cells, change)))
        padded = self._drift * np.pad(rows, ((0, 0), (0, len(self.residuals) - len(target))))
        return padded - padded @ self._by_drift @ self._by_drift.T


def listed_regions(phases: Envelope) -> list[Region]:
    """In the order of `Frame.objects`."""
    return sorted(regions_of(phases), key=lambda region: region.phase)


def _bumps(grid: Simplices, places: np.ndarray) -> np.ndarray:
    """Bells around the whole-numbered points near the places, whose squares add up to 1."""
    middles = np.unique(joined(grid.comm, places.round()), axis=0)
    bells = np.exp(-cdist(middles, places, "sqeuclidean"))
    return bells / np.linalg.norm(bells, axis=0)
