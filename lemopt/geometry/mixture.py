"""Phases that share every cell in any proportion, as a relaxed problem lets them."""

import numpy as np

from lemopt.core.simplices import Simplices
from lemopt.geometry.stack import Stack


class Mixture(Stack):
    """It has the given fractions. Its stack by default gives each place to its largest share."""

    def __init__(
        self, grid: Simplices, fractions: np.ndarray, values: np.ndarray | None = None
    ) -> None:
        super().__init__(grid, -grid.vertex_means(fractions) if values is None else values)
        self.fractions = fractions
