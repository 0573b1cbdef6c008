"""Evaluating a user's function by replaying its tape, and checking that the tape can be trusted.

A replay is cheaper than a call, but it repeats only what the tape has seen. Two checks are made
before the tape is first relied on:

- its value on slightly moved phases must be that of a fresh call;
- its derivative must agree with difference quotients of its values.

Optimizers repeat the first check during a run, through an `Audit`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from lemopt.core.parallel import anywhere
from lemopt.derivatives import cut_cell
from lemopt.derivatives.leaks import cause_of_gap
from lemopt.derivatives.slopes import has_mixed_cells, smooth_field, wrong_slope
from lemopt.derivatives.tape import QUADRATURE, Recording, fixed_quadrature
from lemopt.derivatives.values import values_of
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, SolveError, warn

MOVES = (0.2, 0.02, 0.002)  # in cells: how far the phases move for the check of the value
WRONG_ADJOINT = (
    "The cause was not found. Each solve must satisfy its equation: ksp_type preonly needs an "
    "exact preconditioner, a nonlinear equation needs more than snes_type ksponly, callbacks must "
    "not change it, and in a LinearVariationalProblem the old value needs a Function of its own. "
    "Assign to whole Functions, not to subsets. Where an integrand is no polynomial, state its "
    "degree, as in dx(degree=4)."
)


class OffTape(InputError):
    """The tape contradicts the function. `gap` is the relative error of its value, if any."""

    def __init__(self, message: str, gap: float = 0.0) -> None:
        super().__init__(message)
        self.gap = gap


class Audit:
    """The replays that one run has used, and the faults that their checks have found.

    A strict audit raises each fault. Any other collects them in `faults`.
    """

    def __init__(self, strict: bool = True) -> None:
        self.strict = strict
        self.replays: list[Replay] = []
        self.faults: list[OffTape] = []

    @contextmanager
    def active(self) -> Iterator[None]:
        token = _audit.set(self)
        try:
            yield
        finally:
            _audit.reset(token)

    def confirm(self, phases: Envelope) -> None:
        """Check each replay on these phases' mesh against its function."""
        for replay in self.replays:
            if replay.fits(phases):
                replay.confirm(phases)


_audit: ContextVar[Audit | None] = ContextVar("audit", default=None)


def active_audit() -> Audit | None:
    return _audit.get()


def report(fault: OffTape) -> None:
    """Raise the fault, unless the active audit collects faults."""
    audit = active_audit()
    if audit is None or audit.strict:
        raise fault
    audit.faults.append(fault)


def fault_is_known() -> bool:
    audit = active_audit()
    return audit is not None and bool(audit.faults)


