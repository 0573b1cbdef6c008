"""Recordings that are held to what a fresh call of their function gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from lemopt.core.parallel import anywhere, largest
from lemopt.core.simplices import Simplices
from lemopt.derivatives.blocks import ARITHMETIC, CONSTANT, FIELD, LITERAL, values_of
from lemopt.derivatives.tape import FIELD_MEND, FORM_MEND, NUMBER_MEND, Recording
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, SolveError

ROUNDING = 1e-12  # relative, as are the next two
DIRECT = 1e-9  # how far two calls with direct solves may differ
OWN_ITERATION = 1e-4  # and two in which a loop of the user's ends elsewhere
AMPLIFICATION = 1e3  # from a solver's tolerance to the error of the value

LEAKS = {
    ARITHMETIC: f"A number that depends on the phases has left the tape. {NUMBER_MEND}",
    LITERAL: f"An assembled number is used in a form or DirichletBC as if fixed. {FORM_MEND}",
    CONSTANT: f"An assembled number is put into a Constant, which forms take as fixed. {FORM_MEND}",
    FIELD: "A Function gets values that depend on the phases behind the tape's back, or is part of "
    f"an expression in a DirichletBC. {FIELD_MEND} Give a DirichletBC one Function.",
}
UNSTEADY = (
    "The function does not do the same at each call. Reset the Functions and Constants that it "
    "carries over, draw no random numbers in it, and keep parameters that change in Constants."
)
BRANCH = (
    "A Python branch on something off the tape has gone the other way. Compare assembled numbers "
    "as they are, without float() or .dat, or use np.maximum(a, b) and fd.conditional."
)
UNFOLLOWED = (
    "Something is changed behind the tape's back, such as a Function through .dat or a DirichletBC "
    f"by set_value(). {FIELD_MEND} If it is a solver's inexactness, tighten its tolerances."
)


class OffTape(InputError):
    """A replay disagrees with a fresh call, by the relative `gap`."""

    gap = 0.0


class Audit:
    """The replays that one run has used. Each is recorded afresh when the run first meets it."""

    def __init__(self, strict: bool = True) -> None:
        self.strict = strict  # otherwise it is for the owner to look at `faults`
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
        for replay in self.replays:
            if replay.fits(phases):
                replay.confirm(phases)


_audit: ContextVar[Audit | None] = ContextVar("audit", default=None)


def active_audit() -> Audit | None:
    return _audit.get()


class Replay(Recording):
    """A Recording that renews itself when it must, and refuses a function that it cannot follow."""

    def __init__(self, function: Callable[[Any], Any], phases: Envelope) -> None:
        self._probed = self._always_afresh = False
        self._confirmed: Envelope | None = None
        super().__init__(function, phases)
        self._joins_audit()

    def fits(self, phases: Envelope) -> bool:
        return stack_of(phases).grid is self.grid and len(phases) == self.count

    def value(self, phases: Envelope) -> float:
        if self._joins_audit():  # anything may have changed since the last run
            self._probed, self._confirmed = False, None
            self._record(phases)
        elif self._outdated():
            self._record(phases)
        elif phases is not self._current:
            self._probe()
            if self._always_afresh:
                self._record(phases)
        return self.replayed(phases)

    def confirm(self, phases: Envelope) -> None:
        """Raise OffTape unless a fresh call agrees with the value at these phases."""
        if phases is self._confirmed:
            return
        self.value(phases)
        if phases is self.recorded_at:
            self._probed = False
            self._probe()
        else:
            self._compare(self, Recording(self.function, phases))
        self._confirmed = phases

    def _record(self, phases: Envelope) -> None:
        super()._record(phases)
        self._always_afresh |= self.may_branch()
        self._given = [(holder, values_of(holder)) for holder in self.given()]

    def _derivatives(self, controls: list) -> list[np.ndarray]:
        phases = self._current
        assert phases is not None
        self._probe()
        self.replayed(phases)
        return super()._derivatives(controls)

    def _joins_audit(self) -> bool:
        audit = _audit.get()
        if audit is None or self in audit.replays:
            return False
        audit.replays.append(self)
        return True

    def _outdated(self) -> bool:
        """Tell whether the user has changed a Constant or Function since the recording."""
        same = (np.array_equal(values_of(holder), then, True) for holder, then in self._given)
        return anywhere(self.grid.comm, not all(same))

    @no_annotations
    def _probe(self) -> None:
        """Compare with a call on slightly moved phases, before the tape is first relied on."""
        audit = _audit.get()
        if self._probed or (audit and audit.faults):
            return
        random = np.random.default_rng(0)
        base: Recording = self
        for cells in (0.2, 0.02, 0.002):  # a branch between two calls says nothing of leaks
            velocity = self.grid.function(smooth_field(self.grid, random))
            moved = base.recorded_at.transported(velocity, cells * self.grid.spacing)
            with suppress(SolveError):  # these phases are ours, so their failure is not the user's
                fresh = Recording(self.function, moved)
                if fresh.path() == base.path():
                    if np.isfinite(fresh.recorded_value):
                        self._compare(base, fresh)
                    break
                self._always_afresh, base = True, fresh
        self._probed = not (audit and audit.faults)

    def _compare(self, base: Recording, fresh: Recording) -> None:
        replayed, called = base.replayed(fresh.recorded_at), fresh.recorded_value
        size = max(abs(replayed), abs(called), abs(base.recorded_value))
        gap = abs(replayed - called) / size if size else 0.0
        self._always_afresh |= fresh.path() != base.path()
        if gap <= ROUNDING or not (cause := _cause(base, fresh, gap)):
            return
        fault = OffTape(
            f"The tape cannot follow the function: on moved phases its replay gives "
            f"{replayed:.10g}, but a fresh call gives {called:.10g}. {cause}"
        )
        fault.gap = gap
        audit = _audit.get()
        if audit is None or audit.strict:
            raise fault
        audit.faults.append(fault)


def smooth_field(grid: Simplices, random: np.random.Generator) -> np.ndarray:
    """A few random long waves, the same on any number of ranks."""
    waves = random.normal(scale=3, size=(grid.dim, 6)) / grid.length
    angles = grid.points @ waves + random.uniform(0, 2 * np.pi, 6)
    return np.sin(angles) @ random.normal(size=(6, grid.dim)) / 3


def _cause(old: Recording, fresh: Recording, gap: float) -> str | None:
    """Why a replay is off by `gap`, or None if the solvers' tolerances explain it.

    A replay takes some inputs as given. One that changes with the phases is a leak, however small
    its share of the value, and no solver's inexactness can mimic that.
    """
    allowed = np.clip(AMPLIFICATION * old.solver_tolerance(), DIRECT, 0.05)
    if old.path() != fresh.path():
        return None if gap <= max(allowed, OWN_ITERATION) else BRANCH
    if max(input_changes(old, fresh).values()) <= ROUNDING:
        return None if gap <= allowed else UNFOLLOWED
    # Warm starts change too, but with the call before. These two calls follow the same phases.
    again, back = (Recording(old.function, r.recorded_at) for r in (fresh, old))
    if again.path() == back.path() == fresh.path():
        with_phases, with_history = input_changes(again, back), input_changes(fresh, again)
        for kind, change in with_phases.items():
            if change > max(ROUNDING, 10 * with_history[kind]):
                return LEAKS[kind]
    return None if gap <= max(allowed, OWN_ITERATION) else UNSTEADY


def input_changes(first: Recording, second: Recording) -> dict[str, float]:
    """For each kind of input, the largest relative difference between two recordings."""
    changes = dict.fromkeys(LEAKS, 0.0)
    for (kind, one), (_, other) in zip(first.inputs(), second.inputs()):
        if one.shape != other.shape:  # UFL drops a term that is zero
            changes[kind] = 1.0
        elif size := np.abs([one, other]).max(initial=0):
            changes[kind] = max(changes[kind], np.abs(one - other).max() / size)
    return {kind: largest(first.grid.comm, np.array(change)) for kind, change in changes.items()}
