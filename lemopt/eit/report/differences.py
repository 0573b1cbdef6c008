"""The smooth difference images of a run, as smooth.npy, as smooth.gif and as a panel."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

from lemopt.core.parallel import on_rank
from lemopt.core.raster import Raster
from lemopt.eit.fit.smooth import SmoothImager
from lemopt.formats.atomic import replacing

DATA, ANIMATION = "smooth.npy", "smooth.gif"
PIXELS = {2: 64, 3: 24}  # a side; the image has no finer detail
ZOOM = {2: 3, 3: 8}  # of the animation
COLOURS = "RdBu_r"


class Differences:
    """`frames` are readings as the instrument has prepared them, or None if it could not."""

    def __init__(self, imager: SmoothImager, frames: Sequence[np.ndarray | None]) -> None:
        self._imager, self._frames, self._grid = imager, frames, imager.lattice.grid
        self._raster = Raster(self._grid, PIXELS[self._grid.dim])

    def write(self, folder: Path) -> None:
        images = np.array([self._pixels(frame) for frame in self._frames])

        def save() -> None:
            with replacing(folder / DATA) as draft:
                np.save(draft, images)
            if len(images) > 1:
                _write_animation(folder / ANIMATION, images, ZOOM[self._grid.dim])
            else:
                (folder / ANIMATION).unlink(missing_ok=True)

        on_rank(self._grid.comm, save)

    def panel(self, frame: np.ndarray) -> Any:
        pixels = 100 * self._pixels(frame)

        def draw(axes: Any) -> None:
            plane, reach = _plane(pixels), np.nanmax(np.abs(pixels)) or 1.0
            extent = self._grid.bounds.T[:2].ravel()
            shown = axes.imshow(plane, COLOURS, vmin=-reach, vmax=reach, extent=extent)
            bar = axes.inset_axes([0.1, -0.08, 0.8, 0.04])
            axes.figure.colorbar(shown, cax=bar, location="bottom")
            axes.set_title("smooth change (%)" + ", half way up" * (pixels.ndim == 3))
            axes.set_axis_off()

        return draw

    def _pixels(self, frame: np.ndarray | None) -> np.ndarray:
        if frame is None or not np.isfinite(self._imager.change(frame)).any():
            return np.full(self._raster.inside.shape, np.nan, np.float32)
        logs = self._imager.image(self._imager.change(frame))
        pixels = self._raster(self._imager.lattice.to_vertices @ logs)
        return np.where(self._raster.inside, pixels, np.nan).astype(np.float32)


def _plane(pixels: np.ndarray) -> np.ndarray:
    return pixels[len(pixels) // 2] if pixels.ndim == 3 else pixels


def _write_animation(path: Path, images: np.ndarray, zoom: int) -> None:
    """All frames have one scale of colours, which a few spikes do not set."""
    from PIL import Image

    reach = np.nanquantile(np.abs(images[:: 1 + len(images) // 500]), 0.999) or 1.0
    colours = (255 * colormaps[COLOURS](np.linspace(0, 1, 255))[:, :3]).astype(int)
    palette = [*colours.ravel().tolist(), 255, 255, 255]

    def drawn(pixels: np.ndarray) -> Image.Image:
        shades = np.nan_to_num(127.5 + 127 * np.clip(_plane(pixels) / reach, -1, 1), nan=255)
        image = Image.fromarray(shades.astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1))
        image.putpalette(palette)
        return image

    frames = map(drawn, images)
    with replacing(path) as draft:
        next(frames).save(
            draft, save_all=True, append_images=frames, duration=100, loop=0, optimize=False
        )
