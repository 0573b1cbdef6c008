"""Driving an optimizer to its end, or to a signal."""

import signal
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lemopt.core.aliases import Field
from lemopt.core.installation import naming_kernel_faults
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError, noting_warnings
from lemopt.optimize.base import Optimizer
from lemopt.optimize.flow import GradientFlow
from lemopt.results.ending import write_outputs
from lemopt.results.film import add_frame, is_frame
from lemopt.results.folder import phase_names
from lemopt.results.inputs import inputs_of
from lemopt.results.journal import Journal
from lemopt.results.paraview import add_step
from lemopt.results.plots import void_phases
from lemopt.results.progress import Progress
from lemopt.results.summary import Description, Report

CHECKPOINT_ITERATIONS, CHECKPOINT_SECONDS = 10, 300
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
        Whether to write every iterate for ParaView, as history.pvd. A GradientFlow writes a hundred
        of them anyway, and animation.gif.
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
        If the folder has results and neither `resume` nor `overwrite` is given, if another run
        is writing to it, or if its checkpoint belongs to another problem.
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
        inputs=inputs_of(optimizer),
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
        self._journal = Journal(optimizer, folder, description, began)
        self.signal = 0

    def to_end(self, resume: bool, overwrite: bool, time_series: bool = False) -> dict[str, Any]:
        journal = self._journal
        with (
            self._catching_signals(),
            noting_warnings(journal.description.warnings),
            journal.opened(resume, overwrite),
        ):
            try:
                self._iterate(time_series)
            except SolveError as error:
                if journal.history:  # the optimizer may be in mid-step: the last checkpoint stands
                    reason = f"a solve failed: {error}"
                    write_outputs(journal, reason, solvable=False, thorough=False)
                raise
            journal.save()
            stopped = journal.optimizer.stop_reason
            reason = stopped or f"{INTERRUPTED} {signal.Signals(self.signal).name}"
            return write_outputs(journal, reason, solvable=True, thorough=not self.signal)

    def _iterate(self, time_series: bool) -> None:
        journal = self._journal
        optimizer, comm, saved = journal.optimizer, journal.comm, time.monotonic()
        cell_counts = [Simplices.of(mesh).cell_count for mesh in optimizer.meshes]
        end_time = optimizer.end_time if isinstance(optimizer, GradientFlow) else None
        progress = Progress(cell_counts, lambda: optimizer.evaluations, comm.rank > 0, end_time)
        try:
            for step in optimizer:
                row = journal.record(step)
                journal.description.report.follow(journal.folder, step.phases)
                is_shown = end_time is not None and is_frame(journal.history, end_time)
                if time_series or is_shown:
                    add_step(step.phases, journal.folder, journal.history)
                if is_shown:
                    add_frame(step.phases, journal.folder, step.iteration)
                progress.show(row, step.iteration == 0 and not stack_of(step.phases).has_interface)
                signals, overdue = zip(
                    *comm.allgather((self.signal, time.monotonic() - saved > CHECKPOINT_SECONDS))
                )
                if any(signals):
                    self.signal = max(signals)
                    return
                if step.iteration % CHECKPOINT_ITERATIONS == 0 or any(overdue):
                    journal.save()
                    saved = time.monotonic()
        finally:
            progress.close(finished=optimizer.stop_reason is not None)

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
