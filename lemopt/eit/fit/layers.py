"""Layers as a few numbers: strata that may be tilted and wavy, or rings around a core."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander

from lemopt.core.parallel import largest, smallest, total
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, envelope_of
from lemopt.geometry.stack import Stack

DEGREE = 7  # of a wave in 2D, which gives two crests; in 3D interfaces are planes
# The usual sizes of a tilt and of a wave, in half the body's size. They only steady the fit.
TILT, WAVE = 0.2, 0.04
SMALLEST_RING = 0.4  # its radius; smaller discs are found as objects
THINNEST, FAINTEST = 0.005, 0.01  # layer, as a share of the body and in its logarithm


class Axis:
    """The coordinate across the layers: along the unit vector `up`, or else towards a `centre`.

    Lengths are in half the body's size, from its middle. An interface lies where the `heights`
    equal a sum of the `modes`, which are vertex arrays. The first mode is a constant.
    """

    def __init__(
        self, grid: Simplices, up: np.ndarray | None = None, centre: np.ndarray | None = None
    ) -> None:
        self.grid, self.up, self._centre = grid, up, centre
        self.heights = self.at(grid.points)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The heights of any points. With linear modes, a paraboloid gives every circle."""
        if self.up is not None:
            return self._scaled(points) @ self.up
        return -np.sum((self._scaled(points)[:, :2] - self._centre) ** 2, axis=1) / 2

    @cached_property
    def modes(self) -> np.ndarray:
        points = self._scaled(self.grid.points)
        if self.up is None:
            x, y = (points[:, :2] - self._centre).T
            return np.array([x**0, x, y, x * y, (x**2 - y**2) / 2])
        across = points @ np.linalg.svd(self.up[None])[2][1:].T
        if self.grid.dim == 2:
            return legvander(across[:, 0], DEGREE).T
        return np.vstack([np.ones(len(points)), across.T])

    @cached_property
    def spreads(self) -> np.ndarray:
        """The usual amount of each mode."""
        tilts = 2 if self.up is None else self.grid.dim - 1
        return np.array([np.inf, *[TILT] * tilts, *[WAVE] * (len(self.modes) - 1 - tilts)])

    def levels(self, count: int) -> np.ndarray:
        """So many heights, evenly spaced within the body."""
        if self.up is None:
            return -(np.linspace(0.95, SMALLEST_RING, count) ** 2) / 2
        comm = self.grid.comm
        ends = smallest(comm, self.heights), largest(comm, self.heights, -np.inf)
        return np.linspace(*ends, count + 2)[1:-1]

    @cached_property
    def in_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The heights and the modes."""
        return self.grid.cell_means(self.heights), self.grid.cell_means(self.modes.T).T

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        return (points - self.grid.bounds.mean(axis=0)) / (self.grid.length / 2)


@dataclass(frozen=True, eq=False)
class Layers:
    """In the order of their heights. Each has the logarithm of its conductivity over the water's.

    That is the reference's water, so these include any drift. `given` has the logarithm that a
    layer is known to have without the drift, or NaN, and `phases` are empty until they are chosen.
    """

    axis: Axis
    shapes: np.ndarray  # of the interfaces, as the amounts of the modes
    logs: np.ndarray
    given: np.ndarray
    phases: tuple[int, ...] = ()

    @property
    def log_drift(self) -> float:
        return float(np.nanmean(self.logs - self.given))

    def blurred(self, width: float | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log σ in the cells, with edges of this width, and its rows by `shapes` and `logs`."""
        heights, modes = self.axis.in_cells
        steps = np.tanh((heights - self.shapes @ modes) / width)
        passed = np.vstack([np.ones(len(heights)), (1 + steps) / 2])
        shares = -np.diff(passed, axis=0, append=0)
        by_levels = np.diff(self.logs)[:, None] * (steps**2 - 1) / (2 * width)
        by_shapes = (by_levels[:, None] * modes).reshape(self.shapes.size, len(heights))
        return self.logs @ shares, np.vstack([by_shapes, shares])

    def moved(self, step: np.ndarray) -> Layers:
        of_shapes, of_logs = np.split(step, [self.shapes.size])
        shapes = self.shapes + of_shapes.reshape(self.shapes.shape)
        return replace(self, shapes=shapes, logs=self.logs + of_logs)

    def distance(self, other: Layers) -> float:
        """About how many cells apart their interfaces lie."""
        if self.shapes.shape != other.shapes.shape:
            return np.inf
        grid = self.axis.grid
        return float(np.abs(self.shapes - other.shapes).max() * grid.length / 2 / grid.spacing)

    def split(self, height: float) -> Layers:
        """With a flat interface more, whose two sides are still alike."""
        place = int(np.searchsorted(self.shapes[:, 0], height))
        shapes = np.insert(self.shapes, place, height * np.eye(len(self.axis.modes))[0], axis=0)
        logs = np.insert(self.logs, place, self.logs[place])
        return Layers(self.axis, shapes, logs, np.insert(self.given, place, np.nan))

    @cached_property
    def shares(self) -> np.ndarray:
        """Of the body's volume."""
        grid = self.axis.grid
        in_cells = self.blurred(1e-9)[1][self.shapes.size :]
        return total(grid.comm, in_cells @ grid.volumes) / grid.volume

    @property
    def is_small_core(self) -> bool:
        return self.axis.up is None and 1 - self.shares[0] < SMALLEST_RING**2

    def pruned(self) -> Layers:
        """Without a layer that has left the body or is like the one before; or the same object."""
        is_idle = self.shares < THINNEST
        is_idle[1:] |= np.abs(np.diff(self.logs)) < FAINTEST
        if not is_idle.any():
            return self
        idle = int(np.where(is_idle, self.shares, np.inf).argmin())
        shapes = np.delete(self.shapes, max(idle - 1, 0), axis=0)
        logs, given = np.delete([self.logs, self.given], idle, axis=1)
        fewer = Layers(self.axis, shapes, logs, given, self.phases[:idle] + self.phases[idle + 1 :])
        return (fewer if np.isfinite(given).any() else fewer.with_water()).pruned()

    def with_water(self) -> Layers:
        """All that is given is that the layer most like the reference's water is that water."""
        is_water = np.arange(len(self.logs)) == np.abs(self.logs).argmin()
        return replace(self, given=np.where(is_water, 0.0, np.nan), phases=())

    def envelope(self, count: int | None = None) -> Envelope:
        """With `count` phases, or by default with one for each layer."""
        grid, phases = self.axis.grid, np.array(self.phases if count else range(len(self.logs)))
        is_edge = np.diff(phases) != 0
        above = np.minimum.accumulate(self.axis.heights - self.shapes[is_edge] @ self.axis.modes)
        far = np.full((1, len(grid.points)), 4.0)
        outside = np.maximum(-np.vstack([far, above]), np.vstack([above, -far])) * grid.length / 4
        values = np.tile(grid.length * (2.0 + np.arange(count or len(phases))), (far.size, 1))
        for phase, level in zip(phases[np.append(True, is_edge)], outside):
            values[:, phase] = np.minimum(values[:, phase], level)
        return envelope_of(Stack(grid, values))
