"""The frames of a motion in time, and their animation."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from lemopt.core.raster import Raster
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.formats.atomic import replacing
from lemopt.rendering import COLOURS
from lemopt.results.folder import ANIMATION, frame_file

FRAMES, SECONDS = 100, 8  # of a whole run
PIXELS = 512  # along the longer side
OUTSIDE, OUTLINE = len(COLOURS), len(COLOURS) + 1  # places in the palette


def is_frame(history: Sequence[dict[str, Any]], end_time: float) -> bool:
    """Whether the last row is the first in its hundredth of the time."""
    times = np.array([row["time"] for row in history[-2:]])
    return len(times) == 1 or bool(np.ptp(np.floor(FRAMES * times / end_time + 1e-9)))


def add_frame(phases: Envelope, folder: Path, iteration: int) -> None:
    """In 3D it shows the middle slice. The folder of the time series must exist."""
    stack = stack_of(phases)
    labels = stack.label_image(stack.grid.shared(_raster))
    if stack.grid.comm.rank:
        return
    labels = labels[len(labels) // 2] if labels.ndim == 3 else labels
    sides = np.ptp(stack.grid.bounds, axis=0)[1::-1]
    pixels = np.ceil(PIXELS * sides / sides.max()).astype(int)
    labels = labels[np.ix_(*(np.arange(count) * len(labels) // count for count in pixels))]
    shades = np.where(labels < 0, OUTSIDE, labels % len(COLOURS)).astype(np.uint8)
    shades[1:][labels[1:] != labels[:-1]] = shades[:, 1:][labels[:, 1:] != labels[:, :-1]] = OUTLINE
    image = Image.fromarray(shades)
    image.putpalette([*(255 * COLOURS[:, :3]).astype(int).ravel().tolist(), *[255] * 3, *[34] * 3])
    with replacing(frame_file(folder, iteration)) as draft:
        image.save(draft, "PNG")


def write_film(folder: Path, history: Sequence[dict[str, Any]]) -> None:
    """Each frame lasts in proportion to the time until the next."""
    rows = [row for row in history if frame_file(folder, row["iteration"]).exists()]
    if not rows:
        return
    times = np.array([row["time"] for row in rows])
    durations = np.append(np.diff(times) / (times[-1] or 1) * SECONDS, 1) * 1000
    first, *others = (Image.open(frame_file(folder, row["iteration"])).copy() for row in rows)
    options = {"duration": durations.clip(20).tolist(), "loop": 0}  # browsers slow shorter ones
    with replacing(folder / ANIMATION) as draft:
        first.save(draft, save_all=True, append_images=others, **options)


def _raster(grid: Simplices) -> Raster:
    return Raster(grid, PIXELS) if grid.dim == 2 else grid.shared(Raster)
