"""Geometric functionals: the volume of a phase, and the measure of the interfaces."""

from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from scipy import sparse

from lemopt.core.sparse import Rows
from lemopt.derivatives import cut_cell
from lemopt.derivatives.cut_cell import Hessian
from lemopt.derivatives.tape import untaped
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry.mixture import Mixture
from lemopt.geometry.stack import Stack
from lemopt.problems.base import Problem


class Volume(Problem):
    """The area or volume of one phase, in the mesh's units. It is exact within cut cells.

    Parameters
    ----------
    phase
        The number of the phase.
    """

    is_geometric = True

    def __init__(self, phase: int) -> None:
        self.phase = phase

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        return fd.assemble(phases.fractions[self._number(phases)] * fd.dx)

    def value(self, phases: Envelope) -> float:
        return float(phases.volumes()[self._number(phases)])

    def tensors(self, phases: Envelope) -> Tensors:
        # S1 = χ I.
        return Tensors(
            S1=phases.fractions[self._number(phases)] * fd.Identity(stack_of(phases).grid.dim)
        )

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        return np.outer(
            stack_of(phases).grid.volumes, np.arange(len(phases)) == self._number(phases)
        )

    def on(self, mesh: fd.MeshGeometry) -> Problem:
        return self

    def _number(self, phases: Envelope) -> int:
        if self.phase not in range(len(phases)):
            raise InputError(
                f"Volume({self.phase}): the phases are numbered 0 to {len(phases) - 1}."
            )
        return self.phase


class Perimeter(Problem):
    """The length or area of the interfaces, each times its tension, without the outer boundary.

    Multilevel adds such a term where one is needed. To keep a design smooth under LBFGS, add it
    with a weight of about 0.2 × objective × cell size / the domain's volume.

    For relaxed phases it is 2 / width × Σ tension ∫ χ_k blur(χ_l). That is the perimeter where the
    phases are wider than the blur, and is larger where they mix.

    Parameters
    ----------
    tensions
        A dict such as {(0, 1): 1.4}, or a symmetric matrix. Those not given are 1.

    Raises
    ------
    InputError
        When it is evaluated, if a tension is negative or names a phase that does not exist.
    """

    is_geometric = True

    def __init__(self, tensions: Any = None) -> None:
        self._tensions = {} if tensions is None else tensions

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        # By the coarea formula, a piece's measure is a fixed weight times ∫ |∇(φ_k − φ_l)|.
        recorded = untaped(phases)
        total = fd.assemble(phases.fractions[0] * fd.dx) * 0.0  # ties the result to the tape
        for weight, gap in self._coarea_terms(recorded):
            slope = fd.sqrt(fd.dot(fd.grad(gap), fd.grad(gap)) + fd.conditional(weight > 0, 0, 1))
            total += fd.assemble(weight * slope * fd.dx(degree=0))
        return total

    def value(self, phases: Envelope) -> float:
        stack = stack_of(phases)
        if isinstance(stack, Mixture):
            own_share = np.vdot(stack.fractions, self._diffuse_slopes(stack))
            return stack.grid.comm.allreduce(own_share) / 2
        return float((self._matrix(stack.count) * stack.interface_measures).sum() / 2)

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        # ∫ tension (I − n⊗n) : Dθ over the interfaces.
        stack = stack_of(phases)
        grid, pieces = stack.grid, stack.pieces
        along, weights = _tangential(stack, self._matrix(stack.count))
        loads = np.zeros_like(grid.points)
        np.add.at(loads, grid.cells[pieces.cells], weights[:, None, None] * along)
        return grid.cofunction(grid.halo.combine(loads))

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        stack = stack_of(phases)
        if isinstance(stack, Mixture):
            return self._diffuse_slopes(stack)
        return np.zeros((len(stack.grid.cells), stack.count))

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        stack = stack_of(phases)
        by_values = cut_cell.of_interface_measure(stack, self._matrix(stack.count))
        return stack.grid.cofunction(cut_cell.through_transport(stack, by_values))

    def cut_cell_hessian(self, phases: Envelope) -> Hessian:
        # ∫ tension |∇(θ·n)|² along the interfaces.
        stack = stack_of(phases)
        along, weights = _tangential(stack, self._matrix(stack.count))
        normals = stack.pieces.normals * np.sqrt(weights)[:, None]
        slopes = [along[:, :, [axis]] * normals[:, None] for axis in range(stack.grid.dim)]
        root = sparse.vstack([cut_cell.on_velocities(stack, stack.pieces, rows) for rows in slopes])
        square = Rows(root.T @ root)
        return lambda velocity: (square @ velocity.ravel()).reshape(velocity.shape)

    def on(self, mesh: fd.MeshGeometry) -> Problem:
        return self

    def _diffuse_slopes(self, mixture: Mixture) -> np.ndarray:
        tensions = self._matrix(mixture.count) * (1 - np.eye(mixture.count))
        return mixture.contact_measures @ tensions

    def _coarea_terms(self, phases: Envelope) -> Iterator[tuple[fd.Function, fd.Function]]:
        stack = stack_of(phases)
        grid, pieces = stack.grid, stack.pieces[stack.pieces.slopes > 0]
        tensions = self._matrix(stack.count)
        for first, second in np.argwhere(np.triu(stack.interface_measures) > 0):
            part = pieces[np.all(pieces.phases == (first, second), axis=1)]
            weights = np.bincount(part.cells, part.measures / part.slopes, len(grid.cells))
            yield (
                grid.cell_function(tensions[first, second] * weights / grid.volumes),
                grid.function(stack.values[:, first] - stack.values[:, second]),
            )

    def _matrix(self, count: int) -> np.ndarray:
        if isinstance(self._tensions, Mapping):
            matrix = np.ones((count, count))
            for pair, tension in self._tensions.items():
                if len(set(pair)) != 2 or not set(pair) <= set(range(count)):
                    raise InputError(
                        f"The tension of {pair} needs two phases from 0 to {count - 1}."
                    )
                matrix[pair] = matrix[pair[::-1]] = tension
        else:
            matrix = np.array(self._tensions, dtype=float)
        if matrix.shape != (count, count) or np.any(matrix != matrix.T) or not np.all(matrix >= 0):
            raise InputError(
                f"Tensions must be a symmetric {count} × {count} matrix, none negative."
            )
        return matrix


def _tangential(stack: Stack, tensions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The hat functions' gradients along each piece, and its tension × measure."""
    pieces = stack.pieces
    gradients = stack.grid.gradients[pieces.cells]
    across = np.einsum("pvx,px->pv", gradients, pieces.normals)
    weights = tensions[tuple(pieces.phases.T)] * pieces.measures
    return gradients - across[:, :, None] * pieces.normals[:, None], weights
