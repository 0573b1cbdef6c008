"""The phases' shares and heights with their errors: as rows of phases.csv, and against time."""

from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lemopt.core.digits import to_error
from lemopt.eit.fit.shares import Heights
from lemopt.formats.atomic import replacing
from lemopt.rendering import COLOURS
from lemopt.results.folder import SHARES
from lemopt.results.phase_table import Row, volume_rows

SUFFIXES = ("", "_2", "_3", "_4")  # of the columns for a phase's layers, from the highest down


def share_rows(frames: Sequence[dict[str, Any]], names: Sequence[str]) -> list[Row]:
    """Each frame has its number, its `volumes` and its `shares`. Older checkpoints lack those."""
    frames, rows = [frame for frame in frames if "shares" in frame], []
    most = max([1, *(len(layers) for frame in frames for _, layers in frame["shares"])])
    for frame in frames:
        for row, (error, layers) in zip(volume_rows(frame["volumes"], names), frame["shares"]):
            error = error or np.nan  # nothing says how much of an absent phase could hide
            row |= {"volume_error": error, "share_error": error / sum(frame["volumes"])}
            for suffix, heights in zip_longest(SUFFIXES[:most], layers[: len(SUFFIXES)]):
                keys = [name + suffix for name in Heights._fields]
                row |= dict(zip(keys, heights or [np.nan] * len(keys)))
            rows.append({"frame": frame["frame"]} | row)
    return rows


def described_layers(rows: Sequence[Row]) -> list[str]:
    """The shares of one frame's phases and the heights of its layers, if it has any."""
    layers = [(row["name"], _heights(row, suffix)) for row in rows for suffix in _suffixes(row)]
    lines = [
        f"  {name} from {to_error(own.bottom, max(own[2:]))} to {to_error(own.top, max(own[2:]))}"
        for name, own in sorted(layers, key=lambda pair: -pair[1].top)
    ]
    shares = (
        f"{row['name']} {to_error(100 * row['share'], 100 * row['share_error'])} ± "
        f"{100 * row['share_error']:.2g} %"
        for row in rows
        if row["volume"]
    )
    return [f"Shares of the volume: {', '.join(shares)}", "Layers:", *lines] if lines else []


def write_shares(folder: Path, rows: Sequence[Row]) -> None:
    """Bands are two standard errors. The heights are drawn if any frame has layers."""
    has_layers = any(np.isfinite(row["top"]) for row in rows)
    figure = Figure((8, 3.2 * (1 + has_layers)), dpi=110, layout="constrained")
    panels = figure.subplots(1 + has_layers, sharex=True, squeeze=False)[:, 0]
    for phase in sorted({row["phase"] for row in rows}):
        own = {key: [row[key] for row in rows if row["phase"] == phase] for key in rows[0]}
        colour, frames = COLOURS[phase % len(COLOURS)], own["frame"]
        if not any(own["volume"]):
            continue
        line = colour if phase else "#555"  # phase 0 is drawn in a pale colour
        _curve(panels[0], frames, own["share"], own["share_error"], line, own["name"][0])
        for suffix in (each for each in SUFFIXES if has_layers and "top" + each in own):
            bottoms, tops, _, errors = (own[name + suffix] for name in Heights._fields)
            panels[1].fill_between(frames, bottoms, tops, color=colour, linewidth=0)
            _curve(panels[1], frames, tops, errors, "#222")
    for text in panels[0].legend(frameon=False, ncols=4).get_texts():
        text.set_parse_math(False)
    for axes, label in zip(panels, ["share of the volume", "height of the layers"]):
        axes.set(ylabel=label, xmargin=0)
    panels[-1].set_xlabel("frame")
    with replacing(folder / SHARES) as draft:
        figure.savefig(draft)


def _curve(
    axes: Any, frames: list, values: list, errors: list, colour: Any, name: str = ""
) -> None:
    reach = 2 * np.array(errors)
    axes.fill_between(frames, values - reach, values + reach, color=colour, alpha=0.3, linewidth=0)
    axes.plot(frames, values, color=colour, linewidth=1.2, label=name)


def _suffixes(row: Row) -> list[str]:
    return [suffix for suffix in SUFFIXES if np.isfinite(row.get("top" + suffix, np.nan))]


def _heights(row: Row, suffix: str) -> Heights:
    return Heights(*(row[name + suffix] for name in Heights._fields))
