"""NumPy's arrays, and label images from those or from pictures."""

from pathlib import Path

import numpy as np

from lemopt.errors import InputError
from lemopt.formats.text import require_file
from lemopt.limits import MAX_TABLE_BYTES


def read_array(path: Path, allow_complex: bool = False) -> np.ndarray:
    require_file(path, MAX_TABLE_BYTES)
    try:
        array = np.load(path, allow_pickle=False)
    except (ValueError, EOFError, OSError, MemoryError):
        array = None
    kinds = "biufc" if allow_complex else "biuf"
    if not isinstance(array, np.ndarray) or array.dtype.kind not in kinds:
        raise InputError(f"{path} is not an array of real numbers. Save one with numpy.save.")
    return array


def read_image(path: Path, count: int) -> np.ndarray:
    """Phase numbers from a .npy file, or from a picture of at most `count` phases."""
    if path.suffix.lower() == ".npy":
        return read_array(path)
    from lemopt.formats.pictures import read_picture  # late: only pictures need Pillow

    return read_picture(path, count)
