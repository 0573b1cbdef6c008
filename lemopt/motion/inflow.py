"""What transport brings in where the velocity points into the domain."""

import numpy as np

from lemopt.core.parallel import anywhere, joined
from lemopt.core.recovery import Recovery
from lemopt.geometry.stack import Stack

BLUR = 2  # cells over which the slope that enters is averaged
ROUGH = 0.1  # a slope this far off its average is not continued,
SHORT = 0.05  # except in cut cells over so few cells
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
        self.slopes, self.shear = (
            np.zeros((0, grid.dim, stack.count - 1)),
            np.zeros((0, grid.dim, grid.dim)),
        )
        rim = np.flatnonzero(grid.on_boundary)
        normals = grid.boundary_normals[rim] / np.linalg.norm(
            grid.boundary_normals[rim], axis=1, keepdims=True
        )
        inward = np.minimum(np.einsum("vx,vx->v", velocity[rim], normals), 0)
        if not anywhere(grid.comm, -inward > NEGLIGIBLE * grid.vertex_heights[rim]):
            return
        admitted = joined(
            grid.comm, pieces.phases[grid.on_boundary[grid.cells[pieces.cells]].any(axis=1)]
        )
        continued = np.zeros(len(velocity), dtype=bool)
        if len(admitted):
            # A vertex's own slope would feed a sawtooth back into it. Cut cells must keep theirs,
            # which the cut-cell derivative uses.
            own = stack.gradient
            smooth = grid.blurred(own.reshape(len(own), -1), BLUR * grid.spacing).reshape(own.shape)
            cut = grid.vertices_of(stack.cut_cells)
            slopes = np.where(cut[:, None, None], own, smooth)
            ends = stack.values[rim] - np.insert(
                np.einsum("vx,vxk->vk", velocity[rim], slopes[rim]), 0, 0, axis=1
            )
            rough = np.linalg.norm((own - smooth)[rim], axis=(1, 2)) > ROUGH * np.linalg.norm(
                smooth[rim], axis=(1, 2)
            )
            rough &= ~cut[rim] | (-inward > SHORT * grid.vertex_heights[rim])
            continued[rim] = (inward < 0) & ~rough & np.isin(ends.argmin(axis=1), admitted)
            self.rows = np.flatnonzero(continued[among])
            self.slopes, self.shear = (
                slopes[among][self.rows],
                Recovery.of(grid).gradient(velocity)[among][self.rows],
            )
        sliding = velocity.copy()
        sliding[rim] -= (inward * ~continued[rim])[:, None] * normals
        self.velocity = sliding[among]
