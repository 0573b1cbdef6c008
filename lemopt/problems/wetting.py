"""The part of the walls that a phase covers."""

import firedrake as fd
import numpy as np
import pyadjoint

from lemopt.core.aliases import Tags
from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_sides
from lemopt.derivatives import cut_cell
from lemopt.derivatives.tape import untaped
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry import cutting
from lemopt.geometry.mixture import Mixture
from lemopt.geometry.stack import Stack, require_room
from lemopt.problems.base import Problem


class WettedArea(Problem):
    """The length or area of the mesh's boundary that one phase covers. It is exact in cut cells.

    As a term of an energy it sets a contact angle. With `Perimeter() − cos(α) * WettedArea(1)`,
    phase 1 meets the walls at the angle α, measured within it.

    Parameters
    ----------
    phase
        The number of the phase.
    boundary
        A boundary tag or a list of them. By default the whole boundary counts.

    Raises
    ------
    InputError
        When it is evaluated, if there is no such phase or tag, or the mesh has no boundary.

    Examples
    --------
    >>> mesh = fd.UnitSquareMesh(8, 8)
    >>> x, y = fd.SpatialCoordinate(mesh)
    >>> phases = lemopt.Envelope.from_shapes(mesh, [x + y - 0.3])
    >>> round(lemopt.WettedArea(1).value(phases), 3)
    0.6
    """

    is_geometric = True

    def __init__(self, phase: int, boundary: Tags | None = None) -> None:
        self.phase, self.boundary = phase, boundary

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        # A Crouzeix–Raviart function has its own mean on each facet.
        stack = stack_of(untaped(phases))
        sides = self._sides(stack)
        shares = fd.Function(fd.FunctionSpace(phases.mesh, "CR", 1, variant="point"))
        nodes = shares.cell_node_map().values[sides]
        shares.dat.data_with_halos[nodes] = self._shares(stack, *np.nonzero(sides))
        return fd.assemble(phases.fractions[0] * fd.dx) * 0.0 + fd.assemble(shares * fd.ds)

    def value(self, phases: Envelope) -> float:
        stack = stack_of(phases)
        facets = np.nonzero(self._sides(stack))
        own = _measures(stack.grid, *facets) @ self._shares(stack, *facets)
        return float(total(stack.grid.comm, own))

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        # ∫ (I − n⊗n) : Dθ over the wetted part of the walls.
        stack = stack_of(phases)
        grid, (cells, opposite) = stack.grid, np.nonzero(self._sides(stack))
        gradients, normals = grid.gradients[cells], grid.gradients[cells, opposite, :, None]
        along = gradients - gradients @ normals * np.linalg.pinv(normals)
        wetted = _measures(grid, cells, opposite) * self._shares(stack, cells, opposite)
        loads = np.zeros_like(grid.points)
        np.add.at(loads, grid.cells[cells], wetted[:, None, None] * along)
        return grid.cofunction(grid.halo.combine(loads))

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        stack = stack_of(phases)
        require_room(stack.grid, stack.count)
        slopes = np.zeros((len(stack.grid.cells), stack.count))
        if isinstance(stack, Mixture):
            cells, opposite = np.nonzero(self._sides(stack))
            np.add.at(slopes[:, self.phase], cells, _measures(stack.grid, cells, opposite))
        return slopes

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        stack = cut_cell.off_kinks(stack_of(phases))
        by_values = cut_cell.of_wetted_area(stack, self.phase, self._sides(stack))
        return stack.grid.cofunction(cut_cell.through_transport(stack, by_values))

    def on(self, mesh: fd.MeshGeometry) -> Problem:
        return self

    def _sides(self, stack: Stack) -> np.ndarray:
        if self.phase not in range(stack.count):
            raise InputError(
                f"WettedArea({self.phase}): the phases are numbered 0 to {stack.count - 1}."
            )
        if stack.grid.period.lengths.all() and not total(
            stack.grid.comm, stack.grid.on_boundary.sum()
        ):
            raise InputError(
                "There is no wall to wet, since the mesh is periodic along every axis."
            )
        return boundary_sides(stack.grid, self.boundary)

    def _shares(self, stack: Stack, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        """Of the facets opposite these corners."""
        if isinstance(stack, Mixture):
            return stack.fractions[cells, self.phase]
        corners = stack.grid.dim + 1
        values = stack.cell_values(cells)[np.arange(corners) != opposite[:, None]]
        shares = cutting.fractions(values.reshape(-1, corners - 1, stack.width), stack.tolerances)
        rows, columns = np.nonzero(shares)
        is_own = stack.cell_labels(cells[rows], columns) == self.phase
        return np.bincount(rows, shares[rows, columns] * is_own, len(cells))


def _measures(grid: Simplices, cells: np.ndarray, opposite: np.ndarray) -> np.ndarray:
    return grid.dim * grid.volumes[cells] * np.linalg.norm(grid.gradients[cells, opposite], axis=1)
