"""Meshing a plane tank of any outline, with electrodes anywhere on it."""

import numpy as np
from matplotlib.path import Path
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.spatial import Delaunay

from lemopt.core.meshes import MeshArrays, outer_facets
from lemopt.core.neighbours import Neighbours
from lemopt.core.simplices import barycentric_gradients
from lemopt.errors import InputError

SAMPLES = 4000  # points along the outline, for distances to it; enough to lie closer than the rim's
CORNER = np.radians(20)  # a sharper turn gets a vertex; with less, curves would get uneven edges
GROWTH = 0.35  # of the cells' size with the distance from the rim; more gives fewer, worse cells
SMOOTHING_SWEEPS = 2  # each makes the triangles more even, and costs a triangulation
OFF_OUTLINE = 0.1  # of the tank's size: an electrode farther from it is a mistake
TOO_NARROW = "The outline has a neck or a spike that is too narrow. Raise cells."


class Outline:
    """A polygon, counter-clockwise. Places on it are lengths from its first corner."""

    def __init__(self, corners: ArrayLike) -> None:
        points = plane_points(corners, "outline")
        points = points[np.abs(points - np.roll(points, -1)) > 1e-9 * np.ptp(points.real)]
        crosses = (points.conj() * np.roll(points, -1)).imag
        if len(points) < 3 or not crosses.sum() or _crosses_itself(points):
            raise InputError(
                "The outline crosses itself or encloses nothing. List its corners in order, once "
                "around."
            )
        self._middle = (points + np.roll(points, -1)) @ crosses / (3 * crosses.sum())
        self.radius = np.sqrt(abs(crosses.sum()) / (2 * np.pi))  # of a disc as large
        closed = np.append(points, points[0])
        self._closed = closed if crosses.sum() > 0 else closed[::-1]
        self._places = np.append(0, np.abs(np.diff(self._closed)).cumsum())
        self.length = self._places[-1]

    @staticmethod
    def through(positions: ArrayLike) -> "Outline":
        """A smooth curve through electrodes that are listed in order."""
        points = plane_points(positions, "positions")
        closed = np.append(points, points[0])
        if not np.diff(closed).all():
            raise InputError("Two electrodes have the same position. List each once.")
        places = np.append(0, np.abs(np.diff(closed)).cumsum())
        spline = CubicSpline(places, _pairs(closed), bc_type="periodic")
        return Outline(spline(np.linspace(0, places[-1], 720, endpoint=False)))

    def at(self, places: np.ndarray) -> np.ndarray:
        return np.interp(places % self.length, self._places, self._closed)

    def nearest(self, positions: ArrayLike) -> np.ndarray:
        places, distances = self.projected(plane_points(positions, "positions"))
        if (astray := distances > OFF_OUTLINE * self.radius).any():
            index = astray.argmax()
            raise InputError(
                f"Electrode {index + 1} is {distances[index]:.3g} from the outline. Give "
                "both in the same unit and frame."
            )
        return places

    def projected(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest place to each point, and its distance."""
        points, sides = points[:, None], np.diff(self._closed)
        shares = np.clip(((points - self._closed[:-1]) / sides).real, 0, 1)
        distances = np.abs(self._closed[:-1] + shares * sides - points)
        places = self._places[:-1] + shares * np.abs(sides)
        return places[np.arange(len(places)), distances.argmin(axis=1)], distances.min(axis=1)

    def contains(self, points: np.ndarray) -> np.ndarray:
        return Path(_pairs(self._closed)).contains_points(_pairs(points))

    @property
    def corners(self) -> np.ndarray:
        """The sharp ones."""
        sides = np.diff(self._closed)
        return self._closed[:-1][np.abs(np.angle(sides / np.roll(sides, 1))) > CORNER]

    def towards(self, angles: ArrayLike) -> np.ndarray:
        """Where rays leave it: from the origin, or from its middle if the origin is not well in."""
        centre = 0 if abs(self._middle) < self.radius / 2 else self._middle
        turned = (self._closed - centre) * np.exp(-1j * np.radians(angles))[:, None]
        below, above = turned[:, :-1], turned[:, 1:]
        cut = (below.imag <= 0) & (above.imag > 0)
        shares = below.imag / np.where(cut, below.imag - above.imag, 1)
        side = np.where(cut, (below + shares * (above - below)).real, -np.inf).argmax(axis=1)
        return self._places[side] + shares[np.arange(len(side)), side] * np.diff(self._places)[side]

    def meshed(self, centres: np.ndarray, width: float, cells: int) -> MeshArrays:
        """Electrode k, centred at centres[k], has the tag k + 1, and the rest the next."""
        order = np.argsort(centres % self.length)
        starts = (centres % self.length)[order] - width / 2
        ends = np.column_stack([starts + width, np.append(starts[1:], starts[0] + self.length)])
        if (overlapping := ~(ends[:, 1] > ends[:, 0]) | (width <= 0)).any():
            index = overlapping.argmax()
            raise InputError(
                f"Electrodes {order[index] + 1} and {np.roll(order, -1)[index] + 1} overlap at a "
                f"width of {width:g}. Check their places, and give all lengths in one unit."
            )
        limits = np.append(starts[0], ends)
        counts = np.maximum(3, np.round(np.diff(limits) / self.radius * cells).astype(int))
        places = np.concatenate(
            [a + (b - a) * graded(n) for a, b, n in zip(limits, limits[1:], counts)]
        )
        rim = self._with_corners(places, np.append(0, counts.cumsum()[:-1]))
        points, triangles = self._filled(rim, 2 * self.radius / cells)
        edges = np.column_stack([np.arange(len(rim)), np.roll(np.arange(len(rim)), -1)])
        parts = np.split(edges, counts.cumsum()[:-1])
        facets = {int(number) + 1: part for number, part in zip(order, parts[::2])}
        return MeshArrays(points, triangles, facets | {len(order) + 1: np.vstack(parts[1::2])})

    def evenly_meshed(self, spacing: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Points, triangles, and each point's place, which is NaN inside."""
        count = max(8, round(self.length / spacing))
        rim = self._with_corners(np.arange(count) * self.length / count, np.zeros(0))
        points, triangles = self._filled(rim, spacing)
        inside = np.full(len(points) - count, np.nan)
        return points, triangles, np.append(self.projected(rim)[0], inside)

    def _with_corners(self, places: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The rim's points, with the nearest of them moved onto each sharp corner."""
        rim = self.at(places)
        for corner in self.corners:
            if (nearest := np.abs(rim - corner).argmin()) not in fixed:
                rim[nearest] = corner
        return rim

    def _filled(self, rim: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
        """Lattices, each half as coarse again as the last, in bands along the rim."""
        wall = Neighbours(_pairs(self.at(np.arange(SAMPLES) * self.length / SAMPLES)))
        polygon, points = Path(_pairs(np.append(rim, rim[0]))), _pairs(rim)
        least = size = 1.2 * self.length / len(rim)
        while True:
            size = min(size, spacing)
            lattice = _triangular_lattice(points, size)
            depths = wall.nearest(lattice)[0]
            band = depths > 0.6 * size  # points nearer to the rim or to others would make slivers
            if size < spacing:
                band &= least + GROWTH * depths < 1.5 * size
            lattice = lattice[band][polygon.contains_points(lattice[band])]
            apart = Neighbours(points).nearest(lattice)[0] > 0.7 * size
            points = np.vstack([points, lattice[apart]])
            if size == spacing:
                break
            size *= 1.5

        def triangulated() -> np.ndarray:
            triangles = Delaunay(points).simplices
            flat = np.abs(barycentric_gradients(points[triangles])[0]) < 1e-6 * least**2
            return triangles[~flat & polygon.contains_points(points[triangles].mean(axis=1))]

        for _ in range(SMOOTHING_SWEEPS):  # each inner point moves to the middle of its triangles
            triangles, sums = triangulated(), np.zeros_like(points)
            np.add.at(sums, triangles, points[triangles].mean(axis=1, keepdims=True))
            points[len(rim) :] = (sums / np.bincount(triangles.ravel())[:, None])[len(rim) :]
        triangles = triangulated()
        if len(outer := outer_facets(triangles)[0]) != len(rim) or outer.max() >= len(rim):
            raise InputError(TOO_NARROW)
        return points, triangles


def circle(radius: float) -> np.ndarray:
    """Corners that are close enough for any mesh."""
    turns = np.linspace(0, 2 * np.pi, 1440, endpoint=False)
    return radius * np.column_stack([np.cos(turns), np.sin(turns)])


def _triangular_lattice(points: np.ndarray, size: float) -> np.ndarray:
    """Rows of x and y that cover the points' bounding box."""
    lower = points.min(axis=0)
    upper = lower + 1.2 * np.ptp(points, axis=0)  # since the rows then move closer by √3/2
    x, y = (np.arange(a, b, size) for a, b in zip(lower, upper))
    heights, shifts = y[0] + (y - y[0]) * np.sqrt(3) / 2, size / 2 * (np.arange(len(y)) % 2)
    return _pairs((x + shifts[:, None] + 1j * heights[:, None]).ravel())


def graded(count: int) -> np.ndarray:
    """The current density is singular at an electrode's edges, so points crowd at both ends."""
    even = np.arange(count) / count
    # The even share keeps the cells at the ends from becoming slivers.
    return 0.4 * even + 0.6 * (1 - np.cos(np.pi * even)) / 2


def plane_points(values: ArrayLike, what: str) -> np.ndarray:
    """Rows of x and y, as complex numbers."""
    points = np.asarray(values, dtype=float)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 3 or not np.isfinite(points).all():
        raise InputError(f"Give the {what} as three or more rows of x and y.")
    return points @ [1, 1j]


def _pairs(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points.real, points.imag])


def _crosses_itself(points: np.ndarray) -> bool:
    ends = np.roll(points, -1)
    slack = 1e-9 * np.abs(ends - points).max()
    for index, (start, end) in enumerate(zip(points, ends)):
        # The later sides' ends, in a frame where this side runs from 0 to 1.
        first, second = ((p[index + 2 :] - start) / (end - start) for p in (points, ends))
        clear = np.minimum(abs(first.imag), abs(second.imag)) > slack / abs(end - start)
        cut = (first.imag * second.imag < 0) & clear
        first, second = first[cut], second[cut]
        along = (first.real * second.imag - second.real * first.imag) / (second - first).imag
        if ((along > 0) & (along < 1)).any():
            return True
    return False
