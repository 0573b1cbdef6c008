"""NumPy's arrays, and label images from those or from pictures."""

import zlib
from contextlib import suppress
from pathlib import Path
from zipfile import BadZipFile, ZipFile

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


def read_archive(path: Path) -> dict[str, np.ndarray]:
    """The arrays of numbers in a .npz file, with at least two axes as in MATLAB."""
    require_file(path, MAX_TABLE_BYTES)
    arrays = {}
    try:
        with ZipFile(path) as members, np.load(path, allow_pickle=False) as archive:
            if sum(member.file_size for member in members.infolist()) > MAX_TABLE_BYTES:
                raise InputError(f"{path} holds over {MAX_TABLE_BYTES >> 20} MiB. Save less in it.")
            for name in archive:
                with suppress(ValueError):  # pickled objects are never loaded
                    arrays[name] = np.atleast_2d(archive[name])
    except (BadZipFile, zlib.error, EOFError, OSError, MemoryError):
        raise InputError(f"{path} cannot be read. Save it again with numpy.savez.") from None
    return {name: a for name, a in arrays.items() if a.size and a.dtype.kind in "biufc"}


def read_image(path: Path, count: int) -> np.ndarray:
    """Phase numbers from a .npy file, or from a picture of at most `count` phases."""
    if path.suffix.lower() == ".npy":
        return read_array(path)
    from lemopt.formats.pictures import read_picture  # late: only pictures need Pillow

    return read_picture(path, count)
