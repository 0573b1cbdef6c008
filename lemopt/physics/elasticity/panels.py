"""Pictures of the stress in a part and of its motion. A 3D part is seen along its depth."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from matplotlib.collections import PolyCollection

from lemopt.core.parallel import joined
from lemopt.envelope import Envelope, stack_of
from lemopt.physics.elasticity.body import Body
from lemopt.physics.elasticity.stress import PeakStress
from lemopt.rendering import COLOURS
from lemopt.results.plots import Panel

MOTION = 0.12  # the largest displacement that is drawn, as a share of the domain's size


def stress_panel(stresses: Sequence[PeakStress], phases: Envelope) -> Panel:
    """The colours end at the peak. In 3D the highest stress along each line of sight shows."""
    corners, values, peaks = [], [], []
    for stress in stresses:
        sharp, moved = stress.on_fitted_mesh(phases)
        stack = stack_of(sharp)
        cells = stack.grid.cells[stack.fractions[:, stress.phase] > 0.5]
        corners.append(joined(stack.grid.comm, stack.grid.placed(cells)))
        values.append(joined(stack.grid.comm, moved.at_vertices(sharp)[cells].mean(axis=1)))
        peaks.append(moved.peak(sharp))
    order = np.argsort(colours := np.concatenate(values))
    triangles, copies = _projected(np.concatenate(corners)[order])

    def draw(axes: Any) -> None:
        shown = _fill(axes, triangles, array=np.repeat(colours[order], copies), cmap="turbo")
        shown.set_clim(0, max(peaks))
        axes.figure.colorbar(shown, ax=axes, shrink=0.7)
        axes.set_title(f"von Mises stress\npeak {max(peaks):.4g}")
        caption = "discounted at loads and clamps"
        axes.text(0.5, -0.06, caption, transform=axes.transAxes, ha="center", va="top", fontsize=8)

    return draw


def deformed_panel(body: Body, phases: Envelope, displacement: fd.Function, title: str) -> Panel:
    """The solid phases, moved by a multiple of the displacement, over their outline at rest."""
    stack, grid = stack_of(phases), body.grid
    parts = stack.parts()
    solid = body.materials.is_solid[parts.phases]
    vertices = grid.cells[parts.owners[solid]]
    rest, moves = (
        joined(grid.comm, parts.corners[solid] @ values)
        for values in (grid.placed(vertices), displacement.dat.data_ro_with_halos[vertices])
    )
    scale = MOTION * grid.length / np.linalg.norm(moves, axis=2).max(initial=1e-300)

    def draw(axes: Any) -> None:
        _fill(axes, _projected(rest)[0], facecolors="#ddd")
        _fill(axes, _projected(rest + scale * moves)[0], facecolors=COLOURS[1])
        axes.set_title(title)

    return draw


def _projected(simplices: np.ndarray) -> tuple[np.ndarray, int]:
    """Triangles in the plane of x and the last axis, and how many each simplex has given."""
    if simplices.shape[2] == 2:
        return simplices, 1
    faces = simplices[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]]
    return faces.reshape(-1, 3, 3)[:, :, ::2], 4


def _fill(axes: Any, triangles: np.ndarray, **style: Any) -> PolyCollection:
    shown = PolyCollection(list(triangles), edgecolors="face", linewidths=0.2, **style)
    axes.add_collection(shown)
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()
    return shown
