"""Values of vertex arrays at the pixels of a picture."""

import numpy as np

from lemopt.core.sampling import Samples
from lemopt.core.simplices import Simplices


class Raster:
    """The pixel centres of a mesh's bounding box, laid out as for `label_image`."""

    def __init__(self, grid: Simplices, pixels: int | None = None) -> None:
        pixels = pixels or (256 if grid.dim == 2 else 64)
        axes = [a + (b - a) * (np.arange(pixels) + 0.5) / pixels for a, b in grid.bounds.T]
        axes[1] = axes[1][::-1]
        self.centres = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)
        self.samples = Samples(grid, self.centres.reshape(-1, grid.dim), extrapolate=False)
        self.inside = self.samples.inside.reshape([pixels] * grid.dim)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A vertex array at the pixels. Outside the mesh it means nothing."""
        return self.samples(values).reshape(self.inside.shape + values.shape[1:])
