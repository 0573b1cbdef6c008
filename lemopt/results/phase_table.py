"""phases.csv, which has a row for each phase, and for each frame of a series."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lemopt.formats.atomic import replacing
from lemopt.geometry.faces import neighbours
from lemopt.geometry.stack import Stack
from lemopt.optimize.foam import Foam
from lemopt.results.folder import PHASE_TABLE

Row = dict[str, Any]


def volume_rows(volumes: Sequence[float], names: Sequence[str]) -> list[Row]:
    whole = sum(volumes)
    return [
        {"phase": phase, "name": name, "volume": volume, "share": volume / whole}
        for phase, (name, volume) in enumerate(zip(names, volumes))
    ]


def foam_rows(stack: Stack, foam: Foam) -> list[Row]:
    """What a foam adds to each row. A phase that lies beyond two faces counts twice."""
    return [
        {"pressure": pressure, "neighbours": len(others), "touches": " ".join(map(str, others))}
        for pressure, others in zip(foam.pressures(stack).tolist(), neighbours(stack))
    ]


def write_phase_table(folder: Path, rows: Sequence[Row]) -> None:
    """A figure that is not known is left empty."""
    with (
        replacing(folder / PHASE_TABLE) as draft,
        draft.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows([_text(value) for value in row.values()] for row in rows)


def _text(value: Any) -> Any:
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.12g}"
    return value
