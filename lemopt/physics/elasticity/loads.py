"""The loads that act together: tractions, forces at ports, and gravity."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from lemopt.core.aliases import ByTags
from lemopt.core.fields import as_field
from lemopt.core.forms import Assembler, Constant, transplanted, with_constants
from lemopt.core.parallel import anywhere, largest
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_tags
from lemopt.errors import InputError
from lemopt.physics.elasticity.ports import BOUNDARY_DEGREE, Port

Loads: TypeAlias = ByTags | Sequence[ByTags | Mapping[str, Any]]


class NumberedLoads(list):
    """A load case whose number is not its place in the list, as a case file may have."""

    def __init__(self, number: int, entries: Sequence[Any] = ()) -> None:
        super().__init__(entries)
        self.number = number


class LoadCase:
    """From a dict or a list of them. One has `force`, or `gravity`, or maps tags to tractions."""

    def __init__(self, grid: Simplices, entries: Loads, number: int) -> None:
        self._grid = grid
        self.number = entries.number if isinstance(entries, NumberedLoads) else number
        self.tractions: list[tuple[tuple[int, ...], Expr]] = []
        self.forces: list[Port] = []
        self._accelerations = [np.zeros(grid.dim)]
        for entry in entries if isinstance(entries, list | tuple) else [entries]:
            if not isinstance(entry, Mapping):
                raise InputError(f"Load case {self.number} must be a dict or a list of dicts.")
            if "force" in entry or "point" in entry:
                self.forces.append(Port(grid, entry, "force", "load"))
            elif list(entry) == ["gravity"]:
                self._require_vector(np.shape(entry["gravity"]), "gravity")
                self._accelerations.append(np.array(entry["gravity"], dtype=float))
            else:
                for tags, traction in entry.items():
                    field = with_constants(as_field(traction))
                    self._require_vector(field.ufl_shape, "tractions")
                    self.tractions.append((boundary_tags(grid.mesh, tags), field))
        self.gravity = _resultant(self._accelerations, np.max)
        self._gravity = Constant(self.gravity)

    def work(self, displacement: Expr, density: Expr | None = None) -> ufl.Form | int:
        """That of the weight counts only if there is a density."""
        work = sum(self._works(displacement))
        if density is not None and self.gravity.any():
            work += density * self.fall(displacement) * fd.dx
        return work

    def vector(self, test: Expr, heaviest: float) -> np.ndarray:
        """The loads but gravity, at the owned unknowns. `heaviest` is the greatest density."""
        comm, zero = self._grid.comm, fd.Function(test.function_space()).dat.data_ro.flatten()
        forms = [form for form in self._works(test) if form.arguments()]
        parts = [zero, *(Assembler(form).array().ravel() for form in forms)]
        if anywhere(comm, ~np.isfinite(parts)) or not np.isfinite(self._accelerations).all():
            raise InputError(
                f"Load case {self.number} is NaN or infinite. Look for a division by zero, or a "
                "root of a negative number."
            )
        load = _resultant(parts, partial(largest, comm))
        if anywhere(comm, load) or (self.gravity.any() and heaviest):
            return load
        if self.gravity.any():
            raise InputError(
                f"Load case {self.number} has only gravity, and every density is 0. Give a "
                "positive one."
            )
        if anywhere(comm, parts) or np.any(self._accelerations):
            raise InputError(
                f"The forces of case {self.number} cancel, since the loads of one case act "
                "together. If they act in turn, put each in a load case of its own."
            )
        raise InputError(
            f"Load case {self.number} is zero. Check that it acts on the boundary that it names."
        )

    def fall(self, displacement: Expr) -> Expr | int:
        """g·u, the work of gravity on a unit of mass."""
        return fd.inner(self._gravity, displacement) if self.gravity.any() else 0

    def on(self, mesh: fd.MeshGeometry) -> Loads:
        entries: list[Any] = [{tags: transplanted(g, mesh)} for tags, g in self.tractions]
        entries += [port.on(mesh) for port in self.forces]
        return NumberedLoads(self.number, [*entries, {"gravity": self.gravity}])

    def _works(self, displacement: Expr) -> list[ufl.Form]:
        mesh, degree = self._grid.mesh, BOUNDARY_DEGREE[self._grid.dim]
        return [
            fd.inner(traction, displacement) * fd.ds(tags, domain=mesh, degree=degree)
            for tags, traction in self.tractions
        ] + [port.mean(fd.inner(Constant(port.amount), displacement)) for port in self.forces]

    def _require_vector(self, shape: tuple[int, ...], what: str) -> None:
        if shape != (self._grid.dim,):
            raise InputError(
                f"The {what} of load case {self.number} must have {self._grid.dim} components."
            )


def _resultant(parts: list[np.ndarray], peak: Callable[[np.ndarray], float]) -> np.ndarray:
    """Their sum, which is exactly zero if they cancel but for rounding."""
    whole = np.sum(parts, axis=0)
    return np.zeros_like(whole) if peak(np.abs(whole)) < 1e-12 * peak(np.abs(parts)) else whole
