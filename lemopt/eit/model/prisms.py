"""Meshing an upright cylinder or prism with its electrodes.

A plane mesh is extruded, bisected towards the electrodes' edges, and cut along them.
"""

import numpy as np

from lemopt.core.meshes import MeshArrays, outer_facets
from lemopt.core.neighbours import Neighbours
from lemopt.eit.model.bisection import Edges
from lemopt.eit.model.outlines import TOO_NARROW
from lemopt.eit.model.patches import Patches
from lemopt.eit.sizes import PRISM_CELLS
from lemopt.errors import InputError

# A cell's longest edge, in electrode widths, at an electrode's edge with the default cells; and its
# growth with the distance from there. Less of either costs many cells for little accuracy.
FINEST, GROWTH = 0.4, 1.6
# A vertex within this share of an edge from an electrode's outline moves onto it, unless a cell
# would keep less than this share of its volume. A cut so near the vertex would leave slivers.
SNAP = 0.35


def prism_arrays(patches: Patches, cells: int) -> MeshArrays:
    """Electrode k has the tag k + 1, and the rest of the boundary the next."""
    prism = _Prism(patches, 2 * patches.outline.radius / cells)
    prism.refine(FINEST * patches.least_width * min(PRISM_CELLS / cells, 1))
    levels = prism.cut(prism.snap())
    if not (prism.volumes(prism.points) > 0).all():
        raise InputError(TOO_NARROW)
    facets = outer_facets(prism.cells)[0]
    covered = (levels[facets] <= 0).all(axis=1) & (
        prism.upright(facets)[:, None] == patches.on_wall
    )
    tagged = [facets[flags] for flags in (*covered.T, ~covered.any(axis=1))]
    return MeshArrays(prism.points, prism.cells, dict(enumerate(tagged, start=1)))


