"""Telling how a run goes: one live line on a terminal, and a few plain ones in a log."""

import sys
import time
from typing import Any

from tqdm import tqdm

LOG_SECONDS = 30  # between lines at first; later half of the time so far


class Progress:
    """Most runs converge long before their iteration limit, so the bar counts meshes instead."""

    def __init__(self, cell_counts: list[int], silent: bool) -> None:
        self._cell_counts, self._silent = cell_counts, silent
        self._began = self._logged = time.monotonic()
        self._cells = 0
        bar = "{bar:12} " if len(cell_counts) > 1 else ""
        self._bar = tqdm(
            total=len(cell_counts),
            disable=silent or not (sys.stderr and sys.stderr.isatty()),
            mininterval=0.5,
            miniters=0,
            bar_format=bar + "{desc} [{elapsed}]",
        )

    def show(self, row: dict[str, Any]) -> None:
        """Take in a row of the history."""
        cells, now = row["cells"], time.monotonic()
        done = sum(count < cells for count in self._cell_counts)
        line = f"iteration {row['iteration']}: objective {row['objective']:.6g}, {cells:,} cells"
        if len(self._cell_counts) > 1:
            line += f" (mesh {done + 1} of {len(self._cell_counts)})"
        if not self._bar.disable:
            self._bar.set_description_str(line, refresh=cells != self._cells)
            self._bar.update(done - self._bar.n)
        elif cells != self._cells or now - self._logged > max(LOG_SECONDS, (now - self._began) / 2):
            self._logged = now
            if not self._silent:
                print(line, file=sys.stderr, flush=True)
        self._cells = cells

    def close(self, finished: bool) -> None:
        if finished:
            self._bar.n = self._bar.total
        self._bar.close()
