"""Running an optimizer to its end, with a history, checkpoints and the outputs."""

import csv
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lemopt.core.aliases import Field
from lemopt.core.installation import naming_kernel_faults
from lemopt.core.parallel import on_rank
from lemopt.core.process import return_memory
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, SolveError, noting_warnings, warn
from lemopt.formats.atomic import replacing
from lemopt.optimize.base import Optimizer, Step, functionals_of, present_objective
from lemopt.optimize.stopping import StopReason
from lemopt.problems.base import as_sum
from lemopt.results.checkpoint import Checkpoint, write_checkpoint
from lemopt.results.figures import figures
from lemopt.results.folder import CHECKPOINT, HISTORY, clear, phase_names, require_usable
from lemopt.results.paraview import add_step, write_with_fields
from lemopt.results.plots import curves, void_phases
from lemopt.results.progress import Progress
from lemopt.results.summary import (
    Description,
    Report,
    shown_fields,
    summarize,
    write_fields,
    write_summary,
)
from lemopt.strategy.multilevel import measure_afresh, sharp_steps

CHECKPOINT_ITERATIONS, CHECKPOINT_SECONDS = 10, 300
# Cells. Such a run leaves little garbage, and collecting it would scan all of the caller's objects.
SMALL_MESH = 30_000
INTERRUPTED = "interrupted by"