class _Prism:
    """`places` are those of the wall's vertices on the outline, and NaN for the others."""

    def __init__(self, patches: Patches, spacing: float) -> None:
        self._patches, self._outline = patches, patches.outline
        plane, triangles, places = self._outline.evenly_meshed(spacing)
        heights = np.linspace(0, patches.height, max(2, round(patches.height / spacing)) + 1)
        self.points = np.column_stack(
            [np.tile(plane, (len(heights), 1)), heights.repeat(len(plane))]
        )
        self.places = np.tile(places, len(heights))
        # With each triangle's vertices in ascending order, neighbours split their side alike.
        below = np.sort(triangles, axis=1).astype(int)
        column = np.hstack([below, below + len(plane)])
        layer = np.vstack([column[:, first : first + 4] for first in range(3)])
        self.cells = np.vstack([layer + k * len(plane) for k in range(len(heights) - 1)])
        inverted = self.volumes(self.points) < 0
        self.cells[inverted] = self.cells[inverted][:, [1, 0, 2, 3]]

    def volumes(self, points: np.ndarray) -> np.ndarray:
        """Signed, so that a cell that has turned over shows."""
        return np.linalg.det(points[self.cells[:, 1:]] - points[self.cells[:, :1]]) / 6

    def upright(self, facets: np.ndarray) -> np.ndarray:
        return np.ptp(self.points[facets, 2], axis=1) > 0

    def refine(self, finest: float) -> None:
        outlines = Neighbours(self._patches.edge_points())
        while True:
            edges = Edges(self.points, self.cells)
            longest = edges.of_cells.max(axis=1)
            distances = outlines.nearest(self.points[self.cells].mean(axis=1))[0]
            wanted = np.zeros(len(edges.ends), bool)
            wanted[longest[edges.lengths[longest] > finest + GROWTH * distances]] = True
            if not wanted.any():
                return
            chosen = np.flatnonzero(edges.with_longer(wanted))
            self._split(edges, chosen, np.full(len(chosen), 0.5))

    def snap(self) -> np.ndarray:
        """Move vertices onto the electrodes' outlines. Return the levels, with 0 for those."""
        edges, levels = Edges(self.points, self.cells), self._levels(self.points, self.places)
        crossed, electrodes, shares = self._crossings(edges, levels)
        ends, on_wall = edges.ends[crossed], self._on_wall(edges)[crossed]
        ends = np.where((shares > 0.5)[:, None], ends[:, ::-1], ends)
        shares = np.minimum(shares, 1 - shares)
        moves = np.flatnonzero((shares < SNAP) & self._keeps_the_shape(ends, on_wall))
        moves = moves[np.argsort(shares[moves], kind="stable")]
        moves = moves[np.unique(ends[moves, 0], return_index=True)[1]]
        least = SNAP * self.volumes(self.points)
        while True:
            points, places, moved = self.points.copy(), self.places.copy(), ends[moves, 0]
            points[moved], places[moved] = self._along(ends[moves], shares[moves], on_wall[moves])
            harmful = np.isin(moved, self.cells[self.volumes(points) < least])
            if not harmful.any():
                break
            moves = moves[~harmful]
        self.points, self.places, levels = points, places, self._levels(points, places)
        levels[moved, electrodes[moves]] = 0
        return levels

    def cut(self, levels: np.ndarray) -> np.ndarray:
        """Split the edges that cross an electrode's outline, and return all vertices' levels."""
        while True:
            edges = Edges(self.points, self.cells)
            crossed, electrodes, shares = self._crossings(edges, levels)
            if not len(crossed):
                return levels
            (chosen, rows), count = np.unique(crossed, return_index=True), len(self.points)
            self._split(edges, chosen, shares[rows])
            added = self._levels(self.points[count:], self.places[count:])
            added[np.arange(len(rows)), electrodes[rows]] = 0
            levels = np.vstack([levels, added])

    def _levels(self, points: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Vertices that all but lie on an outline count as on it."""
        levels = self._patches.levels(points, places)
        return np.where(abs(levels) < 0.03 * self._patches.least_width, 0, levels)

    def _crossings(self, edges: Edges, levels: np.ndarray) -> tuple[np.ndarray, ...]:
        """The edges that cross an outline, its electrode, and the share of the edge up to it."""
        near = np.flatnonzero((levels.min(axis=1) < 0)[edges.ends].any(axis=1))
        (first, second), on_wall = levels[edges.ends[near].T], self._on_wall(edges)[near]
        on_face = np.isfinite(first + second) & (on_wall[:, None] | ~self._patches.on_wall)
        rows, electrodes = np.nonzero(on_face & (np.sign(first) * np.sign(second) < 0))
        shares, signs = np.full(len(rows), 0.5), np.sign(first[rows, electrodes])
        for step in 0.5 ** np.arange(2, 10):
            points, places = self._along(edges.ends[near[rows]], shares, on_wall[rows])
            found = self._patches.levels(points, places)[np.arange(len(rows)), electrodes]
            shares += step * signs * np.sign(found)
        return near[rows], electrodes, shares

    def _on_wall(self, edges: Edges) -> np.ndarray:
        # A facet of the wall has all its vertices there, and no other cell has it.
        at_wall = np.isfinite(self.places)
        facets = outer_facets(self.cells[at_wall[self.cells].sum(axis=1) > 2])[0]
        return edges.of_facets(facets[at_wall[facets].all(axis=1) & self.upright(facets)])

    def _keeps_the_shape(self, ends: np.ndarray, on_wall: np.ndarray) -> np.ndarray:
        """Flag the edges along which the first vertex stays on each face that it is on."""
        first, second = self.points[ends.T]
        flat, other = first[:, :2] @ [1, 1j], second[:, :2] @ [1, 1j]
        slack = 1e-9 * self._outline.length
        at_corner = (abs(flat[:, None] - self._outline.corners) < slack).any(axis=1)
        leaves_corner = at_corner & (abs(flat - other) > slack)
        leaves_lid = np.isin(first[:, 2], (0, self._patches.height)) & (first != second)[:, 2]
        leaves_wall = np.isfinite(self.places[ends[:, 0]]) & ~on_wall
        return ~(leaves_corner | leaves_lid | leaves_wall)

    def _along(
        self, ends: np.ndarray, shares: np.ndarray, on_wall: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Points on these edges, and their places. Those of the wall follow the outline."""
        (first, second), (start, end) = self.points[ends.T], self.places[ends.T]
        points, length = first + shares[:, None] * (second - first), self._outline.length
        steps = (end - start + length / 2) % length - length / 2
        places = np.where(on_wall, start + shares * steps, np.nan)
        points[on_wall, :2] = self._outline.at(places[on_wall]).view(float).reshape(-1, 2)
        return points, places

    def _split(self, edges: Edges, chosen: np.ndarray, shares: np.ndarray) -> None:
        points, places = self._along(edges.ends[chosen], shares, self._on_wall(edges)[chosen])
        self.points, self.places = np.vstack([self.points, points]), np.append(self.places, places)
        self.cells = edges.split(chosen)
