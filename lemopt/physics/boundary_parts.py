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
from lemopt.core.node_sets import NodeSet
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_facets, tags_and_node_sets
from lemopt.errors import InputError, suggestion

Parts: TypeAlias = Tags | Mapping[str, Any] | Sequence[Tags | Mapping[str, Any]]

HOLD = 1e16  # a spring this much stiffer than the cells holds a vertex to rounding


@dataclass(frozen=True)
class BoundaryPart:
    tags: tuple[int, ...]
    node_sets: tuple[NodeSet, ...]
    level: Expr | None  # not positive where the part is
    extras: Mapping[str, Any]  # its other keys

    def vertices(self, grid: Simplices, whole_facets: bool) -> np.ndarray:
        """Flag the vertices in the part, end points included; or those of its whole facets."""
        none = np.zeros((0, grid.dim), dtype=int)
        facets = np.vstack([none, *(boundary_facets(grid, tag) for tag in self.tags)])
        inside = np.ones(facets.shape, dtype=bool)
        if self.level is not None:
            levels = grid.nodal(self.level)[facets]
            inside = levels <= 1e-9 * np.ptp(levels, axis=1, keepdims=True)
        flags = grid.flagged(facets[inside.all(axis=1)] if whole_facets else facets[inside])
        return flags | self.nodes(grid)

    def nodes(self, grid: Simplices) -> np.ndarray:
        """Flag the vertices of its node sets."""
        flags = np.zeros(len(grid.points), dtype=bool)
        for nodes in self.node_sets:
            flags |= nodes.vertices(grid)
        return flags & self.within(grid) if self.node_sets else flags

    def within(self, grid: Simplices) -> np.ndarray:
        """Flag the vertices where the level is not positive, but for rounding."""
        if self.level is None:
            return np.ones(len(grid.points), dtype=bool)
        levels = grid.nodal(self.level)
        changes = grid.vertex_means(np.ptp(levels[grid.cells], axis=1))
        return levels <= 1e-9 * changes

    def on(self, mesh: fd.MeshGeometry) -> dict[str, Any]:
        keys = {"boundary": self.tags + self.node_sets, "where": self.level, **self.extras}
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
        tags, nodes = tags_and_node_sets(mesh, keys.pop("boundary", None))
        if not tags and not nodes:
            raise InputError(f"Name a boundary for each {what}.")
        shapes = list(map(as_field, members_of(keys.pop("where", None))))
        level = reduce(fd.min_value, shapes) if shapes else None
        parts.append(BoundaryPart(tags, nodes, level, keys))
    return parts
