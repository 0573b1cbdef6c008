"""The small places where a force, a spring or a mass acts, or where a motion is read."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from lemopt.core.forms import Assembler, Constant
from lemopt.core.node_sets import at_nearest, in_balls
from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError, suggestion
from lemopt.physics.boundary_parts import BoundaryPart, boundary_parts

PLACE_KEYS = ("point", "radius", "boundary", "where")
# High, because a load often ends within a facet.
BOUNDARY_DEGREE = {2: 40, 3: 10}
# At a true point the displacement is infinite, so that no result would converge with the mesh.
RADIUS_IN_CELLS = 2.0


class Port:
    """A ball around a `point`, or the part of a `boundary` within the shape `where`.

    A node set in place of a boundary has a ball around each of its points.

    `amount` is the entry's one other key. `vertices` flags where the port acts, and `shares` says
    how much at each owned vertex. `core` is like `vertices`, but without a default radius.
    """

    def __init__(self, grid: Simplices, entry: Mapping[str, Any], key: str, what: str) -> None:
        _require_keys(entry, key, what)
        self.grid, self._key, self._what = grid, key, what
        self.amount = _amount(entry[key], key, what, grid.dim)
        self._entry, self._part = dict(entry), None
        self._nearest: np.ndarray | None = None
        if entry.get("point") is None:
            place = {name: entry.get(name) for name in ("boundary", "where")}
            (self._part,) = boundary_parts(grid.mesh, place, PLACE_KEYS, what)
        if self._part and not self._part.node_sets:
            if entry.get("radius") is not None:
                raise _misplaced(what)
            level, degree = self._part.level, BOUNDARY_DEGREE[grid.dim]
            self._weight = 1.0 if level is None else fd.conditional(fd.lt(level, 0), 1.0, 0.0)
            self._measure = fd.ds(self._part.tags, domain=grid.mesh, degree=degree)
        else:
            bump = grid.function(self._bumps(self._part) if self._part else self._bump())
            # With this factor a cell keeps its share when a shape derivative moves the mesh.
            volumes = grid.cell_function(grid.volumes)
            self._weight = bump * volumes / abs(fd.JacobianDeterminant(grid.mesh))
            self._measure = fd.dx(domain=grid.mesh)
        shares = Assembler(self._weight * fd.TestFunction(grid.space) * self._measure).array()
        if not (size := total(grid.comm, shares.sum())) > 0:
            raise InputError(
                f"A {what} acts on no part of the mesh. Check its place, or widen it with "
                f"{'where' if self._part else 'radius'}."
            )
        self._weight = self._weight / Constant(size)
        self.vertices = grid.with_halo(shares) > 1e-6 * size
        self.shares = shares / size
        self.core = self.vertices if self._nearest is None else self._nearest

    def mean(self, integrand: Expr) -> ufl.Form:
        return self._weight * integrand * self._measure

    def on(self, mesh: fd.MeshGeometry) -> dict[str, Any]:
        return self._entry | (self._part.on(mesh) if self._part else {})

    def _bump(self) -> np.ndarray:
        grid, point = self.grid, _amount(self._entry["point"], "point", self._what, self.grid.dim)
        distances = grid.distances(point)
        if self._entry.get("radius") is None:
            nearness, _, (size,) = grid.peak(-distances, grid.vertex_sizes)
            if -nearness > size:
                raise InputError(f"A {self._what} at {point.tolist()} lies outside the mesh.")
            self._entry["radius"] = RADIUS_IN_CELLS * size
            self._nearest = distances <= -nearness + 1e-9 * size
        return np.maximum(1 - (distances / self._radius()) ** 2, 0)

    def _bumps(self, part: BoundaryPart) -> np.ndarray:
        """A bump at each point of a node set, whose integral is that point's share."""
        grid, (nodes, *others) = self.grid, part.node_sets
        if others or part.tags:
            raise InputError(
                f"A {self._what} on points or edges takes one group. Give each its own entry."
            )
        if self._entry.get("radius") is None:
            sizes = at_nearest(grid, nodes.points, grid.vertex_sizes)
            self._entry["radius"] = RADIUS_IN_CELLS * float(sizes.mean())
            self._nearest = part.nodes(grid)
        balls, near = in_balls(grid, nodes.points, self._radius())
        distances = np.linalg.norm(grid.points[near] - nodes.points[balls], axis=1)
        heights = np.maximum(1 - (distances / self._radius()) ** 2, 0)
        masses = heights * grid.vertex_volumes[near] * (near < grid.owned)
        integrals = total(grid.comm, np.bincount(balls, masses, len(nodes.points)).astype(float))
        if not integrals.all():
            raise InputError(f"A {self._what} misses the mesh at a point. Widen it with radius.")
        shares = nodes.shares() * at_nearest(grid, nodes.points, part.within(grid)) / integrals
        return np.bincount(near, heights * shares[balls], len(grid.points)).astype(float)

    def _radius(self) -> float:
        if not self._entry["radius"] > 0:
            raise InputError(f"The radius of a {self._what} must be positive.")
        return self._entry["radius"]


def _require_keys(entry: Any, key: str, what: str) -> None:
    if not isinstance(entry, Mapping):
        raise InputError(f"A {what} is a dict with {key!r} and its place, but got {entry!r}.")
    given = {name for name, value in entry.items() if value is not None}
    for name in sorted(given - {*PLACE_KEYS, key}):
        raise InputError(f"A {what} has no key {name!r}. {suggestion(name, [*PLACE_KEYS, key])}")
    if key not in given:
        raise InputError(f"A {what} needs the key {key!r}.")
    if bool(given & {"boundary", "where"}) if "point" in given else "boundary" not in given:
        raise _misplaced(what)


def _misplaced(what: str) -> InputError:
    return InputError(
        f"Place a {what} either by a point, perhaps with a radius, or by a boundary, perhaps "
        "with where."
    )


def _amount(value: Any, key: str, what: str, dim: int) -> np.ndarray:
    """A mass is one number, a stiffness one or one for each axis, and the others are vectors."""
    scalar: list[tuple[int, ...]] = [()] if key in ("mass", "stiffness") else []
    shapes = scalar if key == "mass" else [*scalar, (dim,)]
    try:
        amount = np.array(value, dtype=float)
    except (TypeError, ValueError):
        amount = np.array(np.nan)
    if amount.shape not in shapes or not np.isfinite(amount).all():
        wanted = " or ".join(f"{dim} numbers" if shape else "one number" for shape in shapes)
        raise InputError(f"The {key} of a {what} must be {wanted}, but is {value!r}.")
    if scalar and (amount < 0).any():
        raise InputError(f"The {key} of a {what} cannot be negative, but is {value!r}.")
    if key != "point" and not amount.any():
        raise InputError(f"The {key} of a {what} is zero.")
    return amount
