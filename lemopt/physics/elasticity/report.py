"""How the picture shows a structure: its void as empty, its supports and its loads."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from lemopt.core.parallel import joined
from lemopt.core.simplices import Simplices
from lemopt.physics.elasticity.compliance import VOID, Compliance, forces, held
from lemopt.rendering import Picture
from lemopt.results.summary import Report

GAP = {2: 0.1, 3: 0.35}  # between marks, as a share of the domain's size
ARROW = 0.25  # the longest, likewise
SUPPORT_COLOUR, LOAD_COLOUR = "#1b5e20", "#c62828"


class StructureReport(Report):
    def __init__(self, problem: Compliance, mesh: fd.MeshGeometry, moduli: Sequence[float]) -> None:
        super().__init__(voids=[k for k, e in enumerate(moduli) if e <= VOID * max(moduli)])
        grid = Simplices.of(mesh)
        self._supports = [_marks(grid, np.outer(rows, unit)) for rows, unit in _by_axis(problem)]
        loads = [_marks(grid, case) for case in forces(problem)]
        self._places, arrows, _ = (np.vstack(part) for part in zip(*loads))
        self._arrows = arrows * ARROW * grid.length / np.linalg.norm(arrows, axis=1).max()

    def draw(self, axes: Any, picture: Picture, title: str) -> None:
        """A triangle points along each axis that is held."""
        picture.draw(axes)
        axes.set_title(title, pad=22)
        flat = self._places.shape[1] == 2
        style = {"color": SUPPORT_COLOUR, "linestyle": "", "clip_on": False, "zorder": 9}
        for axis, (places, _, normals) in enumerate(self._supports):
            for place, normal in zip(places, normals):
                carets = ((5, 4), (6, 7))[axis][int(normal[axis] > 0)] if flat else ">d^"[axis]
                axes.plot(*place[:, None], marker=carets, markersize=7 if flat else 3, **style)
        if flat:
            style = {"angles": "xy", "scale_units": "xy", "scale": 1, "clip_on": False}
            axes.quiver(*self._places.T, *self._arrows.T, color=LOAD_COLOUR, zorder=9, **style)
            axes.set(xlim=picture.bounds[:, 0], ylim=picture.bounds[:, 1])
        else:
            axes.computed_zorder, style = False, {"clip_on": False, "zorder": 9}
            axes.quiver(*self._places.T, *self._arrows.T, color=LOAD_COLOUR, **style)


def _by_axis(problem: Compliance) -> zip:
    flags = held(problem).T
    return zip(flags, np.eye(len(flags)))


def _marks(grid: Simplices, vectors: np.ndarray) -> list[np.ndarray]:
    """Gather vectors on the owned vertices into a few: their places, sums and outward normals."""
    own = slice(grid.owned)
    table = np.hstack([grid.points[own], vectors, grid.boundary_normals[own]])
    points, vectors, normals = np.split(joined(grid.comm, table[vectors.any(axis=1)]), 3, axis=1)
    weights, marks = np.linalg.norm(vectors, axis=1), []
    while weights.any():
        first = np.lexsort((*points.T, weights == 0))[0]
        reach = np.abs(points - points[first]).max(axis=1) <= GAP[grid.dim] * grid.length
        near = reach & (weights > 0)
        place = weights[near] @ points[near] / weights[near].sum()
        marks.append([place, vectors[near].sum(axis=0), normals[near].sum(axis=0)])
        weights[near] = 0
    return list(np.reshape(marks, (-1, 3, grid.dim)).transpose(1, 0, 2))
