"""Currents on the boundary, and the potentials that they drive."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from lemopt.core.aliases import Current, Field, PetscOptions
from lemopt.core.fields import as_field
from lemopt.core.forms import Assembler, transplanted
from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.core.tags import boundary_tags
from lemopt.errors import InputError
from lemopt.linear.solver import LinearSolver
from lemopt.physics.medium import Medium, compiled_once

# High, because the paper's currents change sign within a cell.
CURRENT_DEGREE = {2: 20, 3: 6}
IMBALANCE = 0.03  # of the gross current; sampled currents never balance exactly


class Currents:
    """Current densities on the boundary. Each is a field, or maps boundary tags to fields."""

    def __init__(self, grid: Simplices, currents: Sequence[Current]) -> None:
        if not len(currents):
            raise InputError("There are no currents. Give at least one.")
        self.grid = grid
        self.parts = [self._by_tags(current) for current in currents]

    def __len__(self) -> int:
        return len(self.parts)

    def form(self, index: int, test: Expr) -> ufl.Form:
        """∫ g·test over the boundary, for one current."""
        return sum(field * test * self._ds(tags) for tags, field in self.parts[index].items())

    @cached_property
    def loads(self) -> np.ndarray:
        """The load vectors, as owned rows × currents."""
        test = fd.TestFunction(fd.VectorFunctionSpace(self.grid.mesh, "CG", 1, dim=len(self)))
        form = sum(self.form(index, test[index]) for index in range(len(self)))
        loads = Assembler(form).array().reshape(-1, len(self))
        if not np.isfinite(total(self.grid.comm, loads.sum())):
            raise InputError(
                "A current is NaN or infinite on part of the boundary. Check its formula."
            )
        return loads

    def require_balance(self) -> None:
        """With no sources, as much current must leave as enters."""
        net, gross = total(
            self.grid.comm, np.array([self.loads.sum(axis=0), np.abs(self.loads).sum(axis=0)])
        )
        for index in range(len(self)):
            if gross[index] == 0:
                raise InputError(f"Current {index + 1} is zero everywhere. Remove it.")
            if abs(net[index]) >= IMBALANCE * gross[index]:
                raise InputError(
                    f"Current {index + 1} does not sum to zero over the boundary. Its net flow is "
                    f"{net[index]:.3g}, of a total of {gross[index]:.3g}. Check its signs, or "
                    "subtract its mean."
                )

    def on(self, mesh: fd.MeshGeometry) -> list:
        moved = [{tags: transplanted(g, mesh) for tags, g in part.items()} for part in self.parts]
        return [part.get(None, part) for part in moved]

    def _by_tags(self, current: Current) -> dict[tuple[int, ...] | None, Expr]:
        if not isinstance(current, Mapping):
            return {None: compiled_once(as_field(current))}
        return {
            boundary_tags(self.grid.mesh, tags): compiled_once(as_field(g))
            for tags, g in current.items()
        }

    def _ds(self, tags: tuple[int, ...] | None) -> ufl.Measure:
        return fd.ds(
            tags or "everywhere", domain=self.grid.mesh, degree=CURRENT_DEGREE[self.grid.dim]
        )


class NeumannSolver:
    """Potentials for currents on the whole boundary. What they leave unbalanced flows out evenly.

    Solutions have zero mean on the boundary.
    """

    def __init__(self, medium: Medium, currents: Currents, options: PetscOptions | None) -> None:
        self._medium, self._currents = medium, currents
        self._surface = Surface.of(medium.grid)
        self._shares = self._surface.weights / self._surface.weights.sum()
        # The potential is held at the boundary's first vertex, which is the same on any ranks.
        self._ground = self._surface.scatter(np.eye(len(self._shares), 1))[:, 0] > 0
        self._solver = LinearSolver(
            medium.grid, self._ground, symmetric=medium.symmetric, options=options
        )

    def states(self, guess: np.ndarray | None = None) -> np.ndarray:
        """Solve for all currents, in the medium as it now is."""
        loads = self._currents.loads + self._medium.source_load()
        net = total(self._medium.grid.comm, loads.sum(axis=0))
        self.outflow = -net / self._surface.weights.sum()
        self._surface.add(loads, -np.outer(self._shares, net))
        self._solver.update(self._medium.stiffness.matrix())
        return self._centred(self._solver.solve(loads, guess=self._grounded(guess)))

    def adjoints(self, boundary_loads: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        loads = self._surface.scatter(boundary_loads)
        return self._centred(self._solver.solve(loads, transpose=True, guess=self._grounded(guess)))

    def responses(self, loads: np.ndarray) -> np.ndarray:
        """The potentials of loads that sum to zero."""
        return self._solver.solve(loads)

    def _centred(self, potentials: np.ndarray) -> np.ndarray:
        potentials -= self._shares @ self._surface.gather(potentials)
        return potentials

    def _grounded(self, guess: np.ndarray | None) -> np.ndarray | None:
        if guess is None or not self._solver.iterative:
            return None
        return guess - total(self._medium.grid.comm, guess[self._ground].sum(axis=0))


def paper_currents(mesh: fd.MeshGeometry) -> list[dict[int, Field]]:
    """Give the paper's 11 boundary currents on a rectangle, or 15 of the same kind on a box.

    Parameters
    ----------
    mesh
        A rectangle or a box, with the boundary tags of Firedrake's own meshes.

    Returns
    -------
    list of dict
        For each experiment, the current density by boundary tag.
    """
    grid = Simplices.of(mesh)
    lower, upper = grid.bounds
    x = [(c - float(a)) / float(b - a) for c, a, b in zip(fd.SpatialCoordinate(mesh), lower, upper)]
    if grid.dim == 3:
        across = [{2 * axis + 1: 1.0, 2 * axis + 2: -1.0} for axis in range(3)]
        faces = [(tag, ((tag - 1) // 2 + turn) % 3) for turn in (1, 2) for tag in range(1, 7)]
        return across + [{tag: fd.sin(2 * fd.pi * x[axis])} for tag, axis in faces]
    left, right, bottom, top = 1, 2, 3, 4
    along = {left: x[1], right: x[1], top: x[0], bottom: x[0]}
    aspect = float((upper - lower)[1] / (upper - lower)[0])  # keeps each current balanced
    return [
        {left: 1.0, right: 1.0, top: -aspect, bottom: -aspect},
        {left: 1.0, top: aspect, right: -1.0, bottom: -aspect},
        {left: 1.0, bottom: aspect, right: -1.0, top: -aspect},
        *({side: fd.atan(500 * (s - 0.5))} for side, s in along.items()),
        *({side: fd.sin(4 * fd.pi * s)} for side, s in along.items()),
    ]
