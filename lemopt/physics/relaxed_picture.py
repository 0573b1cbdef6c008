"""The relaxed conductivity of an inverse problem, as image.npy and as a panel."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm

from lemopt.core.parallel import on_rank
from lemopt.core.raster import Raster
from lemopt.formats.atomic import replacing
from lemopt.relaxation.imaging import Image
from lemopt.results.folder import IMAGE
from lemopt.results.plots import Panel


def write_image(folder: Path, image: Image | None, background: float = 0.0) -> list[Panel]:
    """With a `background`, the image is of ratios to it, and the colours are centred on it."""
    if image is None:
        return []
    grid, logs = image.grid, image.logs
    raster = grid.shared(Raster)
    pixels = np.where(raster.inside, np.exp(raster(logs)) * (background or 1), np.nan)

    def save() -> None:
        with replacing(folder / IMAGE) as draft:
            np.save(draft, pixels)

    def draw(axes: Any) -> None:
        plane, title = pixels, "relaxed conductivity"
        if pixels.ndim == 3:
            plane, title = pixels[len(pixels) // 2], f"{title}, half way up"
        middle = background or np.sqrt(np.nanmin(pixels) * np.nanmax(pixels))
        reach = max(np.nanmax(pixels) / middle, middle / np.nanmin(pixels), 1.05)
        norm, extent = LogNorm(middle / reach, middle * reach), grid.bounds.T[:2].ravel()
        shown = axes.imshow(plane, "RdBu_r", norm, extent=extent)
        bar = axes.figure.colorbar(
            shown, cax=axes.inset_axes([0.1, -0.08, 0.8, 0.04]), location="bottom"
        )
        ticks = [middle / reach, middle, middle * reach]
        bar.set_ticks(ticks, labels=[f"{tick:.3g}" for tick in ticks])
        bar.minorticks_off()
        axes.set_title(title)
        axes.set_axis_off()

    on_rank(grid.comm, save)
    return [draw]
