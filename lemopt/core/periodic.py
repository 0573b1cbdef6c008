"""The period of a mesh, and the vertices behind its coordinates.

Firedrake gives each cell of a periodic mesh its own copy of its corners' coordinates. The copies of
a vertex on the seam differ by a period.
"""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from lemopt.core.internals import vertex_space
from lemopt.core.parallel import Halo, anywhere, largest, smallest
from lemopt.errors import InputError

ROUNDING = 1e-9  # of the mesh's size


@dataclass(frozen=True, eq=False)
class Period:
    """The box from `lower` repeats after `lengths`. A length is 0 along an axis that does not."""

    lower: np.ndarray
    lengths: np.ndarray

    @staticmethod
    def none(dim: int) -> "Period":
        return Period(np.zeros(dim), np.zeros(dim))

    def __bool__(self) -> bool:
        return bool(self.lengths.any())

    def turns(self, offsets: np.ndarray) -> np.ndarray:
        """The nearest whole numbers of periods."""
        return np.round(offsets / np.where(self.lengths > 0, self.lengths, np.inf))

    def shortest(self, offsets: np.ndarray) -> np.ndarray:
        return offsets - self.lengths * self.turns(offsets) if self else offsets

    def near(self, points: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """The images of the points that lie nearest to the anchors."""
        return points - self.lengths * self.turns(points - anchors) if self else points

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """Their images within the box. Those on the seam go to its lower side."""
        if not self:
            return points
        images = self.near(points, self.lower + self.lengths * (0.5 - 1e-14))
        return np.where(self.lengths > 0, np.maximum(images, self.lower), images)

    def joined(self, corners: np.ndarray) -> np.ndarray:
        """For simplices with wrapped corners, move those on the seam to the others' side."""
        return self.near(corners, corners.max(axis=1, keepdims=True)) if self else corners

    def opened(
        self, points: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add the images on the upper sides. Return points, cells, and each point's original."""
        originals = np.arange(len(points))
        if not self:
            return points, cells, originals
        corners, bits = points[cells], 1 << np.arange(len(self.lengths))
        sides = (self.joined(corners) != corners) @ bits
        names, rows = np.unique((cells * 8 + sides)[sides > 0], return_inverse=True)
        opened = cells.copy()
        opened[sides > 0] = len(points) + rows
        images = points[names // 8] + self.lengths * (names[:, None] & bits > 0)
        return np.concatenate([points, images]), opened, np.append(originals, names // 8)


class Vertices:
    """Passes between vertex arrays and arrays with a row for each of the mesh's coordinates."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self._mesh, self._space = mesh, vertex_space(mesh)
        self.are_copied = self._space != mesh.coordinates.function_space()

    @cached_property
    def numbers(self) -> np.ndarray:
        """The global number of each vertex, halo included."""
        numbers, owned = fd.Function(self._space), self.owned
        numbers.dat.data_wo[:] = (self._mesh.comm.scan(owned) - owned + np.arange(owned))[:, None]
        return numbers.dat.data_ro_with_halos[:, 0].astype(PETSc.IntType)

    @cached_property
    def owned(self) -> int:
        return len(fd.Function(self._space).dat.data_ro)

    @cached_property
    def halo(self) -> Halo:
        return Halo(self._mesh.comm, self.numbers, self.owned)

    def copied(self, owned_rows: np.ndarray) -> np.ndarray:
        """The owned rows of the coordinates' space."""
        if not self.are_copied:
            return owned_rows
        rows = np.empty((len(self.numbers), *owned_rows.shape[1:]))
        rows[: self.owned] = owned_rows
        return self.halo.update(rows)[self._of_rows[: len(self._mesh.coordinates.dat.data_ro)]]

    def summed(self, loads: np.ndarray) -> np.ndarray:
        """The transpose of `copied`."""
        if not self.are_copied:
            return loads
        sums = np.zeros((len(self.numbers), *loads.shape[1:]))
        np.add.at(sums, self._of_rows[: len(loads)], loads)
        return self.halo.combine(sums)[: self.owned]

    def shared_out(self, loads: np.ndarray) -> np.ndarray:
        """Loads on the copies, which sum to these on the owned vertices."""
        if not self.are_copied:
            return loads
        return self.copied(loads / self.summed(np.ones_like(self._mesh.coordinates.dat.data_ro)))

    def least(self, rows: np.ndarray) -> np.ndarray:
        """A vertex array of the least copies, from rows of coordinates with their halo."""
        if not self.are_copied:
            return rows
        least = np.full((len(self.numbers), rows.shape[1]), np.inf)
        np.minimum.at(least, self._of_rows, rows)
        return self.halo.combine(least, MPI.MIN)

    def placed(self, coordinates: np.ndarray) -> tuple[np.ndarray, Period]:
        """The vertices' points, with those on a seam at its lower side, and the period."""
        points, comm = self.least(coordinates), self._mesh.comm
        if not self.are_copied:
            return points, Period.none(points.shape[1])
        lower = np.array([smallest(comm, axis) for axis in coordinates.T])
        sizes = np.array([largest(comm, axis, -np.inf) for axis in coordinates.T]) - lower
        jumps = (coordinates - points[self._of_rows]) / sizes
        if anywhere(comm, np.abs(jumps - np.round(jumps)) > ROUNDING):
            raise InputError(
                "The cells of this mesh are joined across gaps that are not the sides of its "
                "bounding box. A periodic mesh must repeat along the axes, across flat sides."
            )
        repeats = [anywhere(comm, axis > 0.5) for axis in jumps.T]
        return points, Period(lower, sizes * repeats)

    @cached_property
    def _of_rows(self) -> np.ndarray:
        copies = self._mesh.coordinates.cell_node_map().values_with_halo
        vertices = np.empty(copies.size, dtype=int)
        vertices[copies] = self._space.cell_node_map().values_with_halo
        return vertices


def make_periodic(plex: PETSc.DMPlex, period: Period | None) -> None:
    """Tell PETSc that the cells which seem to span the box cross the seam."""
    if period:
        lengths = np.where(period.lengths > 0, period.lengths, -1.0)
        plex.setSparseLocalize(False)
        plex.setPeriodicity(np.where(lengths > 0, lengths / 2, -1.0), period.lower, lengths)
        plex.localizeCoordinates()
