"""The parts of the boundary through which heat leaves. The rest is insulated."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from lemopt.core.aliases import Tags
from lemopt.core.forms import transplanted
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_facets, boundary_tags
from lemopt.envelope import as_field
from lemopt.errors import InputError, suggestion
from lemopt.physics.heat.kind import PART_KEYS
from lemopt.physics.medium import compiled_once

Cooled: TypeAlias = Tags | Mapping[str, Any] | Sequence[Tags | Mapping[str, Any]]

TRANSFER_DEGREE = {2: 40, 3: 10}  # high, because a part often ends within a facet


@dataclass(frozen=True)
class Part:
    tags: tuple[int, ...]
    level: Expr | None  # not positive where the part is
    temperature: Expr
    transfer: float | None  # None holds the boundary at the temperature


class Cooling:
    """`held` flags the vertices that are held at `temperatures`. Other parts transfer heat."""

    def __init__(self, grid: Simplices, cooled: Cooled) -> None:
        self._grid = grid
        entries: Sequence[Any] = cooled if isinstance(cooled, list | tuple) else [cooled]
        self._parts = [_part(grid.mesh, entry) for entry in entries]
        if not self._parts or not all(part.tags for part in self._parts):
            raise InputError("Heat needs a way out: name a boundary for each cooled part.")
        self.held, self.temperatures = np.zeros(len(grid.points), bool), np.zeros(len(grid.points))
        for number, part in enumerate(self._parts, start=1):
            covered = self._vertices(part)
            if not anywhere(grid.comm, covered):
                raise InputError(
                    f"Cooled part {number} holds no whole facet of its boundary. It lies where "
                    "its shape is not positive: widen it, or refine the mesh."
                )
            if part.transfer is None:
                self.held |= covered
                self.temperatures[covered] = grid.nodal(part.temperature)[covered]

    def forms(self, trial: ufl.Argument, test: ufl.Argument) -> tuple[ufl.Form, ufl.Form]:
        """∫ α T w and ∫ α T_out w, over the parts with a transfer coefficient α; or zeros."""
        loss, gain = 0, 0
        for part in self._parts:
            if part.transfer is not None:
                alpha = fd.Constant(part.transfer)
                if part.level is not None:
                    alpha *= fd.conditional(part.level <= 0, 1.0, 0.0)
                ds = fd.ds(
                    part.tags, domain=self._grid.mesh, degree=TRANSFER_DEGREE[self._grid.dim]
                )
                loss += alpha * trial * test * ds
                gain += alpha * part.temperature * test * ds
        return loss, gain

    def on(self, mesh: fd.MeshGeometry) -> list[dict[str, Any]]:
        return [
            {
                "boundary": part.tags,
                "where": None if part.level is None else transplanted(part.level, mesh),
                "temperature": transplanted(part.temperature, mesh),
                "transfer": part.transfer,
            }
            for part in self._parts
        ]

    def _vertices(self, part: Part) -> np.ndarray:
        """Flag the vertices of the facets that lie wholly in a part, end points included."""
        grid = self._grid
        facets = np.concatenate([boundary_facets(grid, tag) for tag in part.tags])
        if part.level is not None:
            levels = grid.nodal(part.level)[facets]
            facets = facets[levels.max(axis=1) <= 1e-9 * np.ptp(levels, axis=1)]
        flags = np.zeros(len(grid.points))
        flags[facets] = 1
        return grid.halo.combine(flags) > 0


def _part(mesh: fd.MeshGeometry, entry: Tags | Mapping[str, Any]) -> Part:
    keys: Mapping[str, Any] = entry if isinstance(entry, Mapping) else {"boundary": entry}
    for key in keys:
        if key not in PART_KEYS:
            raise InputError(f"A cooled part has no key {key!r}. {suggestion(str(key), PART_KEYS)}")
    where, transfer = keys.get("where"), keys.get("transfer")
    if transfer is not None and not transfer > 0:
        raise InputError(f"A transfer coefficient must be positive, but is {transfer}.")
    shapes = where if isinstance(where, list | tuple) else [] if where is None else [where]
    return Part(
        boundary_tags(mesh, keys.get("boundary")),
        reduce(fd.min_value, map(as_field, shapes)) if shapes else None,
        compiled_once(as_field(keys.get("temperature", 0))),
        transfer,
    )
