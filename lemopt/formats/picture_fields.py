"""A picture as a field on a mesh."""

from itertools import product
from pathlib import Path

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from lemopt.core.forms import function_of
from lemopt.core.parallel import largest
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError
from lemopt.formats.arrays import read_array
from lemopt.formats.pictures import read_intensities

MOST_SAMPLES = 16  # along an edge of a cell


def picture_field(mesh: fd.MeshGeometry, picture: str | Path | ArrayLike) -> fd.Function:
    """Lay a grey or colour picture over the mesh's bounding box.

    Parameters
    ----------
    mesh
        The mesh.
    picture
        An array that is laid out as by `label_image`, with row 0 on top, and perhaps one more axis
        for its colours. Or a .npy file of one, or a picture that Pillow reads, whose values then
        go from 0 for black to 1 for white. What is transparent counts as white.

    Returns
    -------
    Function
        In DG0, with the mean of the pixels in each cell. For a colour picture it is a vector.

    Raises
    ------
    InputError
        If the file cannot be read, or the array has another shape or is not finite.

    Examples
    --------
    >>> grey = lemopt.picture_field(fd.UnitSquareMesh(4, 4), [[0, 1], [2, 5]])
    >>> print(round(fd.assemble(grey * fd.dx), 6))
    2.0
    """
    grid = Simplices.of(mesh)
    pixels = np.flip(_pixels(picture, grid.dim), grid.dim - 2)
    counts, (lower, upper) = np.array(pixels.shape[grid.dim - 1 :: -1]), grid.bounds
    corners = (grid.corners() - lower) / (upper - lower) * counts
    samples = int(np.clip(2 * largest(grid.comm, np.ptp(corners, axis=1)) + 0.5, 1, MOST_SAMPLES))
    weights = _centres_of_parts(grid.dim, samples)
    places = (np.minimum((each @ corners).astype(int), counts - 1) for each in weights)
    means = sum(pixels[tuple(place.T[::-1])] for place in places) / len(weights)
    return function_of(grid, np.asarray(means), on_cells=True)


def _pixels(picture: str | Path | ArrayLike, dim: int) -> np.ndarray:
    if isinstance(picture, str | Path):
        path = Path(picture)
        picture = read_array(path) if path.suffix.lower() == ".npy" else read_intensities(path)
    array = np.asarray(picture)
    if array.dtype.kind not in "biuf" or array.ndim not in (dim, dim + 1) or not array.size:
        raise InputError(
            f"A picture for a {dim}D mesh must be an array of numbers with {dim} axes, and perhaps "
            f"one for its colours. This one has the shape {array.shape} and type {array.dtype}."
        )
    if not np.isfinite(array).all():
        raise InputError("The picture has pixels that are NaN or infinite. Fill them in first.")
    return array.astype(float)


def _centres_of_parts(dim: int, parts: int) -> np.ndarray:
    """Barycentric, of the equal simplices into which Freudenthal's rule divides one."""
    steps = np.arange(1, dim + 1) / (dim + 1)
    shifts = [shift for shift in product(steps, repeat=dim) if len(set(shift)) == dim]
    points = (np.indices((parts,) * dim).reshape(dim, -1).T[:, None] + shifts).reshape(-1, dim)
    inside = points[np.all(np.diff(points) > 0, axis=1)] / parts
    return np.diff(inside, prepend=0, append=1)