class Replay:
    """The value and the derivatives of a function of the phases, on one mesh.

    The function is recorded again at the start of each run, and when the user has changed one of
    its Constants or Functions. A function with Python branches is recorded for each evaluation.
    """

    _confirmed_at: Envelope | None

    def __init__(self, function: Callable[[Any], Any], phases: Envelope) -> None:
        self.function = function
        self._records_each_time = False
        self._start(phases)

    @property
    def recorded_at(self) -> Envelope:
        return self.recording.recorded_at

    @property
    def recorded_value(self) -> float:
        return self.recording.recorded_value

    def fits(self, phases: Envelope) -> bool:
        """Tell whether the phases have the recording's mesh and number."""
        return stack_of(phases).grid is self.recording.grid and len(phases) == self.recording.count

    def value(self, phases: Envelope) -> float:
        self._update(phases)
        return self.recording.value(phases)

    def by_shift(self, phases: Envelope) -> np.ndarray:
        """The distributed derivative, with a row for each owned vertex."""
        self._prepare_derivative(phases)
        return self.recording.by_shift(phases)

    def by_fractions(self, phases: Envelope) -> np.ndarray:
        """∂J/∂fractions, as (cells, phases)."""
        self._prepare_derivative(phases)
        return self.recording.by_fractions(phases)

    def by_velocity(self, phases: Envelope) -> np.ndarray:
        """The derivative under transport, as a vertex array."""
        stack = stack_of(phases)
        by_values = cut_cell.through_fractions(stack, self.by_fractions(phases))
        return cut_cell.through_transport(stack, by_values)

    def confirm(self, phases: Envelope) -> None:
        """Report a fault unless a fresh call agrees with the value at these phases."""
        if phases is self._confirmed_at:
            return
        self._update(phases)
        if phases is self.recorded_at:  # where a fresh call would prove nothing
            self._check_value()
        else:
            self._compare(self.recording, Recording(self.function, phases))
        self._confirmed_at = phases

    def _start(self, phases: Envelope) -> None:
        """Record the function, with all checks still to be made."""
        self._value_checked = self._slope_checked = False
        self._confirmed_at = None
        self._record(phases)
        if audit := active_audit():
            audit.replays.append(self)

    def _record(self, phases: Envelope) -> None:
        self._use(Recording(self.function, phases))
        self._records_each_time |= self.recording.may_branch()

    def _use(self, recording: Recording) -> None:
        self.recording = recording
        self._parameters = [(holder, values_of(holder)) for holder in recording.given()]

    def _update(self, phases: Envelope) -> None:
        """Make sure that the recording holds for these phases."""
        audit = active_audit()
        if audit is not None and self not in audit.replays:
            self._start(phases)  # anything may have changed since the last run
        elif self._parameters_changed():
            self._record(phases)
        elif phases is not self.recording.current:
            if not self._value_checked:
                self._check_value()
            if self._records_each_time:
                self._record(phases)

    def _prepare_derivative(self, phases: Envelope) -> None:
        self._update(phases)
        if not self._value_checked:
            self._check_value()
        if not self._slope_checked and has_mixed_cells(phases):
            self._check_slope(phases)

    def _parameters_changed(self) -> bool:
        changed = [
            not np.array_equal(values_of(holder), recorded, equal_nan=True)
            for holder, recorded in self._parameters
        ]
        return anywhere(self.recording.grid.comm, changed)

    @no_annotations
    def _check_value(self) -> None:
        """Compare a replay with a fresh call on slightly moved phases.

        If the call takes another branch, the two cannot be compared. Then that call is the one to
        replay, after a shorter move.
        """
        if fault_is_known():
            return
        old, random = self.recording, np.random.default_rng(0)
        for cells in MOVES:
            velocity = old.grid.function(smooth_field(old.grid, random))
            moved = old.recorded_at.transported(velocity, cells * old.grid.spacing)
            with suppress(SolveError):  # we chose these phases, so a failure is not the user's
                fresh = Recording(self.function, moved)
                if fresh.path() == old.path():
                    if np.isfinite(fresh.recorded_value):
                        self._compare(old, fresh)
                    break
                self._records_each_time, old = True, fresh
        self._value_checked = not fault_is_known()

    def _compare(self, old: Recording, fresh: Recording) -> None:
        """Report a fault unless `old`, replayed at the phases of `fresh`, gives its value."""
        replayed, called = old.value(fresh.recorded_at), fresh.recorded_value
        size = max(abs(replayed), abs(called), abs(old.recorded_value))
        gap = abs(replayed - called) / size if size else 0.0
        self._records_each_time |= fresh.path() != old.path()
        if cause := cause_of_gap(old, fresh, gap):
            message = (
                f"The tape cannot follow the function: on moved phases its replay gives "
                f"{replayed:.10g}, but a fresh call gives {called:.10g}. {cause}"
            )
            report(OffTape(message, gap))

    @no_annotations
    def _check_slope(self, phases: Envelope) -> None:
        """Compare the derivative with difference quotients. An error of quadrature only warns."""
        if fault_is_known():
            return
        wrong = None
        with suppress(SolveError):  # if the adjoint fails, it will again for the user's phases
            wrong = wrong_slope(self.recording, phases)
        if wrong and self._is_right_with_fixed_quadrature(phases):
            warn(f"The tape's derivative is inexact: {wrong}. {QUADRATURE}")
        elif wrong:
            report(OffTape(f"The tape cannot follow the function: {wrong}. {WRONG_ADJOINT}"))
        self._slope_checked = not fault_is_known()

    def _is_right_with_fixed_quadrature(self, phases: Envelope) -> bool:
        if None in self.recording.degrees():
            with suppress(SolveError), fixed_quadrature():
                return wrong_slope(Recording(self.function, phases), phases) is None
        return False
