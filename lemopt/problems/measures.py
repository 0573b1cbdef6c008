"""Geometric functionals: the volume of a phase, and the measure of the interfaces."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from scipy import sparse

from lemopt.core.pairs import PairValues
from lemopt.core.parallel import total
from lemopt.core.sparse import Rows
from lemopt.derivatives import cut_cell
from lemopt.derivatives.cut_cell import Hessian
from lemopt.derivatives.tape import untaped
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry.mixture import Mixture
from lemopt.geometry.stack import Stack, require_room
from lemopt.problems.base import Problem, overrides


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
        return float(stack_of(phases).volumes[self._number(phases)])

    def tensors(self, phases: Envelope) -> Tensors:
        # S1 = χ I.
        return Tensors(
            S1=phases.fractions[self._number(phases)] * fd.Identity(stack_of(phases).grid.dim)
        )

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        grid = stack_of(phases).grid
        require_room(grid, len(phases))
        return np.outer(grid.volumes, np.arange(len(phases)) == self._number(phases))

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        if overrides(self, Volume.fraction_derivative):
            return super().cut_cell_derivative(phases)
        stack = stack_of(phases)
        gains = (stack.pieces.phases == self._number(phases)) @ [1.0, -1.0]
        by_values = cut_cell.through_pieces(stack, gains)
        return stack.grid.cofunction(cut_cell.through_transport(stack, by_values))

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
        result = fd.assemble(phases.fractions[0] * fd.dx) * 0.0  # ties the result to the tape
        for weight, gap in self._coarea_terms(recorded):
            slope = fd.sqrt(fd.dot(fd.grad(gap), fd.grad(gap)) + fd.conditional(weight > 0, 0, 1))
            result += fd.assemble(weight * slope * fd.dx(degree=0))
        return result

    def value(self, phases: Envelope) -> float:
        stack = stack_of(phases)
        if isinstance(stack, Mixture):
            own_share = np.vdot(stack.fractions, self._diffuse_slopes(stack))
            return stack.grid.comm.allreduce(own_share) / 2
        own_share = self._by_pair(stack.count)(stack.pieces.phases) @ stack.pieces.measures
        return float(total(stack.grid.comm, own_share))

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        # ∫ tension (I − n⊗n) : Dθ over the interfaces.
        stack = stack_of(phases)
        grid, pieces = stack.grid, stack.pieces
        along, weights = _tangential(stack, self._by_pair(stack.count))
        loads = np.zeros_like(grid.points)
        np.add.at(loads, grid.cells[pieces.cells], weights[:, None, None] * along)
        return grid.cofunction(grid.halo.combine(loads))

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        stack = stack_of(phases)
        if isinstance(stack, Mixture):
            return self._diffuse_slopes(stack)
        require_room(stack.grid, stack.count)
        return np.zeros((len(stack.grid.cells), stack.count))

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        stack = stack_of(phases)
        by_values = cut_cell.of_interface_measure(
            cut_cell.off_kinks(stack), self._by_pair(stack.count)
        )
        return stack.grid.cofunction(cut_cell.through_transport(stack, by_values))

    def cut_cell_hessian(self, phases: Envelope) -> Hessian:
        # ∫ tension |∇(θ·n)|² along the interfaces.
        stack = stack_of(phases)
        along, weights = _tangential(stack, self._by_pair(stack.count))
        normals = stack.pieces.normals * np.sqrt(weights)[:, None]
        slopes = [along[:, :, [axis]] * normals[:, None] for axis in range(stack.grid.dim)]
        root = sparse.vstack([cut_cell.on_velocities(stack, stack.pieces, rows) for rows in slopes])
        square = Rows(root.T @ root)
        return lambda velocity: (square @ velocity.ravel()).reshape(velocity.shape)

    def on(self, mesh: fd.MeshGeometry) -> Problem:
        return self

    def _diffuse_slopes(self, mixture: Mixture) -> np.ndarray:
        pairs = np.indices((mixture.count,) * 2).T
        tensions = self._by_pair(mixture.count)(pairs) * (1 - np.eye(mixture.count))
        return mixture.contact_measures @ tensions

    def _coarea_terms(self, phases: Envelope) -> Iterator[tuple[fd.Function, fd.Function]]:
        stack = stack_of(phases)
        grid, pieces = stack.grid, stack.pieces[stack.pieces.slopes > 0]
        tensions = self._by_pair(stack.count)
        for pair in np.transpose(sparse.triu(stack.interface_measures).nonzero()):
            part = pieces[np.all(pieces.phases == pair, axis=1)]
            weights = np.bincount(part.cells, part.measures / part.slopes, len(grid.cells))
            gap = np.zeros(len(grid.points))
            for sign, phase in zip((1, -1), pair):
                gap += sign * (stack.table * (stack.labels == phase)).sum(axis=1)
            yield grid.cell_function(tensions(pair) * weights / grid.volumes), grid.function(gap)

    def _by_pair(self, count: int) -> PairValues:
        return PairValues(self._tensions, count, "tension")


def tensions_of(perimeter: Perimeter, count: int) -> PairValues:
    return perimeter._by_pair(count)


def _tangential(stack: Stack, tensions: PairValues) -> tuple[np.ndarray, np.ndarray]:
    """The hat functions' gradients along each piece, and its tension × measure."""
    pieces = stack.pieces
    gradients = stack.grid.gradients[pieces.cells]
    across = np.einsum("pvx,px->pv", gradients, pieces.normals)
    weights = tensions(pieces.phases) * pieces.measures
    return gradients - across[:, :, None] * pieces.normals[:, None], weights
