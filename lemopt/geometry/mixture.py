"""Phases that share every cell in any proportion, as a relaxed problem lets them."""

from functools import cached_property

import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.geometry.stack import Stack
from lemopt.linear.metric import Blur

# The width over which mixtures are blurred. A wider blur loses thin members, and a narrower one
# lets checkerboards through.
WIDTH_IN_CELLS = 0.6
LEAST_WIDTH = 0.008  # of the domain's size, so that a fine mesh gives no finer layout
OF_THICKNESS = 0.25  # of a least thickness, so that thinner members do not form
INTERFACE_WIDTH = 1.6  # in such widths; a narrower interface would stick to the mesh


def blur_width(grid: Simplices, thickness: float = 0.0) -> float:
    return max(WIDTH_IN_CELLS * grid.spacing, LEAST_WIDTH * grid.length, OF_THICKNESS * thickness)


class Mixture(Stack):
    """It has the given fractions. Its stack gives each place to the phase with the most there."""

    def __init__(self, grid: Simplices, fractions: np.ndarray) -> None:
        super().__init__(grid, -grid.vertex_means(fractions))
        self.fractions = fractions

    @cached_property
    def contact_measures(self) -> np.ndarray:
        """For each cell and phase, the interface between them if another phase filled the cell."""
        grid, volumes = self.grid, self.grid.volumes[:, None]
        blur = Blur(grid, INTERFACE_WIDTH * blur_width(grid))
        nearby = blur(grid.vertex_sums(self.fractions * volumes) / (grid.dim + 1))
        return 2 / blur.width * volumes * grid.cell_means(nearby)
