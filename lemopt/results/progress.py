"""Telling how a run goes: one live line on a terminal, and a few plain ones in a log."""

import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

LOG_SECONDS = 30  # between lines at first; later half of the time so far
QUIET_SECONDS = 2  # after which a long iteration, such as the search for a start, shows its solves


class Progress:
    """Most runs converge long before their iteration limit, so the bar counts meshes, or time."""

    def __init__(
        self,
        cell_counts: list[int],
        evaluations: Callable[[], int],
        silent: bool,
        end_time: float | None = None,
    ) -> None:
        self._end_time = end_time
        self._cell_counts, self._evaluations, self._silent = cell_counts, evaluations, silent
        self._began = self._logged = self._shown = time.monotonic()
        self._cells, self._line, self._task = 0, "iteration 0", "setting up"
        bar = "{bar:12} " if len(cell_counts) > 1 or end_time else ""
        self._bar = tqdm(
            total=len(cell_counts),
            disable=silent or not (sys.stderr and sys.stderr.isatty()),
            mininterval=0.5,
            miniters=0,
            bar_format=bar + "{desc} [{elapsed}]",
        )
        self._closed = threading.Event()
        if not silent:
            threading.Thread(target=self._show_long_iterations, daemon=True).start()

    def show(self, row: dict[str, Any], no_start: bool) -> None:
        """Take in a row of the history. With `no_start`, the next iteration has to find one."""
        cells, now = row["cells"], time.monotonic()
        done = sum(count < cells for count in self._cell_counts)
        line = f"iteration {row['iteration']}: objective {row['objective']:.6g}, {cells:,} cells"
        if len(self._cell_counts) > 1:
            line += f" (mesh {done + 1} of {len(self._cell_counts)})"
        if self._end_time:
            line, done = (
                f"time {row['time']:.4g} of {self._end_time:g}, {line}",
                row["time"] / self._end_time,
            )
        if not self._bar.disable:
            self._bar.set_description_str(line, refresh=cells != self._cells)
            self._bar.update(done - self._bar.n)
        elif cells != self._cells or now - self._logged > max(LOG_SECONDS, (now - self._began) / 2):
            self._logged = now
            if not self._silent:
                print(line, file=sys.stderr, flush=True)
        self._cells, self._line, self._shown = cells, line, now
        self._task = "finding a start" if no_start else f"iteration {row['iteration'] + 1}"

    def close(self, finished: bool) -> None:
        self._closed.set()
        if finished:
            self._bar.n = self._bar.total
        self._bar.close()

    def _show_long_iterations(self) -> None:
        """This runs in a thread of its own, which only reads a counter."""
        noted = self._began
        while not self._closed.wait(QUIET_SECONDS / 2):
            now = time.monotonic()
            if now - self._shown < QUIET_SECONDS:
                continue
            solves = self._evaluations()
            note = f"{self._task}: " + (f"{solves:,} solves so far" if solves else "at work")
            quiet = now - max(noted, self._logged)
            if not self._bar.disable:
                self._bar.set_description_str(f"{self._line}; {note}")
            elif quiet > max(2 * QUIET_SECONDS, (now - self._began) / 2):
                noted = now
                print(note, file=sys.stderr, flush=True)
