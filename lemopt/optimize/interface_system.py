"""The implicit step of the interfaces, whose unknowns are the values that define them."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from lemopt.core.parallel import Halo, total
from lemopt.geometry.network import Network
from lemopt.geometry.stack import Stack
from lemopt.linear.solver import LinearSolver

# The weight of the changes' gradients within the cut cells. It settles what moves no interface.
STABILITY = 0.1
FLATTEST = 1e-2  # of the mean slope; functions that tie on a whole cell have none
PRESSURE_STEPS, PRESSURE_TOLERANCE = 40, 1e-2


class InterfaceSystem:
    """∫ tension |∇u|² + friction u² over the interfaces, for their normal displacement u.

    A change δ of the stack gives u = δ(φ_l − φ_k) / |∇(φ_l − φ_k)|. Tensions and frictions are
    given for the stack's pieces. Vectors hold this rank's own unknowns.
    """

    def __init__(self, stack: Stack, tensions: np.ndarray, frictions: np.ndarray) -> None:
        grid, pieces = stack.grid, stack.pieces
        self._stack, self._tensions, self._frictions = stack, tensions, frictions
        mean = total(grid.comm, pieces.measures @ pieces.slopes) / stack.interface_measure
        self._slopes = np.maximum(pieces.slopes, FLATTEST * mean)
        places = grid.cells[pieces.cells][:, None] * stack.width + pieces.columns[:, :, None]
        present = np.zeros(stack.table.shape)
        present.put(places, 1)
        self._places = np.flatnonzero(grid.halo.combine(present))
        self._owned = int(np.searchsorted(self._places, grid.owned * stack.width))
        present.put(self._places, np.arange(len(self._places)))
        self._rows = present.take(places).astype(np.int32)  # (pieces, 2 sides, corners)
        present += grid.comm.scan(self._owned) - self._owned
        self._numbers = grid.halo.update(present).take(self._places).astype(PETSc.IntType)
        self._halo = Halo(grid.comm, self._numbers, self._owned)
        self._flows = self._volume_changes()
        self._matrix = self._assembled()
        nodes = grid.points[self._places[: self._owned] // stack.width]
        self._solver = LinearSolver(grid, nodes=nodes, lasting=True, regular=True)
        self._solver.update(self._matrix)

    def __enter__(self) -> InterfaceSystem:
        return self

    def __exit__(self, *details: Any) -> None:
        self._solver.release()
        self._matrix.destroy()
        self._halo.release()

    def restricted(self, table: np.ndarray) -> np.ndarray:
        """Loads that sum to zero at each vertex, since nothing resists a change of all alike."""
        places = self._places[: self._owned]
        loads, vertices = table.take(places), places // self._stack.width
        return loads - np.bincount(vertices, loads)[vertices] / np.bincount(vertices)[vertices]

    def network(self, held: np.ndarray, size: float) -> Network:
        """How pressures would move volume if each interface, of about this size, bulged alone."""
        stiffness = self._frictions + self._tensions / size**2
        return Network(self._stack, self._stack.pieces.measures / stiffness, held)

    def solve(
        self, loads: np.ndarray, growth: np.ndarray, network: Network, guess: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change under these loads, and the pressures at which the held phases grow so much.

        Conjugate gradients find the pressures, in a number of solves that has a fixed limit.
        """
        pressures = guess * network.held
        change = self._solved(loads + self._pushes(pressures))
        lacking = (growth - self.growth(change)) * network.held
        direction = network.potentials(lacking)
        first = square = lacking @ direction
        for _ in range(PRESSURE_STEPS):
            if square <= PRESSURE_TOLERANCE**2 * first:
                break
            response = self._solved(self._pushes(direction))
            grown = self.growth(response) * network.held
            share = square / (direction @ grown)
            pressures, change = pressures + share * direction, change + share * response
            lacking -= share * grown
            correction = network.potentials(lacking)
            before, square = square, lacking @ correction
            direction = correction + square / before * direction
        return change, pressures

    def growth(self, change: np.ndarray) -> np.ndarray:
        """Of each phase's volume, to first order."""
        return total(self._stack.grid.comm, self._flows @ self._with_halo(change))

    def displacements(self, change: np.ndarray) -> np.ndarray:
        """Of each piece's corners, along its normal."""
        first, second = self._with_halo(change)[self._rows.swapaxes(0, 1)]
        rises = np.einsum("pv,pcv->pc", second - first, self._stack.pieces.corners)
        return rises / self._slopes[:, None]

    def extended(self, change: np.ndarray, layers: int) -> np.ndarray:
        """A change of the whole table: each column's is carried outward, and the lowest stays."""
        stack, table = self._stack, np.zeros((len(self._stack.table), 2, self._stack.width))
        vertices, columns = np.divmod(self._places, stack.width)
        table[vertices, 0, columns], table[vertices, 1, columns] = self._with_halo(change), 1
        changes, known = table[:, 0], table[:, 1]
        for _ in range(layers):
            sums = stack.grid.neighbour_sums(table)
            new = np.nonzero((sums[:, 1] > 0) & (known == 0))
            changes[new], known[new] = sums[:, 0][new] / sums[:, 1][new], 1
        lowest = np.arange(len(table)), stack.lowest_columns
        return (changes - changes[lowest][:, None]) * known * known[lowest][:, None]

    def _solved(self, loads: np.ndarray) -> np.ndarray:
        return self._solver.solve(loads[:, None], tolerance=1e-6)[:, 0]

    def _pushes(self, pressures: np.ndarray) -> np.ndarray:
        return self._halo.combine(pressures @ self._flows)[: self._owned]

    def _with_halo(self, change: np.ndarray) -> np.ndarray:
        return self._halo.update(np.append(change, np.empty(len(self._places) - self._owned)))

    def _volume_changes(self) -> sparse.csr_array:
        """This rank's share of the matrix from a change to the phases' growth."""
        pieces, signs = self._stack.pieces, np.array([[-1, 1], [1, -1]])
        weights = pieces.corners.mean(axis=1) * (pieces.measures / self._slopes)[:, None]
        entries, phases, rows = np.broadcast_arrays(
            signs[:, :, None] * weights[:, None, None],
            pieces.phases[:, :, None, None],
            self._rows[:, None],
        )
        shape = self._stack.count, len(self._places)
        return sparse.csr_array((entries.ravel(), (phases.ravel(), rows.ravel())), shape)

    def _assembled(self) -> PETSc.Mat:
        grid, pieces = self._stack.grid, self._stack.pieces
        gradients, volumes = grid.gradients[pieces.cells], grid.volumes[pieces.cells]
        whole = gradients @ gradients.transpose(0, 2, 1)
        across = np.einsum("pvx,px->pv", gradients, pieces.normals)
        quadrature = (1 + np.eye(grid.dim)) / (grid.dim * (grid.dim + 1))
        mass = pieces.corners.transpose(0, 2, 1) @ (quadrature @ pieces.corners)
        coupled = _times(self._tensions, whole - across[:, :, None] * across[:, None])
        coupled = _times(pieces.measures / self._slopes**2, coupled + _times(self._frictions, mass))
        # Each cut cell gets the same, however many pieces it has and however small they are.
        sizes = grid.vertex_sizes[grid.cells[pieces.cells, 0]]
        weights = STABILITY * (self._tensions + self._frictions * sizes**2) * volumes / sizes
        weights /= np.bincount(pieces.cells)[pieces.cells]
        alone = _times(weights, whole + _times(1e-6 / sizes**2, np.eye(grid.dim + 1)[None]))
        entries = np.concatenate([coupled + alone] * 2 + [-coupled] * 2)
        rows, columns = (self._rows.swapaxes(0, 1)[sides] for sides in ([0, 1, 0, 1], [0, 1, 1, 0]))
        rows, columns = np.broadcast_arrays(rows[..., None], columns[..., None, :])
        shape = (len(self._places),) * 2
        own = sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape).tocoo()
        matrix = PETSc.Mat().create(grid.comm)
        matrix.setSizes([(self._owned, None)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(self._numbers[own.row], self._numbers[own.col])
        matrix.setValuesCOO(own.data, PETSc.InsertMode.INSERT_VALUES)
        return matrix


def _times(factors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return factors[:, None, None] * matrices
