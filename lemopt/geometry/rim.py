"""How far a phase falls short of a width at each point of its boundary, and the slope of that."""

from dataclasses import dataclass

import numpy as np

from lemopt.core.parallel import joined, largest, total
from lemopt.geometry.clearance import Discs, Nearest
from lemopt.geometry.stack import Stack

LENIENT = 0.25  # of a deficit; a square corner then passes, and a neck of half the width does not


@dataclass(frozen=True)
class Probe:
    """For some pieces, the point at `depth` below each, and how far it falls short."""

    pieces: np.ndarray
    depth: float
    deficits: np.ndarray
    slopes: np.ndarray  # of the deficits by the points
    opposite: np.ndarray | None  # the pieces of any rank that the points are nearest to
    feet: np.ndarray


@dataclass(frozen=True)
class Notches:
    """Balls that touch the tips of sharp notches, and the two pieces that pinch each of them."""

    weights: np.ndarray  # which are measures of interface
    deficits: np.ndarray
    pieces: np.ndarray


class Rim:
    """The boundary of one phase, with two tests of each of its pieces.

    The ball that touches the piece from within must be clear of the interface. That finds thin
    members, necks and sharp corners. And the far end of that ball must lie within the phase and the
    domain. Only that test heeds walls, so a member may meet them squarely. With `corners` the same
    goes for third phases, since no junction is round for all of its phases.
    No piece faces across a neck between two sharp notches, so their tips get balls of their own.
    In the cells around the `exempt` vertices, what a piece lacks counts only in part.
    """

    def __init__(
        self, stack: Stack, phase: int, width: float, corners: bool, exempt: np.ndarray
    ) -> None:
        grid, pieces = stack.grid, stack.pieces
        self._stack, self._phase, self.width = stack, phase, width
        sized = (pieces.slopes > 0) & (pieces.measures > 1e-9 * grid.spacing ** (grid.dim - 1))
        pieces = self._pieces = pieces[sized & (pieces.phases == phase).any(axis=1)]
        self._counted = np.where(exempt[grid.cells[pieces.cells]].any(axis=1), LENIENT, 1)
        self._others = pieces.phases.sum(axis=1) - phase
        self._normals = pieces.normals * np.sign(self._others - phase)[:, None]  # outward
        self._centres = pieces.points.mean(axis=1)
        self._discs = Discs.joined(grid, self._centres, self._normals, pieces.measures)
        self._probes: list[Probe] = []
        groups = self._others * corners
        everyones = joined(grid.comm, groups)
        for group in np.unique(groups):
            own, rows = np.flatnonzero(groups == group), np.flatnonzero(everyones == group)
            found = self._discs[rows].nearest(self._below(width / 2)[own])
            deficits = np.maximum(width / 2 - found.distances, 0) * self._counted[own]
            self._probes.append(
                Probe(own, width / 2, deficits, -found.away, rows[found.discs], found.feet)
            )
        self._notches = self._at_notches()
        walls = grid.shared(Discs.of_walls)
        if len(self._centres):
            ends = self._below(width)
            self._add_far_ends(self._discs.nearest(ends), moves=True)
            if len(walls.radii):
                self._add_far_ends(walls.nearest(ends), moves=False)

    def penalty(self) -> float:
        notches = self._notches
        share = self._pieces.measures @ self._squares() + notches.weights @ notches.deficits**2
        return float(total(self._stack.grid.comm, share)) / self.width

    def worst(self) -> float:
        """The largest deficit around a vertex. The normal of one tiny piece would be too noisy."""
        grid, pieces = self._stack.grid, self._pieces
        deficits = np.zeros(len(pieces.cells))
        for probe in self._probes:
            deficits[probe.pieces] = np.maximum(deficits[probe.pieces], probe.deficits)
        sums = np.zeros((len(grid.points), 2))
        terms = np.column_stack([deficits, np.ones_like(deficits)]) * pieces.measures[:, None]
        np.add.at(sums, grid.cells[pieces.cells], terms[:, None])
        sums = grid.halo.combine(sums)
        least_measure = grid.spacing ** (grid.dim - 1) / 2
        notches = self._notches.deficits * np.minimum(4 * self._notches.weights / least_measure, 1)
        means = sums[:, 0] / np.maximum(sums[:, 1], least_measure)
        return largest(grid.comm, np.append(means, notches))

    def by_values(self) -> np.ndarray:
        """∂penalty/∂φ. The interface is the zero set of ψ = φ_phase − φ_other."""
        grid, pieces = self._stack.grid, self._pieces
        by_centres, by_normals = np.zeros((2, *self._centres.shape))
        # For each piece of any rank: the force on it along its normal, and that force's moment.
        pushes = np.zeros((len(self._discs.radii), 1 + grid.dim))
        for probe in self._probes:
            weights = (pieces.measures * self._counted)[probe.pieces]
            forces = (2 * weights * probe.deficits)[:, None] * probe.slopes
            by_centres[probe.pieces] += forces
            # Between parallel faces, ripples would lower the deficits and leave the member as
            # thin as it is. So turning counts only as far as the faces form a corner.
            facing = _dots(probe.slopes, self._normals[probe.pieces])
            by_normals[probe.pieces] -= probe.depth * forces * (1 - facing**2)[:, None]
            if probe.opposite is not None:
                faces = self._discs[probe.opposite]
                levers = grid.period.shortest(probe.feet - faces.centres)
                arms = np.column_stack([np.ones(len(forces)), levers])
                push = -_dots(forces, faces.normals)
                np.add.at(pushes, probe.opposite, push[:, None] * arms)
        for pinching in self._notches.pieces:
            np.add.at(pushes[:, 0], pinching, -2 * self._notches.weights * self._notches.deficits)
        first = sum(grid.comm.allgather(len(pieces.cells))[: grid.comm.rank])
        pushes = total(grid.comm, pushes)[first : first + len(pieces.cells)]
        # A rise of ψ moves the interface inward by δψ / |∇ψ|, and turns it by ∇δψ / |∇ψ|.
        by_normals -= _dots(by_normals, self._normals)[:, None] * self._normals
        by_psi = np.einsum("pvx,px->pv", grid.gradients[pieces.cells], by_normals - pushes[:, 1:])
        by_psi = (by_psi - pushes[:, :1] * pieces.corners.mean(axis=1)) / pieces.slopes[:, None]
        by_corners = self._squares()[:, None, None] * _measure_slopes(pieces.points)
        by_psi += self._through_corners(by_corners + by_centres[:, None] / grid.dim)
        result, vertices = np.zeros(self._stack.values.shape), grid.cells[pieces.cells]
        np.add.at(result, (vertices, self._phase), by_psi)
        np.add.at(result, (vertices, self._others[:, None]), -by_psi)
        return grid.halo.combine(result) / self.width

    def _below(self, depth: float) -> np.ndarray:
        return self._centres - depth * self._normals

    def _at_notches(self) -> Notches:
        """The vertices in front of a tip give the directions in which its balls lie."""
        stack, grid, radius = self._stack, self._stack.grid, self.width / 2
        near = grid.widened(grid.vertices_of(self._pieces.cells)) & (stack.lowest == self._phase)
        rows = np.flatnonzero(near[: grid.owned])
        if not len(rows):
            return Notches(np.zeros(0), np.zeros(0), np.zeros((2, 0), dtype=int))
        tips, sizes = self._discs.nearest(grid.points[rows]), grid.vertex_sizes[rows]
        facing = self._discs.nearest(tips.feet + radius * tips.away)
        chords = facing.feet - tips.feet
        ahead = _dots(chords, tips.away) / (np.linalg.norm(chords, axis=1) + 1e-9 * radius)
        # Each factor falls to zero smoothly: off a tip, beside the ball, and near the band's edges.
        weights = 1 - _dots(tips.away, self._discs.normals[tips.discs]) ** 2
        weights *= np.clip(5 * ahead - 3, 0, 1)
        weights *= np.sin(np.pi * np.minimum(tips.distances / sizes / 2, 1)) ** 2
        weights *= grid.vertex_volumes[rows] / sizes
        deficits = np.maximum(radius - facing.distances, 0)
        return Notches(weights, deficits, np.array([tips.discs, facing.discs]))

    def _add_far_ends(self, found: Nearest, moves: bool) -> None:
        deficits = found.distances * (found.sides > 0) * self._counted
        own, opposite = np.arange(len(deficits)), found.discs if moves else None
        self._probes.append(Probe(own, self.width, deficits, found.away, opposite, found.feet))

    def _squares(self) -> np.ndarray:
        squares = np.zeros(len(self._centres))
        for probe in self._probes:
            squares[probe.pieces] += probe.deficits**2
        return squares

    def _through_corners(self, by_corners: np.ndarray) -> np.ndarray:
        """Each corner of a piece slides along the edge of the cell that it lies on."""
        grid, pieces = self._stack.grid, self._pieces
        points = grid.corners(pieces.cells)
        heights = np.einsum("pvx,px->pv", points - self._centres[:, None], self._normals)
        on_edge = pieces.corners > 0
        means = np.sum(on_edge * heights[:, None], axis=2) / on_edge.sum(axis=2)
        rises = on_edge * (heights[:, None] - means[:, :, None])
        squares = np.sum(rises**2, axis=2, keepdims=True)
        slanted = squares > (1e-9 * grid.spacing) ** 2
        along = rises @ (points - self._centres[:, None]) / np.where(slanted, squares, 1)
        paths = np.where(slanted, along, self._normals[:, None])
        speeds = -np.einsum("pcx,pcx->pc", by_corners, paths) / pieces.slopes[:, None]
        return np.einsum("pc,pcv->pv", speeds, pieces.corners)


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("px,px->p", first, second)


def _measure_slopes(corners: np.ndarray) -> np.ndarray:
    """The derivatives of the measures of segments or triangles by their corners."""
    if corners.shape[1] == 2:
        sides = corners - corners[:, ::-1]
        return sides / np.linalg.norm(sides, axis=2, keepdims=True)
    opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    normals = np.cross(opposite[:, 0], opposite[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return np.cross(normals[:, None], opposite) / 2
