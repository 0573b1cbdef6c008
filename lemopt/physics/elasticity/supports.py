"""Where a body is held, and along which axes."""

from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np

from lemopt.core.node_sets import NodeSet
from lemopt.core.parallel import anywhere, total
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError
from lemopt.physics.boundary_parts import BoundaryPart, Parts, boundary_parts
from lemopt.physics.elasticity.kind import SUPPORT_KEYS
from lemopt.sides import AXES


class Supports:
    """`held` flags the displacements that vanish, as vertices × axes.

    `partial` flags the vertices of the supports that cover only a part of their boundary, or
    that are points or edges.
    """

    def __init__(self, grid: Simplices, supports: Parts, pins: tuple[NodeSet, ...] = ()) -> None:
        self._grid, self._parts = grid, boundary_parts(grid.mesh, supports, SUPPORT_KEYS, "support")
        if pins:
            self._parts.append(BoundaryPart((), pins, None, {}))
        self.held = np.zeros(grid.points.shape, dtype=bool)
        self.partial = np.zeros(len(grid.points), dtype=bool)
        for number, part in enumerate(self._parts, start=1):
            if not anywhere(grid.comm, vertices := part.vertices(grid, whole_facets=False)):
                raise InputError(
                    f"Support {number} holds no vertex of its boundary. It lies where its shape "
                    "is not positive: widen it, or refine the mesh."
                )
            self.held[:, self._axes(part)] |= vertices[:, None]
            self.partial |= vertices if part.level is not None else part.nodes(grid)

    def on(self, mesh: fd.MeshGeometry) -> list[dict[str, Any]]:
        return [part.on(mesh) for part in self._parts]

    def _axes(self, part: BoundaryPart) -> list[int]:
        known, given = AXES[: self._grid.dim], part.extras.get("axes")
        names = known if given is None else list(given) if np.iterable(given) else [given]
        axes: list[Any] = [known.index(name) if name in known else name for name in names]
        if not axes or not set(axes) <= set(range(len(known))):
            raise InputError(
                f"The axes of a support must be some of {', '.join(known)}, but are {given!r}."
            )
        return axes


def rigid_modes(grid: Simplices, nodes: np.ndarray) -> np.ndarray:
    """Translations, then rotations in the planes of two axes, at the places of the owned nodes."""
    points = (nodes - grid.bounds.mean(axis=0)) / grid.length
    units = np.eye(grid.dim)
    shifts = [np.broadcast_to(unit, points.shape) for unit in units]
    planes = combinations(units[grid.period.lengths == 0], 2)  # a seam rules out the others
    turns = [points @ (np.outer(a, b) - np.outer(b, a)) for a, b in planes]
    return np.array([mode.ravel() for mode in shifts + turns])


def require_no_rigid_motion(grid: Simplices, held: np.ndarray) -> None:
    modes = rigid_modes(grid, grid.points[: grid.owned])[:, held[: grid.owned].ravel()]
    resistance = total(grid.comm, modes @ modes.T)
    if sliding := [AXES[axis] for axis in range(grid.dim) if not resistance[axis, axis]]:
        raise InputError(
            f"The supports leave the body free to slide along {' and '.join(sliding)}. Add a "
            f"support with axes = {sliding}; one point will do."
        )
    sizes, motions = np.linalg.eigh(resistance)
    if sizes[0] < 1e-12 * sizes[-1]:
        raise InputError(
            f"The supports leave the body free to rotate about {_pivot(grid, motions[:, 0])}. Add "
            "a support away from it, or hold more axes."
        )


def _pivot(grid: Simplices, motion: np.ndarray) -> str:
    shift, turn = np.pad(motion[: grid.dim], (0, 3 - grid.dim)), motion[grid.dim :]
    if grid.period:
        return f"an axis along {AXES[grid.period.lengths.argmax()]}"
    axis = np.array([0, 0, turn[0]] if grid.dim == 2 else [turn[2], -turn[1], turn[0]])
    point = (np.cross(axis, shift) / (axis @ axis))[: grid.dim] + grid.bounds.mean(0) / grid.length

    def written(vector: np.ndarray, unit: float = 1.0) -> str:
        return f"({', '.join(f'{x * unit:.4g}' for x in vector.round(7) + 0.0)})"

    if grid.dim == 2:
        return f"the point {written(point, grid.length)}"
    direction = axis / axis[np.abs(axis).argmax()]
    return f"the axis through {written(point, grid.length)} along {written(direction)}"
