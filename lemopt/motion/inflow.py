"""What transport brings in where the velocity points into the domain."""

import numpy as np

from lemopt.core.parallel import anywhere, as_table, total
from lemopt.core.recovery import Recovery
from lemopt.core.simplices import Simplices
from lemopt.geometry.stack import Stack

# The slope that enters is averaged by so many passes, or over about two cells. Fewer feed a
# sawtooth, and more bend the interfaces at the boundary.
BLUR = 8
# A slope that differs from its average by this share is not continued. A larger share keeps more
# interfaces straight, but risks instability.
ROUGH = 0.1
SHORT = 0.05  # in cells: an inflow too short to grow unstable, so cut cells always continue it
NEGLIGIBLE = 1e-3  # an inflow of so few cells needs no special care


class Inflow:
    """If interfaces meet the boundary, the stack's affine continuation enters, so they go straight
    on. Where that would let in a phase which is not at the boundary, or where the stack is too
    rough to continue stably, values only slide along the boundary.

    Of the vertices `among`, `rows` are the continued ones, with ∇φ as `slopes` and ∇θ as `shear`.
    `velocity` is θ as it is to be used.
    """

    def __init__(self, stack: Stack, velocity: np.ndarray, among: slice | np.ndarray) -> None:
        grid, pieces = stack.grid, stack.pieces
        self.velocity, self.rows = velocity[among], np.zeros(0, dtype=int)
        self.slopes = np.zeros((0, grid.dim, stack.width - 1))
        self.shear = np.zeros((0, grid.dim, grid.dim))
        if not anywhere(grid.comm, inward_speeds(grid, velocity) > NEGLIGIBLE):
            return
        wall = grid.shared(_Wall)
        rim, normals, at_rim = wall.rim, wall.normals, velocity[wall.rim]
        inward = np.minimum(np.einsum("vx,vx->v", at_rim, normals), 0)
        at_wall = pieces.columns[wall.cells[pieces.cells]].ravel()
        admitted = total(grid.comm, np.bincount(at_wall, minlength=stack.width)) > 0
        continued = np.zeros(len(rim), dtype=bool)
        if admitted.any():
            # A vertex's own slope would feed a sawtooth back into it. Cut cells must keep theirs,
            # which the cut-cell derivative uses.
            own, smooth = stack.gradient[rim], wall.blurred(stack.gradient)
            cut = grid.vertices_of(stack.cut_cells)[rim]
            slopes, ends = np.where(cut[:, None, None], own, smooth), stack.table[rim]
            ends[:, 1:] -= np.einsum("vx,vxk->vk", at_rim, slopes)
            rough = _squares(own - smooth) > ROUGH**2 * _squares(smooth)
            rough &= ~cut | (-inward > SHORT * wall.heights)
            continued = (inward < 0) & ~rough & admitted[ends.argmin(axis=1)]
            places = np.full(len(velocity), -1)
            places[among] = np.arange(len(self.velocity))
            taken = continued & (places[rim] >= 0)
            self.rows, self.slopes = places[rim[taken]], slopes[taken]
            self.shear = wall.gradient(velocity)[taken]
        sliding = velocity.copy()
        sliding[rim] -= np.where(continued, 0, inward)[:, None] * normals
        self.velocity = sliding[among]


def inward_speeds(grid: Simplices, velocity: np.ndarray) -> np.ndarray:
    """At the boundary's vertices, in cell heights."""
    rim, normals = grid.shared(_rim)
    return -np.einsum("vx,vx->v", velocity[rim], normals) / grid.vertex_heights[rim]


def _rim(grid: Simplices) -> tuple[np.ndarray, np.ndarray]:
    rim = np.flatnonzero(grid.on_boundary)
    normals = grid.boundary_normals[rim]
    return rim, normals / np.linalg.norm(normals, axis=1, keepdims=True)


class _Wall:
    """The boundary's vertices, and operators that need only the layers of cells along it."""

    def __init__(self, grid: Simplices) -> None:
        self.rim, self.normals = grid.shared(_rim)
        self.heights = grid.vertex_heights[self.rim]
        self.cells = grid.cell_means(1.0 * grid.on_boundary) > 0
        self._near = np.flatnonzero(grid.widened(grid.on_boundary, BLUR))
        self._recovery = Recovery.of(grid).restricted(self._near)
        self._rows = np.searchsorted(self._near, self.rim)

    def blurred(self, slopes: np.ndarray) -> np.ndarray:
        values = as_table(slopes).take(self._near, axis=0)
        for _ in range(BLUR):
            values = self._recovery.averaged(values)
        return values[self._rows].reshape(-1, *slopes.shape[1:])

    def gradient(self, values: np.ndarray) -> np.ndarray:
        return self._recovery.gradient(values.take(self._near, axis=0))[self._rows]


def _squares(slopes: np.ndarray) -> np.ndarray:
    return np.einsum("vxk,vxk->v", slopes, slopes)
