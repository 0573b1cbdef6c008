"""Pictures of phases, drawn with their sharp interfaces."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from lemopt.core.parallel import joined
from lemopt.core.surface import Surface
from lemopt.core.tags import boundary_facets
from lemopt.envelope import Envelope, stack_of
from lemopt.geometry import cutting
from lemopt.geometry.stack import Stack
from lemopt.io.atomic import replacing
from lemopt.io.images import label_images

COLOURS = to_rgba_array(
    [
        "#f1eee6",
        "#6fa8d6",
        "#d9622b",
        "#4a9b6e",
        "#8a6bb1",
        "#e3b53c",
        *colormaps["tab20"](range(20)),
    ]
)

Panel = Callable[[Any], None]  # draws on plane axes, on one rank
Curves = dict[str, list[tuple[int, float]]]  # iterations and objectives, by their label


@dataclass(frozen=True)
class Picture:
    """All that it takes to draw some phases, gathered on every rank."""

    bounds: np.ndarray
    labels: np.ndarray
    outline: np.ndarray
    interfaces: np.ndarray
    pairs: np.ndarray
    voids: Sequence[int]
    skin: tuple[np.ndarray, np.ndarray]  # in 3D beside voids: the boundary's pieces, their phases

    @staticmethod
    def of(envelopes: Sequence[Envelope], voids: Sequence[int] = ()) -> list["Picture"]:
        grid = stack_of(envelopes[0]).grid
        surface, pictures = Surface.of(grid), []
        for phases, labels in zip(envelopes, label_images(envelopes)):
            pieces = stack_of(phases).pieces
            gathered = joined(grid.comm, pieces.points), joined(grid.comm, pieces.phases)
            outline, skin = surface.points[surface.facets], _skin(stack_of(phases), voids)
            pictures.append(Picture(grid.bounds, labels, outline, *gathered, voids, skin))
        return pictures

    @property
    def colours(self) -> np.ndarray:
        """Beside a void, which is white, no material has the pale colour of a background."""
        if not self.voids:
            return COLOURS
        solid = np.cumsum(~np.isin(np.arange(len(COLOURS)), self.voids))
        return np.where(np.diff(solid, prepend=0)[:, None], COLOURS[solid % len(COLOURS)], 1.0)

    def draw(self, axes: Any) -> None:
        (self._draw_plane if self.labels.ndim == 2 else self._draw_space)(axes)

    def _draw_plane(self, axes: Any) -> None:
        shades = np.ma.masked_less(np.where(self.labels < 0, -1, self.labels % len(COLOURS)), 0)
        axes.imshow(
            shades,
            ListedColormap(self.colours),
            vmin=-0.5,
            vmax=len(COLOURS) - 0.5,
            extent=self.bounds.T.ravel(),
            interpolation="nearest",
        )
        rim = (0.6, "#999") if self.voids else (1.0, "#222")
        for lines, width, colour in ((self.interfaces, 1.4, "#222"), (self.outline, *rim)):
            axes.add_collection(
                LineCollection(
                    list(lines), colors=colour, linewidths=width, capstyle="round", clip_on=False
                )
            )
        axes.set_axis_off()

    def _draw_space(self, axes: Any) -> None:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        corners = np.array(list(product(*self.bounds.T)))
        for first, second in product(corners, corners):
            if np.count_nonzero(first != second) == 1 and tuple(first) < tuple(second):
                axes.plot(*np.transpose([first, second]), color="#999", linewidth=0.6)
        triangles, colours = self._structure() if self.voids else self._inclusions()
        if len(triangles):
            normals = np.cross(*(triangles[:, 1:] - triangles[:, :1]).transpose(1, 0, 2))
            light = np.abs(normals @ [0.4, -0.5, 0.77]) / (np.linalg.norm(normals, axis=1) + 1e-300)
            colours[:, :3] *= 0.55 + 0.45 * light[:, None]
            axes.add_collection3d(
                Poly3DCollection(triangles, facecolors=colours, linewidths=0, antialiased=False)
            )
        axes.set(**dict(zip(("xlim", "ylim", "zlim"), self.bounds.T)))
        axes.set_box_aspect(self.bounds[1] - self.bounds[0], zoom=1.15)
        axes.view_init(16, -62)
        for artist in (*axes.lines, *axes.collections):  # a long box is wider than its axes
            artist.set_clip_on(False)
        axes.set_axis_off()

    def _inclusions(self) -> tuple[np.ndarray, np.ndarray]:
        colours = COLOURS[self.pairs[:, 1] % len(COLOURS)]
        colours[:, 3] = np.where(self.pairs[:, 1] == self.pairs.max(initial=0), 1, 0.55)
        return self.interfaces, colours

    def _structure(self) -> tuple[np.ndarray, np.ndarray]:
        empty = np.isin(self.pairs, self.voids)
        exposed = empty[:, 0] != empty[:, 1]
        phases = np.append(self.pairs[exposed][~empty[exposed]], self.skin[1])
        triangles = np.concatenate([self.interfaces[exposed], self.skin[0]])
        return triangles, self.colours[phases % len(COLOURS)]


def _skin(stack: Stack, voids: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    grid = stack.grid
    if grid.dim == 2 or not voids:
        return np.zeros((0, 3, 3)), np.zeros(0, dtype=int)
    facets = boundary_facets(grid)
    parts = cutting.parts(stack.values[facets], stack.tolerances)
    solid = ~np.isin(parts.phases, voids)
    triangles = parts.corners[solid] @ grid.points[facets[parts.owners[solid]]]
    return joined(grid.comm, triangles), joined(grid.comm, parts.phases[solid])


def plot(phases: Envelope, axes: Any = None) -> Any:
    """Draw the phases on matplotlib axes, which must be 3D ones for a 3D mesh, and return these."""
    (picture,) = Picture.of([phases])
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.figure().add_subplot(projection="3d" if picture.labels.ndim == 3 else None)
    picture.draw(axes)
    return axes


def png_of(phases: Envelope) -> bytes:
    figure, image = Figure((3.6, 3.6), dpi=100), BytesIO()
    plot(phases, figure.add_subplot(projection="3d" if stack_of(phases).grid.dim == 3 else None))
    figure.savefig(image, format="png", bbox_inches="tight")
    return image.getvalue()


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
    for left, row in zip(range(len(history), 0, -1), history):
        label = "steps on the fitted mesh" if left <= sharp_steps else f"{row['cells']:,} cells"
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
    rows = 1 + (count > 5)
    columns = -(-count // rows)
    figure = Figure((3.3 * columns, 3.7 * rows), dpi=110)
    margins = {"bottom": 0.2 / rows, "top": 1 - 0.13 / rows, "left": 0.02 + 0.05 * (rows - 1)}
    figure.subplots_adjust(**margins, right=0.98, wspace=0.28, hspace=0.35)
    for index, (title, picture) in enumerate(pictures.items(), start=1):
        axes = figure.add_subplot(
            rows, columns, index, projection="3d" if picture.labels.ndim == 3 else None
        )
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
        for k, name in enumerate(names[:24])
    ]
    legend = figure.legend(handles=patches, loc="lower left", ncols=8, frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_parse_math(False)
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(draft)
