"""Distances from points to a set of flat pieces, such as the boundary of a phase."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined
from lemopt.core.periodic import Period
from lemopt.core.simplices import Simplices

CANDIDATES = 6  # the discs with the nearest centres, among which the nearest one is sought


class Nearest(NamedTuple):
    discs: np.ndarray
    feet: np.ndarray  # the nearest points on them, or on their images
    distances: np.ndarray
    away: np.ndarray  # the unit vectors from the feet to the points
    sides: np.ndarray  # 1 where a point lies on the side of the disc's normal, and otherwise −1


@dataclass(frozen=True)
class Discs:
    """Each stands for a segment or a triangle. All ranks have all of them."""

    centres: np.ndarray
    normals: np.ndarray
    radii: np.ndarray
    period: Period

    @staticmethod
    def joined(
        grid: Simplices, centres: np.ndarray, normals: np.ndarray, measures: np.ndarray
    ) -> Discs:
        """From this rank's pieces. In 3D the discs overlap, so that they leave no gaps."""
        radii = measures / 2 if grid.dim == 2 else np.sqrt(measures)
        centres, normals, radii = (joined(grid.comm, part) for part in (centres, normals, radii))
        return Discs(centres, normals, radii, grid.period)

    @staticmethod
    def of_walls(grid: Simplices) -> Discs:
        """The boundary of the domain, with outward normals."""
        cells, opposite = np.nonzero(grid.across < 0)
        corners = grid.corners(cells)
        centres = (corners.sum(axis=1) - corners[np.arange(len(cells)), opposite]) / grid.dim
        inward = grid.gradients[cells, opposite]
        slopes = np.linalg.norm(inward, axis=1)
        measures = grid.dim * grid.volumes[cells] * slopes
        return Discs.joined(grid, centres, -inward / slopes[:, None], measures)

    def __getitem__(self, rows: np.ndarray) -> Discs:
        return Discs(self.centres[rows], self.normals[rows], self.radii[rows], self.period)

    def nearest(self, points: np.ndarray) -> Nearest:
        count = min(CANDIDATES, len(self.radii))
        discs = self._tree.nearest(points, list(range(1, count + 1)))[1]
        centres, normals = (
            self.period.near(self.centres[discs], points[:, None]),
            self.normals[discs],
        )
        offsets = points[:, None] - centres
        heights = np.einsum("pdx,pdx->pd", offsets, normals)
        along = offsets - heights[:, :, None] * normals
        radii = self.radii[discs]
        within = along * (radii / np.maximum(np.linalg.norm(along, axis=2), radii))[:, :, None]
        distances = np.linalg.norm(offsets - within, axis=2)
        # Of two discs that share the foot, the one that faces the point tells its side.
        best = np.arange(len(points)), np.argmin(distances - 1e-6 * np.abs(heights), axis=1)
        away = (offsets - within)[best] / np.maximum(distances[best], 1e-100)[:, None]
        feet, sides = centres[best] + within[best], np.where(heights[best] > 0, 1, -1)
        return Nearest(discs[best], feet, distances[best], away, sides)

    @cached_property
    def _tree(self) -> Neighbours:
        return Neighbours(self.centres, self.period)
