"""The loads that act together: tractions, forces at ports, gravity and a change of temperature."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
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
from lemopt.physics.elasticity.materials import Materials
from lemopt.physics.elasticity.ports import BOUNDARY_DEGREE, Port

Loads: TypeAlias = ByTags | Sequence[ByTags | Mapping[str, Any]]


class NumberedLoads(list):
    """A load case whose number is not its place in the list, as a case file may have."""

    def __init__(self, number: int, entries: Sequence[Any] = ()) -> None:
        super().__init__(entries)
        self.number = number


class LoadCase:
    """From a dict or a list of them. Each has `force`, `gravity`, `temperature` or tractions."""

    def __init__(self, grid: Simplices, entries: Loads, number: int) -> None:
        self._grid = grid
        self.number = entries.number if isinstance(entries, NumberedLoads) else number
        self.tractions: list[tuple[tuple[int, ...], Expr]] = []
        self.forces: list[Port] = []
        self._accelerations = [np.zeros(grid.dim)]
        self.temperature = 0.0
        for entry in entries if isinstance(entries, list | tuple) else [entries]:
            if not isinstance(entry, Mapping):
                raise InputError(f"Load case {self.number} must be a dict or a list of dicts.")
            if "force" in entry or "point" in entry:
                self.forces.append(Port(grid, entry, "force", "load"))
            elif list(entry) == ["gravity"]:
                self._require_vector(np.shape(entry["gravity"]), "gravity")
                self._accelerations.append(np.array(entry["gravity"], dtype=float))
            elif list(entry) == ["temperature"]:
                self.temperature += self._checked_temperature(entry["temperature"])
            else:
                for tags, traction in entry.items():
                    field = with_constants(as_field(traction))
                    self._require_vector(field.ufl_shape, "tractions")
                    self.tractions.append((boundary_tags(grid.mesh, tags), field))
        self.gravity = _resultant(self._accelerations, np.max)
        self._gravity, self.warming = Constant(self.gravity), Constant(self.temperature)

    @property
    def acts_within(self) -> bool:
        """Whether it has a load that depends on the material, as a weight does."""
        return bool(self.gravity.any() or self.temperature)

    def work(self, displacement: Expr, material: Sequence[Expr]) -> ufl.Form | int:
        """`material` is a row of `Materials.table`."""
        work = sum(self._works(displacement))
        if self.acts_within:
            work += self.inner_work(material, displacement) * fd.dx
        return work

    def inner_work(self, material: Sequence[Expr], u: Expr) -> Expr | int:
        """That of the weight and of the expansion in a unit of volume: ρ g·u + β T div u."""
        weight = material[2] * fd.inner(self._gravity, u) if self.gravity.any() else 0
        return weight + (material[3] * self.warming * fd.div(u) if self.temperature else 0)

    def inner_tensor(self, material: Sequence[Expr], u: Expr) -> Expr:
        """S1 of the integral of `inner_work`."""
        tensor = self.inner_work(material, u) * fd.Identity(len(u))
        return tensor - material[3] * self.warming * fd.grad(u).T if self.temperature else tensor

    def vector(self, test: Expr, materials: Materials) -> np.ndarray:
        """The loads that do not depend on the material, at the owned unknowns."""
        comm, zero = self._grid.comm, fd.Function(test.function_space()).dat.data_ro.flatten()
        forms = [form for form in self._works(test) if form.arguments()]
        parts = [zero, *(Assembler(form).array().ravel() for form in forms)]
        if anywhere(comm, ~np.isfinite(parts)) or not np.isfinite(self._accelerations).all():
            raise InputError(
                f"Load case {self.number} is NaN or infinite. Look for a division by zero, or a "
                "root of a negative number."
            )
        load = _resultant(parts, partial(largest, comm))
        if self.temperature and not materials.table[:, 3].any():
            raise InputError(
                f"Load case {self.number} has a temperature, but no phase expands. Give one an "
                "expansion."
            )
        weighs = self.gravity.any() and materials.densities.any()
        if anywhere(comm, load) or weighs or self.temperature:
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

    def on(self, mesh: fd.MeshGeometry) -> Loads:
        entries: list[Any] = [{tags: transplanted(g, mesh)} for tags, g in self.tractions]
        entries += [port.on(mesh) for port in self.forces]
        entries += [{"gravity": self.gravity}, {"temperature": self.temperature}]
        return NumberedLoads(self.number, entries)

    def _works(self, displacement: Expr) -> list[ufl.Form]:
        mesh, degree = self._grid.mesh, BOUNDARY_DEGREE[self._grid.dim]
        return [
            fd.inner(traction, displacement) * fd.ds(tags, domain=mesh, degree=degree)
            for tags, traction in self.tractions
        ] + [port.mean(fd.inner(Constant(port.amount), displacement)) for port in self.forces]

    def _checked_temperature(self, change: Any) -> float:
        if not (isinstance(change, Real) and np.isfinite(float(change))):
            raise InputError(
                f"The temperature of load case {self.number} must be a number, not {change!r}."
            )
        return float(change)

    def _require_vector(self, shape: tuple[int, ...], what: str) -> None:
        if shape != (self._grid.dim,):
            raise InputError(
                f"The {what} of load case {self.number} must have {self._grid.dim} components."
            )


def _resultant(parts: list[np.ndarray], peak: Callable[[np.ndarray], float]) -> np.ndarray:
    """Their sum, which is exactly zero if they cancel but for rounding."""
    whole = np.sum(parts, axis=0)
    return np.zeros_like(whole) if peak(np.abs(whole)) < 1e-12 * peak(np.abs(parts)) else whole
