"""The parts of a tank's picture."""

from typing import Any

import numpy as np
from scipy.interpolate import griddata

from lemopt.core.raster import Raster
from lemopt.eit.fit.assessment import Assessment
from lemopt.eit.fit.visibility import LARGE, SMALL, Visibility
from lemopt.rendering import Picture


def draw_electrodes(axes: Any, centres: np.ndarray, picture: Picture) -> None:
    middle = picture.bounds.mean(axis=0)
    style = {"color": "#222", "markersize": 3, "clip_on": False}
    axes.plot(*centres.T, "o", scalex=False, scaley=False, **style)
    distance = 0.3 / (axes.get_position().height * axes.figure.get_figheight())  # 0.15 inches
    for number, point in enumerate(middle + (1 + distance) * (centres - middle), start=1):
        axes.text(*point, str(number), fontsize=7, ha="center", va="center")


def draw_blind_spots(seen: Visibility, picture: Picture, raster: Raster, axes: Any) -> None:
    picture.draw(axes)
    sizes = np.array([SMALL, LARGE]) * seen.radius
    axes.set_title("where an object could hide")
    legend = f"of radius {sizes[0]:.2g} (grey) or {sizes[1]:.2g} (dark)"
    if not seen.share(SMALL):
        legend = f"nowhere, for a radius above {seen.hidden.max(initial=0):.2g}"
    elif len(seen.places) > 20:
        smooth, nearest = (
            griddata(seen.places, seen.hidden, raster.centres, way) for way in ("linear", "nearest")
        )
        radii = np.ma.array(np.where(np.isnan(smooth), nearest, smooth), mask=picture.labels != 0)
        x, y = raster.centres.transpose(2, 0, 1)
        axes.contourf(x, y, radii, [*sizes, seen.radius], colors=["#888", "#111"], alpha=0.5)
    axes.text(0.5, -0.08, legend, transform=axes.transAxes, ha="center", va="top", fontsize=9)


def draw_readings(assessment: Assessment, axes: Any) -> None:
    measured, fitted = assessment.readings[:2] - assessment.readings[2] / assessment.drift
    axes.axline((0, 0), slope=1, color="#999", linewidth=0.8)
    axes.plot(fitted, measured, ".", markersize=3)
    axes.set(title="change of each reading (V)", xlabel="fitted", ylabel="measured")
    axes.ticklabel_format(scilimits=(-2, 3))
    axes.locator_params(nbins=5)
