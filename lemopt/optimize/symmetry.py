"""Mirror symmetry about the middle of an axis, on any mesh of a symmetric domain."""

from collections.abc import Sequence

import numpy as np

from lemopt.core.parallel import anywhere, joined, largest
from lemopt.core.sampling import Samples
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError
from lemopt.geometry.stack import Stack
from lemopt.sides import AXES

STRAY = 0.5  # in cells: the mirror image of a curved wall's vertex may lie this far outside


def axis_numbers(symmetry: str | Sequence[str], dim: int) -> list[int]:
    names = [symmetry] if isinstance(symmetry, str) else symmetry
    if not isinstance(names, Sequence) or any(name not in AXES[:dim] for name in names):
        raise InputError(
            f"symmetry lists the axes along which the design is mirrored, out of "
            f"{', '.join(map(repr, AXES[:dim]))}. It cannot be {symmetry!r}."
        )
    return sorted({AXES.index(name) for name in names})


class Mirror:
    """The upper half along `axis` copies the lower one."""

    def __init__(self, grid: Simplices, axis: int) -> None:
        self._grid, self._signs = grid, np.where(np.arange(grid.dim) == axis, -1, 1)
        middle, images = grid.bounds[:, axis].mean(), grid.points.copy()
        images[:, axis] = 2 * middle - images[:, axis]
        everyones = joined(grid.comm, images[: grid.owned])  # in the order of the vertices' numbers
        self._images = Samples(grid, everyones)
        if self._images.depths.min() < -STRAY:
            place = ", ".join(f"{x:.4g}" for x in everyones[self._images.depths.argmin()])
            raise InputError(
                f"The domain is not symmetric about {AXES[axis]} = {middle:.4g}: it lacks the "
                f"point ({place}), and has its mirror image. Remove {AXES[axis]!r} from symmetry, "
                "or mesh a symmetric domain and freeze a void where no material may be."
            )
        upper = grid.points[:, axis] > middle + 1e-6 * grid.spacing
        # A vertex that would copy from another copy stays free, so that mirroring twice is as once.
        self.copies = upper & (np.abs(self.reflected(1.0 * upper)) < 1e-6)

    def reflected(self, values: np.ndarray) -> np.ndarray:
        """A vertex array's values at the mirror images."""
        return self._images(values)[self._grid.numbers]

    def copied(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.copies[:, None], self.reflected(values), values)

    def imposed(self, stack: Stack) -> Stack:
        values, comm = self.copied(stack.values), self._grid.comm
        differs = np.abs(values - stack.values) > 1e-9 * largest(comm, np.abs(values))
        return stack.with_values(values) if anywhere(comm, differs) else stack

    def velocity(self, own_rows: np.ndarray) -> np.ndarray:
        """Its symmetric part."""
        grid = self._grid
        return (own_rows + self._signs * self.reflected(grid.with_halo(own_rows))[: grid.owned]) / 2

    def derivative(self, own_rows: np.ndarray) -> np.ndarray:
        """The part that a symmetric velocity feels: the transpose of `velocity`."""
        grid = self._grid
        spread = self._images.spread(joined(grid.comm, own_rows))
        return (own_rows + self._signs * spread[: grid.owned]) / 2
