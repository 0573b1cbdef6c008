"""What the text files of Abaqus and Nastran share: lines, included files, numbers and axes."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lemopt.errors import InputError
from lemopt.formats.text import read_text
from lemopt.limits import MAX_MESH_BYTES

DEEPEST = 20  # of files that include each other
_FORTRAN = re.compile(r"([+-]?[\d.]+)(?:D|(?=[+-]))([+-]?\d+)", re.IGNORECASE)


class Line(NamedTuple):
    path: Path
    number: int
    text: str


def lines_of(path: Path) -> Iterator[Line]:
    for number, text in enumerate(read_text(path, MAX_MESH_BYTES).split("\n"), start=1):
        yield Line(path, number, text)


@contextmanager
def blamed(line: Line) -> Iterator[None]:
    """Turn a ValueError into one that names the line where its entry starts."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{line.path}, line {line.number}, cannot be read at {line.text.strip()[:40]!r}: "
            f"{error}. Correct that entry, or export the mesh again."
        ) from None


def included(line: Line, name: str, depth: int) -> Path:
    path = line.path.parent / name.replace("\\", "/")
    with blamed(line):
        if depth > DEEPEST:
            raise ValueError("the files include each other without end")
        if len(name) > 250 or not path.is_file():
            raise ValueError(f"there is no file {path}")
    return path


def real(text: str) -> float:
    """Also 0 for a blank, and Fortran's 1.5D-3 and 1.5-3."""
    try:
        return float(text or 0)
    except ValueError:
        if match := _FORTRAN.fullmatch(text):
            return float(f"{match[1]}e{match[2]}")
        raise ValueError(f"{text!r} is not a number") from None


def frame(origin: np.ndarray, on_first: np.ndarray, in_plane: np.ndarray) -> np.ndarray:
    """Right-handed unit vectors as rows. The first two span the plane of the three points."""
    first, third = on_first - origin, np.cross(on_first - origin, in_plane - origin)
    if not third.any():
        raise ValueError("the three points of a coordinate system lie on one line")
    axes = np.array([first, np.cross(third, first), third])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
