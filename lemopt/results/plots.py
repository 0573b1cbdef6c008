"""Label images, and the pictures of a run."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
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
MARGIN = 0.05  # of a plot's range


@dataclass(frozen=True)
class Curves:
    axis: str  # "iteration" or "time"
    points: dict[str, list[tuple[float, float]]]  # places on it with objectives, by their label
    sharp_result: float | None = None  # the last objective with sharp interfaces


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


def curves(history: list[dict[str, Any]], sharp_steps: int, sharp_result: float | None) -> Curves:
    """One for each mesh. The last steps lower the sharp objective, so this one may rise there."""
    found = Curves("time" if "time" in history[0] else "iteration", {}, sharp_result)
    first_sharp = len(history) - sharp_steps
    for index, row in enumerate(history):
        label = "steps on the fitted mesh" if index >= first_sharp else f"{row['cells']:,} cells"
        found.points.setdefault(label, []).append((row[found.axis], row["objective"]))
    return found


def write_overview(
    path: Path,
    pictures: Mapping[str, Picture],
    history: Curves,
    names: Sequence[str],
    draw: Callable[[Any, Picture, str], None],
    panels: Sequence[Panel] = (),
) -> None:
    """Draw the first titled picture large, then the others, the panels and the objective."""
    (title, result), *others = pictures.items()
    count = len(others) + len(panels) + 1
    rows, (width, height) = min(count, 2), np.ptp(result.bounds, axis=0)[:2]
    aspect = 1 if result.projection else np.clip(width / height, 0.6, 1.8)
    widths = [5.6 * aspect**0.5, *[3.4] * ceil(count / rows)]
    size = sum(widths), (6.6 if rows > 1 else 1.2 + 5.0 / max(aspect**0.5, 1))
    figure = Figure(size, dpi=100)
    margins = {"left": 0.02, "right": 0.98, "bottom": 0.75 / size[1], "top": 1 - 0.45 / size[1]}
    figure.subplots_adjust(**margins, wspace=0.2, hspace=0.42)
    places = figure.add_gridspec(rows, len(widths), width_ratios=widths)
    free = (places[index % rows, 1 + index // rows] for index in range(count))
    draw(figure.add_subplot(places[:, 0], projection=result.projection), result, title)
    for title, picture in others:
        draw(figure.add_subplot(next(free), projection=picture.projection), picture, title)
    for panel in panels:
        panel(figure.add_subplot(next(free)))
    _draw_curves(figure.add_subplot(next(free), box_aspect=0.85), history)
    patches = [
        Patch(
            facecolor=result.colours[k % len(COLOURS)],
            edgecolor="#222",
            label=f"phase {k}" + (f": {name[:40]}" if name != str(k) else ""),
        )
        for k, name in enumerate(names if len(names) <= 24 else [])
    ]
    legend = figure.legend(handles=patches, loc="lower left", ncols=6, frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_parse_math(False)
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(draft)


def _draw_curves(axes: Any, history: Curves) -> None:
    for label, points in history.points.items():
        axes.plot(*zip(*points), marker="." if len(points) < 30 else "", label=label)
    places, objectives = np.concatenate(list(history.points.values())).T
    axes.set(title="objective", xlabel=history.axis)
    if (sharp := history.sharp_result) is not None:
        axes.plot(places.max(), sharp, "k*", label=f"sharp result: {sharp:.4g}")
        axes.set_title("objective on mixed cells")
    axes.legend(frameon=False, fontsize=8)
    if 0 < 10 * objectives.min() < objectives.max():
        axes.set_yscale("log")
    elif history.axis == "iteration" and len(objectives) > 5:
        # The first iterates may be far from their constraints, and would flatten the rest.
        later, (low, high) = objectives[2:], np.percentile(objectives[2:], [10, 90])
        reach = max(3 * (high - low), 0.01 * abs(high))
        low, high = max(later.min(), low - reach), min(later.max(), high + reach)
        if sharp is not None:
            low, high = min(low, sharp), max(high, sharp)
        if 0 < 3 * (high - low) < np.ptp(objectives):
            axes.set_ylim(low - MARGIN * (high - low), high + MARGIN * (high - low))
