"""What a run keeps in its folder as it goes: the history and the checkpoint."""

import csv
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from lemopt.core.parallel import on_rank
from lemopt.envelope import stack_of
from lemopt.formats.atomic import replacing
from lemopt.limits import MAX_COLUMNS
from lemopt.optimize.base import Optimizer, Step
from lemopt.results import resuming
from lemopt.results.checkpoint import Checkpoint, write_checkpoint
from lemopt.results.folder import CHECKPOINT, HISTORY, clear, require_nothing_lost, require_usable
from lemopt.results.locking import locked
from lemopt.results.summary import Description

Row = dict[str, Any]


class Journal:
    """Its times and counts include those of the run that it resumes."""

    def __init__(
        self, optimizer: Optimizer, folder: Path, description: Description, began: float
    ) -> None:
        self.optimizer, self.folder, self.description = optimizer, folder, description
        self.comm = optimizer.meshes[-1].comm
        self.history: list[Row] = []
        self._began, self._earlier_evaluations = began, 0
        self._resumed = self._has_written = False

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    @property
    def evaluations(self) -> int:
        return self._earlier_evaluations + self.optimizer.evaluations

    @contextmanager
    def opened(self, resume: bool, overwrite: bool) -> Iterator[None]:
        """Hold the folder against other runs, and go back to its checkpoint if that is wanted."""
        folder = self.folder
        with ExitStack() as held:

            def claim() -> bool:
                require_usable(folder, resume, overwrite)
                held.enter_context(locked(folder))
                require_nothing_lost(folder, resume, overwrite)  # another run may have just ended
                return resume and (folder / CHECKPOINT).exists()

            if on_rank(self.comm, claim):
                self._resume(Checkpoint(folder / CHECKPOINT))
            yield

    def record(self, step: Step) -> Row:
        if not self._has_written:  # only now is it clear that there will be something new
            on_rank(self.comm, self._begin_files)
            self._has_written = True
        row = self._row(step)
        self.history.append(row)
        on_rank(self.comm, lambda: _write_rows(self.folder / HISTORY, [row], "a"))
        return row

    def save(self) -> None:
        content = resuming.stored_run(self.optimizer, self.description)
        content |= {"history": self.history, "evaluations": self.evaluations}
        write_checkpoint(self.folder / CHECKPOINT, content, self.optimizer.phases)

    def _resume(self, checkpoint: Checkpoint) -> None:
        resuming.resume(checkpoint, self.optimizer, self.description)
        self.history, self._resumed = checkpoint.plain["history"], True
        self._earlier_evaluations = checkpoint.plain["evaluations"] - self.optimizer.evaluations
        self._began -= self.history[-1]["seconds"]

    def _begin_files(self) -> None:
        clear(self.folder, keep_checkpoint=self._resumed)
        with replacing(self.folder / HISTORY) as draft:
            _write_rows(draft, self.history, "w")

    def _row(self, step: Step) -> Row:
        description, penalty = self.description, self.optimizer.penalty
        left_out = 0 if description.report.penalty_in_objective else penalty
        is_listed = len(step.phases) <= MAX_COLUMNS
        volumes = zip(description.names, step.phases.volumes() if is_listed else [])
        return {
            "iteration": step.iteration,
            **({} if step.time is None else {"time": step.time}),
            "objective": step.objective - left_out,
            "cells": stack_of(step.phases).grid.cell_count,
            "seconds": round(self.seconds, 4),
            "evaluations": self.evaluations,
            "penalty": penalty,
            **{f"volume_{name}": float(volume) for name, volume in volumes},
        }


def _write_rows(path: Path, rows: list[Row], mode: str) -> None:
    with path.open(mode, newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        if rows and file.tell() == 0:
            writer.writerow(rows[0])
        writer.writerows(row.values() for row in rows)
