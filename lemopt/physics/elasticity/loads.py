"""The loads that act together: tractions, forces at ports, and gravity."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from lemopt.core.aliases import ByTags
from lemopt.core.fields import as_field
from lemopt.core.forms import Constant, transplanted, with_constants
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_tags
from lemopt.errors import InputError
from lemopt.physics.elasticity.ports import BOUNDARY_DEGREE, Port

Loads: TypeAlias = ByTags | Sequence[ByTags | Mapping[str, Any]]


class LoadCase:
    """From a dict or a list of them. One has `force`, or `gravity`, or maps tags to tractions."""

    def __init__(self, grid: Simplices, entries: Loads, number: int) -> None:
        self._grid, self.number = grid, number
        self.tractions: list[tuple[tuple[int, ...], Expr]] = []
        self.forces: list[Port] = []
        self.gravity = np.zeros(grid.dim)
        for entry in entries if isinstance(entries, list | tuple) else [entries]:
            if not isinstance(entry, Mapping):
                raise InputError(f"Load case {number} must be a dict or a list of dicts.")
            if "force" in entry or "point" in entry:
                self.forces.append(Port(grid, entry, "force", "load"))
            elif list(entry) == ["gravity"]:
                self._require_vector(np.shape(entry["gravity"]), "gravity")
                self.gravity = self.gravity + entry["gravity"]
            else:
                for tags, traction in entry.items():
                    field = with_constants(as_field(traction))
                    self._require_vector(field.ufl_shape, "tractions")
                    self.tractions.append((boundary_tags(grid.mesh, tags), field))
        self._gravity = Constant(self.gravity)

    def work(self, displacement: Expr, density: Expr | None = None) -> ufl.Form | int:
        """That of the weight counts only if there is a density."""
        mesh, degree = self._grid.mesh, BOUNDARY_DEGREE[self._grid.dim]
        work = sum(
            fd.inner(traction, displacement) * fd.ds(tags, domain=mesh, degree=degree)
            for tags, traction in self.tractions
        )
        for port in self.forces:
            work += port.mean(fd.inner(Constant(port.amount), displacement))
        if density is not None and self.gravity.any():
            work += density * self.fall(displacement) * fd.dx
        return work

    def fall(self, displacement: Expr) -> Expr | int:
        """g·u, the work of gravity on a unit of mass."""
        return fd.inner(self._gravity, displacement) if self.gravity.any() else 0

    def on(self, mesh: fd.MeshGeometry) -> Loads:
        entries: list[Any] = [{tags: transplanted(g, mesh)} for tags, g in self.tractions]
        return [*entries, *(port.on(mesh) for port in self.forces), {"gravity": self.gravity}]

    def _require_vector(self, shape: tuple[int, ...], what: str) -> None:
        if shape != (self._grid.dim,):
            raise InputError(
                f"The {what} of load case {self.number} must have {self._grid.dim} components."
            )