def run(
    optimizer: Optimizer,
    out: str | Path,
    *,
    truth: Envelope | None = None,
    values: Sequence[Field] | None = None,
    names: Sequence[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    time_series: bool = False,
    void: int | Sequence[int] = (),
) -> dict[str, Any]:
    """Run an optimizer as `lemopt run` does: with a progress bar, checkpoints and output files.

    Parameters
    ----------
    optimizer
        An Optimizer that has not yet begun.
    out
        The folder for summary.json, history.csv, phases.png, checkpoint.h5 and the other outputs.
    truth
        The true phases of a synthetic test. They are drawn and scored, and steer nothing.
    values
        The coefficient of each phase. With `truth`, it gives the summary its `error_percent`.
    names
        A different name for each phase. By default they are named by their numbers.
    resume
        Whether to go on from the checkpoint in the folder, if it has one.
    overwrite
        Whether to replace the results in the folder.
    time_series
        Whether to write every iterate for ParaView, as history.pvd.
    void
        The number of a phase to draw as empty, or a list of them.

    Returns
    -------
    dict
        The content of summary.json. Read its `stop_reason` and `warnings`. The result itself is
        `optimizer.phases`, or later `lemopt.load(out)`.

    Raises
    ------
    InputError
        If the folder has results and neither `resume` nor `overwrite` is given, or if its
        checkpoint belongs to another problem.
    SolveError
        If a solve fails. The last checkpoint stays.
    KeyboardInterrupt
        After Ctrl-C, once the iteration has ended and the outputs are written.

    Examples
    --------
    >>> start = lemopt.Envelope.from_seeds(fd.UnitSquareMesh(8, 8), [[0.2, 0.3], [0.8, 0.4]])
    >>> summary = lemopt.run(lemopt.LBFGS(lemopt.Perimeter(), start, iterations=2), "results")
    >>> summary["stop_reason"]
    'reached the iteration limit'
    """
    identity = {"optimizer": type(optimizer).__name__, "problem": type(optimizer.problem).__name__}
    description = Description(
        phase_names(names, len(optimizer.phases)),
        truth,
        Report(values, penalty_in_objective=True, voids=void_phases(void, optimizer.phases)),
        identity,
        identity,
    )
    job = Run(optimizer, Path(out), description, time.monotonic())
    with naming_kernel_faults():
        summary = job.to_end(resume, overwrite, time_series)
    if job.signal:
        signal.raise_signal(job.signal)
    return summary


class Run:
    def __init__(
        self, optimizer: Optimizer, folder: Path, description: Description, began: float
    ) -> None:
        self._optimizer, self._folder, self._description = optimizer, folder, description
        self._mesh = optimizer.meshes[-1]
        self._comm = self._mesh.comm
        self._start = optimizer.start
        self._began = began
        self._history: list[dict[str, Any]] = []
        self._earlier_evaluations = 0
        self.signal = 0

    def to_end(self, resume: bool, overwrite: bool, time_series: bool = False) -> dict[str, Any]:
        optimizer, folder = self._optimizer, self._folder
        on_rank(self._comm, lambda: require_usable(folder, resume, overwrite))
        resume = resume and on_rank(self._comm, (folder / CHECKPOINT).exists)
        with self._catching_signals(), noting_warnings(self._description.warnings):
            if resume:
                self._restore(Checkpoint(folder / CHECKPOINT))
            try:
                self._iterate(resume, time_series)
            except SolveError as error:
                if self._history:  # the optimizer may be in mid-step, so the last checkpoint stands
                    self._finish(f"a solve failed: {error}", solvable=False)
                raise
            self._save()
            reason = optimizer.stop_reason or f"{INTERRUPTED} {signal.Signals(self.signal).name}"
            return self._finish(reason, solvable=True)

    def _iterate(self, resumed: bool, time_series: bool) -> None:
        optimizer, comm = self._optimizer, self._comm
        saved = time.monotonic()
        cell_counts = [Simplices.of(mesh).cell_count for mesh in optimizer.meshes]
        progress = Progress(cell_counts, lambda: optimizer.evaluations, silent=comm.rank > 0)
        try:
            for count, step in enumerate(optimizer):
                if count == 0:  # only now is it clear that there will be something new
                    on_rank(comm, lambda: self._begin_files(resumed))
                row = self._row(step)
                self._history.append(row)
                on_rank(comm, lambda row=row: self._write_rows(self._folder / HISTORY, [row], "a"))  # type: ignore[misc]
                self._description.report.follow(self._folder, step.phases)
                if time_series:
                    add_step(step.phases, self._folder, step.iteration)
                progress.show(row, step.iteration == 0 and not stack_of(step.phases).has_interface)
                signals, overdue = zip(
                    *comm.allgather((self.signal, time.monotonic() - saved > CHECKPOINT_SECONDS))
                )
                if any(signals):
                    self.signal = max(signals)
                    return
                if step.iteration % CHECKPOINT_ITERATIONS == 0 or any(overdue):
                    self._save()
                    saved = time.monotonic()
        finally:
            progress.close(finished=optimizer.stop_reason is not None)

    def _begin_files(self, resumed: bool) -> None:
        clear(self._folder, keep_checkpoint=resumed)
        with replacing(self._folder / HISTORY) as draft:
            self._write_rows(draft, self._history, "w")

    def _row(self, step: Step) -> dict[str, Any]:
        description, penalty = self._description, self._optimizer.penalty
        return {
            "iteration": step.iteration,
            "objective": step.objective
            - (0 if description.report.penalty_in_objective else penalty),
            "cells": stack_of(step.phases).grid.cell_count,
            "seconds": round(time.monotonic() - self._began, 4),
            "evaluations": self._earlier_evaluations + self._optimizer.evaluations,
            "penalty": penalty,
            **{
                f"volume_{name}": float(v)
                for name, v in zip(description.names, step.phases.volumes())
            },
        }

    @staticmethod
    def _write_rows(path: Path, rows: list[dict[str, Any]], mode: str) -> None:
        with path.open(mode, newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            if rows and file.tell() == 0:
                writer.writerow(rows[0])
            writer.writerows(row.values() for row in rows)

    def _save(self) -> None:
        content = {
            "identity": self._description.identity,
            "optimizer": self._optimizer.state(),
            "problem": as_sum(self._optimizer.problem).checkpoint_state(),
            "history": self._history,
            "evaluations": self._earlier_evaluations + self._optimizer.evaluations,
        }
        write_checkpoint(self._folder / CHECKPOINT, content, self._optimizer.phases)

    def _restore(self, checkpoint: Checkpoint) -> None:
        if difference := _difference(checkpoint.plain["identity"], self._description.identity):
            raise InputError(
                f"{checkpoint.path} belongs to a different problem: {difference}. Resume with the "
                "same case, or start again by overwriting it or in another folder."
            )
        content = checkpoint.content(self._optimizer.meshes)
        optimizer, problem = self._optimizer, as_sum(self._optimizer.problem)
        problem.restore_checkpoint_state(content.get("problem", []))
        optimizer.restore(content["optimizer"])
        stored, now = optimizer.objective, present_objective(optimizer)
        if abs(stored - now) > 1e-4 * abs(stored) + 1e-12:
            # Format 1 holds no problem's state, so one that has a state cannot give that objective.
            stateless = all(state is None for state in problem.checkpoint_state())
            if checkpoint.version > 1 or stateless:
                raise InputError(
                    f"{checkpoint.path} belongs to a different problem: its objective was "
                    f"{stored:.8g} and would now be {now:.8g}. Resume with the same data, or start "
                    "afresh."
                )
            measure_afresh(optimizer)
            warn(
                f"{checkpoint.path} is from an earlier release, which simulated or weighted the "
                "data differently. The run goes on from its phases, whose objective was "
                f"{stored:.6g} and is now {optimizer.objective:.6g}. Check that the data are the "
                "same."
            )
        self._history = content["history"]
        self._earlier_evaluations = content["evaluations"] - self._optimizer.evaluations
        self._began -= self._history[-1]["seconds"]

    def _finish(self, reason: str, solvable: bool) -> dict[str, Any]:
        phases, last = self._optimizer.phases.transferred(self._mesh), self._history[-1]
        functionals, thorough = functionals_of(self._optimizer), solvable and not self.signal
        self._make_room()
        described = summarize(phases, self._description, solvable)
        fields = shown_fields(functionals, phases) if thorough else ({}, {})
        write_with_fields(phases, self._folder, self._description.names, *fields)
        write_fields(
            self._folder,
            self._start,
            phases,
            curves(self._history, sharp_steps(self._optimizer)),
            self._description,
            described.get("error_percent"),
            thorough,
        )
        self._make_room()
        moved = not np.allclose(phases.volumes(), self._start.volumes(), rtol=1e-9, atol=0)
        moved |= self._description.report.may_be_empty and not phases.volumes()[1:].any()
        found = (
            [w for each in functionals for w in each.result_warnings(phases)] if thorough else []
        )
        for doubt in StopReason.parsed(reason).doubts(moved) + found:
            if doubt not in self._description.warnings:
                warn(doubt)
        included = last["penalty"] * self._description.report.penalty_in_objective
        values = {"plain_objective": last["objective"] - included}
        if solvable:
            values |= figures(self._optimizer, phases, included, sharp=thorough)
        noted = self._comm.allgather(self._description.warnings)
        summary = {
            "iterations": last["iteration"],
            "evaluations": self._earlier_evaluations + self._optimizer.evaluations,
            **{key: last[key] for key in ("objective", "penalty", "cells")},
            **values,
            "stop_reason": str(reason),
            "warnings": list(dict.fromkeys(sentence for part in noted for sentence in part)),
            "seconds": round(time.monotonic() - self._began, 2),
            **described,
        }
        on_rank(self._comm, lambda: write_summary(self._folder, summary))
        return summary

    def _make_room(self) -> None:
        if Simplices.of(self._mesh).cell_count > SMALL_MESH:
            return_memory()

    @contextmanager
    def _catching_signals(self) -> Iterator[None]:
        """Let the iteration in progress end. A second Ctrl-C does not wait."""

        def note(number: int, frame: Any) -> None:
            if self.signal == number == signal.SIGINT:
                raise KeyboardInterrupt
            self.signal = number

        main = threading.current_thread() is threading.main_thread()
        before = {
            number: signal.signal(number, note)
            for number in (signal.SIGINT, signal.SIGTERM)
            if main
        }
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _difference(stored: Any, current: Any, keys: str = "") -> str:
    """Describe the first setting that differs."""
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        stored, current = dict(enumerate(stored)), dict(enumerate(current))
    if isinstance(stored, dict) and isinstance(current, dict):
        found = (
            _difference(stored.get(k), current.get(k), f"{keys}{k}.") for k in stored | current
        )
        return next(filter(None, found), "")
    return "" if stored == current else f"{keys[:-1]} was {stored!r:.80} and is now {current!r:.80}"
