"""What the outputs say about a structure, and how its picture shows supports and loads."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lemopt.core.parallel import joined, total
from lemopt.core.raster import Raster
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope
from lemopt.physics.elasticity.body import Body
from lemopt.physics.elasticity.panels import deformed_panel, stress_panel
from lemopt.physics.elasticity.stress import PeakStress
from lemopt.physics.elasticity.vibration import LowestFrequency
from lemopt.problems.base import Problem
from lemopt.rendering import Picture
from lemopt.results.plots import Panel
from lemopt.results.summary import Report

GAP = {2: 0.1, 3: 0.35}  # between marks, as a share of the domain's size
ARROW = 0.25  # the longest, likewise
SUPPORT_COLOUR, LOAD_COLOUR = "#1b5e20", "#c62828"


class StructureReport(Report):
    """`responses` are named as the objectives of a case are, and `stresses` go by phase."""

    def __init__(
        self, body: Body, responses: Mapping[str, Problem], stresses: Mapping[int, Problem]
    ) -> None:
        super().__init__(voids=np.flatnonzero(~body.materials.is_solid).tolist())
        grid, self._body, self._responses = body.grid, body, responses
        self._stresses = [each for each in stresses.values() if isinstance(each, PeakStress)]
        frequency = responses.get("frequency")
        self._frequency = frequency if isinstance(frequency, LowestFrequency) else None
        self.prints_objective = "mass" not in responses
        held = body.held[: grid.owned].T
        self._supports = [_marks(grid, np.outer(*pair)) for pair in zip(held, np.eye(grid.dim))]
        loads = [_marks(grid, case) for case in [np.zeros(held.T.shape), *body.forces]]
        self._places, arrows, _ = (np.vstack(part) for part in zip(*loads))
        longest = np.linalg.norm(arrows, axis=1).max(initial=1e-300)
        self._arrows = arrows * ARROW * grid.length / longest
        self._masses = [_middle(grid, port.vertices) for port in body.masses]

    def findings(self, phases: Envelope) -> dict[str, Any]:
        """With sharp interfaces."""
        found: dict[str, Any] = {"mass": float(phases.volumes() @ self._body.materials.densities)}
        if self._frequency:
            found["frequencies"] = self._frequency.sharp_frequencies(phases).tolist()
        if "displacement" in self._responses:
            found["displacement"] = self._responses["displacement"].sharp_value(phases)
        if self._stresses:
            peaks = {each.phase: each.sharp_value(phases) for each in self._stresses}
            found["peak_stresses"] = [peaks.get(phase) for phase in range(len(phases))]
        return found

    def sentences(self, summary: dict[str, Any]) -> list[str]:
        lines = [f"Mass: {summary['mass']:.6g}"] if "mass" in self._responses else []
        for name, peak in zip(summary["names"], summary.get("peak_stresses", [])):
            lines += [] if peak is None else [f"Peak von Mises stress in {name}: {peak:.5g}"]
        if "frequencies" in summary:
            listed = ", ".join(f"{frequency:.5g}" for frequency in summary["frequencies"])
            lines.append(f"Lowest frequencies: {listed}")
        if "displacement" in summary:
            lines.append(f"Displacement of the port: {summary['displacement']:.5g}")
        return lines

    def write(self, folder: Path, phases: Envelope, raster: Raster) -> list[Panel]:
        panels = [stress_panel(self._stresses, phases)] if self._stresses else []
        if self._frequency:
            title = f"lowest mode, {self._frequency.sharp_value(phases):.4g}"
            mode = self._frequency.result_fields(phases)["mode_1"]
            panels.append(deformed_panel(self._body, phases, mode, title))
        if "displacement" in self._responses:
            self._body.solve(phases)
            panels.append(deformed_panel(self._body, phases, self._body.states[0], "motion"))
        return panels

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
        for place in self._masses:
            axes.plot(*place[:, None], "o", color=LOAD_COLOUR, clip_on=False, zorder=9)
        if not len(self._arrows):
            return
        if flat:
            style = {"angles": "xy", "scale_units": "xy", "scale": 1, "clip_on": False}
            axes.quiver(*self._places.T, *self._arrows.T, color=LOAD_COLOUR, zorder=9, **style)
            axes.set(xlim=picture.bounds[:, 0], ylim=picture.bounds[:, 1])
        else:
            axes.computed_zorder, style = False, {"clip_on": False, "zorder": 9}
            axes.quiver(*self._places.T, *self._arrows.T, color=LOAD_COLOUR, **style)


def _middle(grid: Simplices, flags: np.ndarray) -> np.ndarray:
    points = grid.points[: grid.owned][flags[: grid.owned]]
    return total(grid.comm, points.sum(axis=0)) / total(grid.comm, len(points))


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
