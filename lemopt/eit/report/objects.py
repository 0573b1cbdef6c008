"""The list of the objects, with their standard errors."""

import csv
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from lemopt.formats.atomic import replacing
from lemopt.results.folder import OBJECTS


def write_objects(
    folder: Path, frames: Sequence[dict[str, Any]], dim: int, to_si: float, append: bool
) -> None:
    """Each frame has its number, and rows of `objects`. Older checkpoints lack `errors`."""
    figures = [*"xyz"[:dim], "size", "conductivity"]
    of_errors = [*(f"{name}_error" for name in figures), "significance", "doubtful"]
    factors = [to_si if name.startswith("conductivity") else 1 for name in figures + of_errors]
    forms = [".15g"] * len(figures) + [".6g"] * len(of_errors)  # a tank may be far from the origin
    rows = [] if append else [["frame", "phase", *figures, *of_errors]]
    for frame in frames:
        unknown = [[np.nan] * len(of_errors)] * len(frame["objects"])
        for (phase, *numbers), errors in zip(frame["objects"], frame.get("errors", unknown)):
            values = np.multiply([*numbers, *errors], factors)
            rows.append([frame["frame"], phase, *map(format, values, forms)])
    target = nullcontext(folder / OBJECTS) if append else replacing(folder / OBJECTS)
    with target as path, path.open("a" if append else "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
