"""Arrays and label images: reading them, and sampling phases into one."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lemopt.core.sampling import Samples
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.io.text import require_file
from lemopt.limits import MAX_TABLE_BYTES


def read_array(path: Path, allow_complex: bool = False) -> np.ndarray:
    require_file(path, MAX_TABLE_BYTES)
    try:
        array = np.load(path, allow_pickle=False)
    except (ValueError, EOFError, OSError, MemoryError):
        array = None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf" + "c" * allow_complex:
        raise InputError(f"{path} is not an array of real numbers. Save one with numpy.save.")
    return array


def read_image(path: Path, count: int) -> np.ndarray:
    """Phase numbers from a .npy file, or from a picture of at most `count` phases."""
    if path.suffix.lower() == ".npy":
        return read_array(path)
    from lemopt.io.pictures import read_picture  # late: only pictures need Pillow

    return read_picture(path, count)


def label_image(phases: Envelope, pixels: int | None = None) -> np.ndarray:
    """Phase numbers at the pixel centres of the mesh's bounding box, and −1 outside the mesh.

    Row 0 is on top; in 3D the first axis runs up z. There are 256 pixels a side in 2D, 64 in 3D.
    """
    return label_images([phases], pixels)[0]


def label_images(envelopes: Sequence[Envelope], pixels: int | None = None) -> list[np.ndarray]:
    """The same for several Envelopes of one mesh, with one search for the pixels."""
    grid = stack_of(envelopes[0]).grid
    raster = Raster(grid, pixels) if pixels else grid.shared(Raster)
    return [raster.labels(phases) for phases in envelopes]


class Raster:
    """The pixel centres of a mesh's bounding box, laid out as for `label_image`."""

    def __init__(self, grid: Simplices, pixels: int | None = None) -> None:
        pixels = pixels or (256 if grid.dim == 2 else 64)
        axes = [a + (b - a) * (np.arange(pixels) + 0.5) / pixels for a, b in grid.bounds.T]
        axes[1] = axes[1][::-1]
        self.centres = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)
        self._samples = Samples(grid, self.centres.reshape(-1, grid.dim), extrapolate=False)
        self.inside = self._samples.inside.reshape([pixels] * grid.dim)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """A vertex array at the pixels. Outside the mesh it means nothing."""
        return self._samples(values).reshape(self.inside.shape + values.shape[1:])

    def labels(self, phases: Envelope) -> np.ndarray:
        lowest = self(stack_of(phases).values).argmin(axis=-1)
        return np.where(self.inside, lowest, -1).astype(np.int16)
