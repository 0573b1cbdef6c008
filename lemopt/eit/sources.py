"""The case keys `data` and `reference`: which files, and what in them. Loads without Firedrake."""

import glob
import re
from pathlib import Path
from typing import Any

from lemopt.case import values as v
from lemopt.errors import InputError

MOST_FRAMES = 1_000_000


class Unstated(str):
    """A default unit, which a file's own convention may replace."""


def source(folder: Path) -> v.Check:
    """A path, a pattern with *, or a list of them; or a table with that as its `file`."""
    keys: v.Keys = {
        "file": (lambda names: _files(folder, names), v.REQUIRED),
        **dict.fromkeys(["variable", "injections", "measurements"], (v.text, None)),
        "column": (_column, None),
        "frames": (_frames, None),
    }
    return lambda value: v.table(keys)(value) if isinstance(value, dict) else _files(folder, value)


def _files(folder: Path, names: Any) -> Path | list[Path]:
    def matches(name: Any) -> list[Path]:
        if "*" not in v.text(name) or (folder / name).exists():
            return [v.file_in(folder)(name)]
        if not (found := glob.glob(name.replace("\\", "/"), root_dir=folder)):
            raise InputError(f"No file in {folder} matches {name}. Check the pattern.")
        return [v.file_in(folder)(match) for match in sorted(found, key=_natural)]

    paths = [path for group in v.each(matches, single=True)(names) for path in group]
    return paths if len(paths) > 1 else paths[0]


def _natural(name: str) -> list[Any]:
    """So that frame 10 follows frame 9."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split("([0-9]+)", name))]


def _column(value: Any) -> int | str:
    return v.text(value) if isinstance(value, str) else v.whole(1)(value)


def _frames(values: Any) -> list[int]:
    def span(value: Any) -> range:
        if not isinstance(value, str):
            return range(v.whole(0, MOST_FRAMES)(value), value + 1)
        ends = re.fullmatch(r" *([0-9]{1,6}) *- *([0-9]{1,6}) *", value)
        frames = range(int(ends[1]), int(ends[2]) + 1) if ends else range(0)
        v.expect(frames, 'a frame, or a range like "10-19"', value)
        return frames

    frames = [frame for part in v.each(span, single=True)(values) for frame in part]
    v.expect(len(set(frames)) == len(frames), "each frame once", values)
    return frames
