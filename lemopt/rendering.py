"""Drawing a stack's phases with their sharp interfaces, in 2D and 3D."""

from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from itertools import combinations, product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_rgba_array
from matplotlib.figure import Figure

from lemopt.core.meshes import outer_facets
from lemopt.core.orientation import normals
from lemopt.core.parallel import joined
from lemopt.core.tags import boundary_facets
from lemopt.geometry import cutting
from lemopt.geometry.stack import Stack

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
CLUSTER = 50  # phases that a picture in 3D shows at most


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
    repeats: np.ndarray  # the copies of the mesh along each axis

    @staticmethod
    def of(stack: Stack, voids: Sequence[int] = (), tiles: int = 1) -> "Picture":
        grid, pieces, (lower, upper) = stack.grid, stack.pieces, stack.grid.bounds
        repeats = np.where(grid.period.lengths > 0, tiles, 1)
        shifts = np.array(list(np.ndindex(*repeats))) * grid.period.lengths

        def tiled(simplices: np.ndarray) -> np.ndarray:
            return np.concatenate([joined(grid.comm, simplices + shift) for shift in shifts])

        skin = _skin(stack, voids)
        return Picture(
            np.array([lower, upper + shifts[-1]]),
            stack.label_image(),
            tiled(grid.placed(boundary_facets(grid))),
            tiled(pieces.points),
            np.tile(joined(grid.comm, pieces.phases), (len(shifts), 1)),
            voids,
            (tiled(skin[0]), np.tile(joined(grid.comm, skin[1]), len(shifts))),
            repeats,
        )

    @property
    def colours(self) -> np.ndarray:
        """Beside a void, which is white, no material has the pale colour of a background."""
        if not self.voids:
            return COLOURS
        solid = ~np.isin(np.arange(len(COLOURS)), self.voids)
        return np.where(solid[:, None], COLOURS[np.cumsum(solid) % len(COLOURS)], 1.0)

    @property
    def projection(self) -> str | None:
        """What matplotlib calls the axes that `draw` needs."""
        return "3d" if self.labels.ndim == 3 else None

    def draw(self, axes: Any) -> None:
        (self._draw_plane if self.labels.ndim == 2 else self._draw_space)(axes)

    def _draw_plane(self, axes: Any) -> None:
        labels = np.tile(self.labels, self.repeats[::-1])
        shades = np.ma.masked_less(np.where(labels < 0, -1, labels % len(COLOURS)), 0)
        axes.imshow(
            shades,
            ListedColormap(self.colours),
            vmin=-0.5,
            vmax=len(COLOURS) - 0.5,
            extent=self.bounds.T.ravel(),
            interpolation="nearest",
        )
        rim = (0.6, "#999") if self.voids else (1.0, "#222")
        pen = 1.4 * min(1, 6 / np.sqrt(1 + labels.max()) / self.repeats.max() ** 0.5)
        for lines, width, colour in ((self.interfaces, pen, "#222"), (self.outline, *rim)):
            axes.add_collection(
                LineCollection(
                    list(lines), colors=colour, linewidths=width, capstyle="round", clip_on=False
                )
            )
        axes.set_axis_off()

    def _draw_space(self, axes: Any) -> None:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection

        corners = np.array(list(product(*self.bounds.T)))
        for first, second in combinations(corners, 2):
            if np.count_nonzero(first != second) == 1:  # an edge of the bounding box
                axes.plot(*np.transpose([first, second]), color="#999", linewidth=0.6)
        triangles, colours = self._structure() if self.voids else self._inclusions()
        if len(triangles):
            facing = normals(triangles)
            light = np.abs(facing @ [0.4, -0.5, 0.77]) / (np.linalg.norm(facing, axis=1) + 1e-300)
            colours[:, :3] *= 0.55 + 0.45 * np.minimum(light, 1)[:, None]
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
        """Of very many phases, only those around the middle. More would hide each other."""
        pairs, triangles = self.pairs, self.interfaces
        if len(np.unique(pairs)) > CLUSTER:
            distances = np.linalg.norm(triangles[:, 0] - self.bounds.mean(axis=0), axis=1)
            ranked, places = np.unique(pairs[np.argsort(distances)], return_index=True)
            is_shown = np.isin(pairs, ranked[np.argsort(places)[:CLUSTER]])
            rows = np.flatnonzero(is_shown.any(axis=1))
            inner = pairs[rows, is_shown[rows].argmax(axis=1)]
            return triangles[rows], COLOURS[inner % len(COLOURS)]
        colours = COLOURS[pairs[:, 1] % len(COLOURS)]
        colours[:, 3] = np.where(pairs[:, 1] == pairs.max(initial=0), 1, 0.55)
        return triangles, colours

    def _structure(self) -> tuple[np.ndarray, np.ndarray]:
        empty = np.isin(self.pairs, self.voids)
        exposed = empty[:, 0] != empty[:, 1]
        phases = np.append(self.pairs[exposed][~empty[exposed]], self.skin[1])
        triangles = np.concatenate([self.interfaces[exposed], self.skin[0]])
        return triangles, self.colours[phases % len(COLOURS)]


def _skin(stack: Stack, voids: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    grid = stack.grid
    if grid.dim == 2 or not voids:
        return np.zeros((0, grid.dim, grid.dim)), np.zeros(0, dtype=int)
    points, cells, vertices = grid.opened
    facets = boundary_facets(grid)
    if grid.period:  # the seams are cut open, and show the solid too
        facets = outer_facets(cells)[0]
        is_on_box = np.isclose(points[facets][:, :, None], grid.bounds, 0, 1e-6 * grid.spacing)
        facets = facets[is_on_box.all(axis=1).any(axis=(1, 2))]
    parts = cutting.parts(stack.values[vertices[facets]], stack.unshared.tolerances)
    solid = ~np.isin(parts.phases, voids)
    return parts.corners[solid] @ points[facets[parts.owners[solid]]], parts.phases[solid]


def png_of(stack: Stack) -> bytes:
    figure, image = Figure((3.6, 3.6), dpi=100), BytesIO()
    picture = Picture.of(stack)
    picture.draw(figure.add_subplot(projection=picture.projection))
    figure.savefig(image, format="png", bbox_inches="tight")
    return image.getvalue()
