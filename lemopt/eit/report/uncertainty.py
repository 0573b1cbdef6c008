"""Pictures of the objects with two standard errors of their places and sizes."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import Rectangle

from lemopt.core.parallel import joined
from lemopt.eit.fit.errors import Errors
from lemopt.eit.fit.linearization import listed_regions
from lemopt.eit.fit.objects import Region
from lemopt.envelope import Envelope, stack_of
from lemopt.rendering import Picture
from lemopt.results.plots import Panel

LEGEND = "band: of the size; cross: of the centre"
DOUBT = "\n?: barely supported"


class Shown(NamedTuple):
    region: Region
    errors: Errors
    outline: np.ndarray  # its segments or triangles

    def scaled(self, errors: float) -> np.ndarray:
        """The outline if the size were so many errors larger."""
        centre = self.region.centre
        factor = max(1 + errors * self.errors.size / self.region.size, 0) ** (1 / len(centre))
        return centre + factor * (self.outline - centre)


def error_panels(phases: Envelope, errors: Sequence[Errors]) -> list[Panel]:
    """One in 2D, and in 3D a view from above and one from the side."""
    stack, picture, shown = stack_of(phases), Picture.of(stack_of(phases)), []
    for region, own in zip(listed_regions(phases), errors):
        outline = joined(stack.grid.comm, stack.pieces.points[region.borders(stack)])
        shown.append(Shown(region, own, outline))
    if not shown:
        return []
    if stack.grid.dim == 2:
        return [partial(_draw_plane, shown, picture)]
    return [partial(_draw_view, shown, picture, view) for view in ([0, 1], [0, 2])]


def _draw_plane(shown: list[Shown], picture: Picture, axes: Any) -> None:
    axes.add_collection(LineCollection(list(picture.outline), colors="#222", linewidths=1))
    for each in shown:
        band = np.concatenate([each.scaled(-2), each.scaled(2)[:, ::-1]], axis=1)
        _fill(axes, band, picture, each, 0.45)
    for each in shown:
        axes.add_collection(LineCollection(list(each.outline), colors="#222", linewidths=0.8))
    _finish(axes, shown, picture, [0, 1], "two standard errors")


def _draw_view(shown: list[Shown], picture: Picture, view: list[int], axes: Any) -> None:
    lower, upper = picture.bounds[:, view]
    axes.add_patch(Rectangle(lower, *(upper - lower), fill=False, color="#999", linewidth=0.6))
    for errors, strength in ((2, 0.25), (0, 0.6), (-2, 1.0)):
        for each in shown:
            _fill(axes, each.scaled(errors)[..., view], picture, each, strength)
    side = "above" if view[1] == 1 else "the side"
    _finish(axes, shown, picture, view, f"two errors, from {side}")


def _fill(axes: Any, polygons: np.ndarray, picture: Picture, each: Shown, strength: float) -> None:
    """The polygons overlap, so their colour is mixed with white, not made transparent."""
    colour = 1 - strength * (1 - picture.colours[each.region.phase % len(picture.colours), :3])
    axes.add_collection(PolyCollection(list(polygons), color=[colour], linewidths=0.3))


def _finish(axes: Any, shown: list[Shown], picture: Picture, view: list[int], title: str) -> None:
    for region, errors, _ in shown:
        centre, (across, up) = region.centre[view], 2 * np.array(errors.centre)[view]
        axes.errorbar(*centre, up, across, color="#222", linewidth=0.8, capsize=1.5, zorder=3)
        if errors.doubtful:
            axes.annotate(
                "?", centre, (6, 6), textcoords="offset points", fontsize=13, color="#c00"
            )
    lower, upper = picture.bounds[:, view]
    margin = 0.01 * (upper - lower)
    xlim, ylim = np.transpose([lower - margin, upper + margin])
    axes.set(xlim=xlim, ylim=ylim, aspect="equal", title=title)
    axes.set_axis_off()
    legend = LEGEND + DOUBT * any(each.errors.doubtful for each in shown)
    axes.text(0.5, -0.08, legend, transform=axes.transAxes, ha="center", va="top", fontsize=9)
