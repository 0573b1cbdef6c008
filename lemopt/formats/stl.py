"""Closed surfaces as binary STL files."""

from pathlib import Path

import numpy as np

from lemopt.core.orientation import normals
from lemopt.errors import InputError, warn
from lemopt.formats.atomic import replacing

STL_ROUNDING = 0.01  # the most that rounding may change: a vertex in cells, the volume as a share
STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])


def write_stl(path: Path, exact: np.ndarray, spacing: float) -> None:
    """Write triangles, given by their corners.

    Readers know vertices by their single-precision places, so those that coincide are joined.
    """
    with np.errstate(over="ignore"):
        rounded = exact.astype(np.float32).astype(float) + 0.0  # adding zero turns −0 into 0
    moved = np.abs(rounded - exact).max() / spacing
    if moved > STL_ROUNDING or abs(_volume(rounded) / _volume(exact) - 1) > STL_ROUNDING:
        raise InputError(
            f"{path} cannot be written: STL has single precision, which cannot hold this shape at "
            f"coordinates of up to {np.abs(exact).max():.3g}. Move the mesh nearer to the origin, "
            "or export it as .vtu or .msh, which have double precision."
        )
    triangles = np.unique(rounded.reshape(-1, 3), axis=0, return_inverse=True)[1].reshape(-1, 3)
    kept = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    triangles, rounded, exact = triangles[kept], rounded[kept], exact[kept]
    directions = normals(rounded)
    collinear = ~directions.any(axis=1)  # they close the surface, so they have to stay
    directions[collinear] = normals(exact[collinear])
    records = np.zeros(len(triangles), STL_TRIANGLE)
    records["corners"] = rounded
    records["normal"] = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    with replacing(path) as draft:
        header = b"lemopt".ljust(80) + len(records).to_bytes(4, "little")
        draft.write_bytes(header + records.tobytes())
    edges = np.sort(np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2).reshape(-1, 2))
    if np.unique(edges, axis=0, return_counts=True)[1].max() > 2:
        warn(f"{path} is closed, but touches itself along an edge, which some slicers refuse.")


def _volume(triangles: np.ndarray) -> float:
    """The volume within a closed surface that faces outward."""
    return np.linalg.det(triangles - triangles[0, 0]).sum() / 6
