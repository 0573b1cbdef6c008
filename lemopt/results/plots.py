"""Label images, and the pictures of a run."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from lemopt.core.raster import Raster
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.formats.atomic import replacing
from lemopt.rendering import COLOURS, Picture

Panel = Callable[[Any], None]  # draws on plane axes, on one rank
Curves = dict[str, list[tuple[int, float]]]  # iterations and objectives, by their label


def label_image(phases: Envelope, pixels: int | None = None) -> np.ndarray:
    """Sample the phases on a regular grid that fills the mesh's bounding box.

    Parameters
    ----------
    phases
        The phases to sample.
    pixels
        How many lie along each axis. By default there are 256 in 2D and 64 in 3D.

    Returns
    -------
    ndarray
        The phase number at each pixel's centre, and −1 outside the mesh. Row 0 is on top, and in 3D
        the first axis runs up z.
    """
    stack = stack_of(phases)
    return stack.label_image(Raster(stack.grid, pixels) if pixels else None)


def plot(
    phases: Envelope, axes: Any = None, *, void: int | Sequence[int] = (), tiles: int = 1
) -> Any:
    """Draw the phases with their sharp interfaces, by matplotlib.

    Parameters
    ----------
    phases
        The phases to draw.
    axes
        Where to draw them. A 3D mesh needs axes with projection="3d". By default a new figure is
        made.
    void
        The number of a phase to draw as empty, or a list of them.
    tiles
        How many copies of a periodic cell to draw along each periodic axis.

    Returns
    -------
    Axes
        Those that it drew on. `plot(phases).figure.savefig("phases.pdf")` saves the picture.

    Raises
    ------
    InputError
        If `void` names a phase that does not exist, or `tiles` is no positive whole number.
    """
    if not (isinstance(tiles, int | np.integer) and tiles > 0):
        raise InputError(f"tiles must be a whole number from 1 up, not {tiles!r}.")
    picture = Picture.of(stack_of(phases), void_phases(void, phases), tiles)
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure().add_subplot(projection=picture.projection)
    picture.draw(axes)
    return axes


def void_phases(void: int | Sequence[int], phases: Envelope) -> list[int]:
    numbers = np.atleast_1d(void).tolist()
    if not all(number in range(len(phases)) for number in numbers):
        raise InputError(f"void must name phases from 0 to {len(phases) - 1}, but is {void!r}.")
    return numbers


def write_animation(path: Path, frames: Iterable[np.ndarray], inside: np.ndarray) -> None:
    """From label images; in 3D, from their middle slices."""
    from PIL import Image

    def drawn(labels: np.ndarray) -> Image.Image:
        shades = np.where(inside, 1 + labels % len(COLOURS), 0).astype(np.uint8)
        image = Image.fromarray(shades[len(shades) // 2] if shades.ndim == 3 else shades)
        image.putpalette([255] * 3 + (255 * COLOURS[:, :3]).astype(int).ravel().tolist())
        return image

    images = map(drawn, frames)
    with replacing(path) as draft:
        next(images).save(draft, save_all=True, append_images=images, duration=100, loop=0)


def curves(history: list[dict[str, Any]], sharp_steps: int) -> Curves:
    """One for each mesh. The last steps lower another objective, so this one may rise there."""
    found: Curves = {}
    first_sharp = len(history) - sharp_steps
    for index, row in enumerate(history):
        label = "steps on the fitted mesh" if index >= first_sharp else f"{row['cells']:,} cells"
        found.setdefault(label, []).append((row["iteration"], row["objective"]))
    return found


def write_overview(
    path: Path,
    pictures: Mapping[str, Picture],
    history: Curves,
    names: Sequence[str],
    draw: Callable[[Any, Picture, str], None],
    panels: Sequence[Panel] = (),
) -> None:
    """Draw the titled pictures side by side, then the panels and the convergence curve."""
    count = len(pictures) + len(panels) + 1
    rows = 2 if count > 5 else 1
    columns = ceil(count / rows)
    figure = Figure((3.3 * columns, 3.7 * rows), dpi=110)
    margins = {"bottom": 0.2 / rows, "top": 1 - 0.13 / rows, "left": 0.02 + 0.05 * (rows - 1)}
    figure.subplots_adjust(**margins, right=0.98, wspace=0.28, hspace=0.35)
    for index, (title, picture) in enumerate(pictures.items(), start=1):
        axes = figure.add_subplot(rows, columns, index, projection=picture.projection)
        draw(axes, picture, title)
    for index, panel in enumerate(panels, start=len(pictures) + 1):
        panel(figure.add_subplot(rows, columns, index))
    axes = figure.add_subplot(rows, columns, count, title="objective", xlabel="iteration")
    for label, points in history.items():
        axes.plot(*zip(*points), marker="." if len(points) < 30 else "", label=label)
    objectives = [objective for points in history.values() for _, objective in points]
    axes.set_yscale("log" if 0 < 10 * min(objectives) < max(objectives) else "linear")
    axes.legend(frameon=False, fontsize=8)
    patches = [
        Patch(
            facecolor=picture.colours[k % len(COLOURS)],
            edgecolor="#222",
            label=f"phase {k}" + (f": {name[:40]}" if name != str(k) else ""),
        )
        for k, name in enumerate(names if len(names) <= 24 else [])
    ]
    legend = figure.legend(handles=patches, loc="lower left", ncols=8, frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_parse_math(False)
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(draft)
