"""The exact overlap of two partitions of one mesh."""

import numpy as np

from lemopt.geometry import cutting
from lemopt.geometry.stack import Stack


def overlaps(first: Stack, second: Stack) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return cells, a phase of `first` for each, and its overlap there with those of `second`."""
    grid, parts, second = first.grid, first.parts(), second.unshared
    sizes = np.abs(np.linalg.det(parts.corners)) * grid.volumes[parts.owners]
    shares = second.fractions[parts.owners]
    both = np.isin(parts.owners, np.intersect1d(first.cut_cells, second.cut_cells))
    values = parts.corners[both] @ second.cell_values(parts.owners[both])
    shares[both] = cutting.fractions(values, second.tolerances)
    return parts.owners, parts.phases, shares * sizes[:, None]
