"""Parts of the boundary, given as tags or as dicts with `boundary`, `where` and more."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from lemopt.core.aliases import Tags
from lemopt.core.fields import as_field, members_of
from lemopt.core.forms import transplanted
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_facets, boundary_tags
from lemopt.errors import InputError, suggestion

Parts: TypeAlias = Tags | Mapping[str, Any] | Sequence[Tags | Mapping[str, Any]]

HOLD = 1e16  # a spring this much stiffer than the cells holds a vertex to rounding


@dataclass(frozen=True)
class BoundaryPart:
    tags: tuple[int, ...]
    level: Expr | None  # not positive where the part is
    extras: Mapping[str, Any]  # its other keys

    def vertices(self, grid: Simplices, whole_facets: bool) -> np.ndarray:
        """Flag the vertices in the part, end points included; or those of its whole facets."""
        facets = np.concatenate([boundary_facets(grid, tag) for tag in self.tags])
        inside = np.ones(facets.shape, dtype=bool)
        if self.level is not None:
            levels = grid.nodal(self.level)[facets]
            inside = levels <= 1e-9 * np.ptp(levels, axis=1, keepdims=True)
        return grid.flagged(facets[inside.all(axis=1)] if whole_facets else facets[inside])

    def on(self, mesh: fd.MeshGeometry) -> dict[str, Any]:
        keys = {"boundary": self.tags, "where": self.level, **self.extras}
        return {k: transplanted(v, mesh) if isinstance(v, Expr) else v for k, v in keys.items()}


def boundary_parts(
    mesh: fd.MeshGeometry, entries: Parts, known: Collection[str], what: str
) -> list[BoundaryPart]:
    parts = []
    for entry in entries if isinstance(entries, list | tuple) else [entries]:
        keys: dict[str, Any] = dict(entry) if isinstance(entry, Mapping) else {"boundary": entry}
        for key in keys:
            if key not in known:
                raise InputError(f"A {what} has no key {key!r}. {suggestion(str(key), known)}")
        if not (tags := boundary_tags(mesh, keys.pop("boundary", None))):
            raise InputError(f"Name a boundary for each {what}.")
        shapes = list(map(as_field, members_of(keys.pop("where", None))))
        parts.append(BoundaryPart(tags, reduce(fd.min_value, shapes) if shapes else None, keys))
    return parts
