"""Checks of a derivative formula against the tape and against Taylor's theorem."""

from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from lemopt.core.parallel import joined, largest
from lemopt.core.simplices import Simplices
from lemopt.derivatives import causes, cut_cell
from lemopt.derivatives.boundary_terms import Verdict, on_the_boundary
from lemopt.derivatives.replay import Audit, Replay
from lemopt.derivatives.slopes import smooth_field
from lemopt.derivatives.tape import QUADRATURE, NoFunctional, Recording, fixed_quadrature
from lemopt.derivatives.taylor import MINIMUM_RATE, shift_rate, transport_rate
from lemopt.derivatives.terms import terms_of
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError

DIRECTIONS = 4  # of finite differences, to tell a factor from chance
NO_INTERFACE = (
    "The phases have no interface, so the cut-cell derivative is zero and was not tested. Check at "
    "phases that have one."
)


@dataclass(frozen=True, eq=False)
class DerivativeReport:
    """What `check_derivative` found. It is true if all is well, and prints as a short report.

    If the problem has no `functional`, only `cut_cell_rate` is measured, and the other figures are
    NaN.

    Attributes
    ----------
    error
        ‖formula − tape‖ / ‖tape‖, over all velocities that vanish on the boundary.
    location
        The point where that difference is largest.
    phases_at_location
        The phases at that point.
    difference
        The whole difference, as a Function.
    value_error
        The relative difference between the problem's `value` and its `functional`.
    taylor_rate
        The order of the Taylor remainder as the mesh moves. A right derivative gives 2, or infinity
        if J is linear, and a wrong one gives 1. From 1.9 on it passes.
    cut_cell_rate
        The same for the cut-cell derivative, as the phases move over the fixed mesh.
    tolerance
        The most that `error` and `value_error` may be.
    causes
        The mistakes that were confirmed, as sentences. Of named terms they name only wrong ones.
    untested
        The terms that could not be tested, each with the reason. They do not make the report false.
    boundary_error
        Like `error`, for the velocities on the boundary that tested the formula's boundary terms.
        It is NaN if none did.
    """

    error: float
    location: np.ndarray
    phases_at_location: tuple[int, ...]
    difference: fd.Function
    value_error: float
    taylor_rate: float
    cut_cell_rate: float
    tolerance: float
    causes: tuple[str, ...] = ()
    untested: tuple[str, ...] = ()
    boundary_error: float = np.nan
    _taped: bool = field(default=True, repr=False)

    def __bool__(self) -> bool:
        return not self.causes and all(passed for passed, _ in self._findings())

    def __str__(self) -> str:
        lines = [f"{'ok   ' if passed else 'WRONG'} {text}" for passed, text in self._findings()]
        if not self._taped:
            lines.append("      Nothing else is checked, as there is no functional() to tape.")
        lines += [f"Not tested: {text}" for text in self.untested]
        return "\n".join(lines + [f"Likely cause: {cause}" for cause in self.causes])

    def assert_correct(self) -> None:
        """Raise an AssertionError that carries the report, unless all is well."""
        __tracebackhide__ = True
        if not self:
            raise AssertionError(f"The shape derivative is wrong:\n{self}")

    def _findings(self) -> list[tuple[bool, str]]:
        transport = _rate_finding("cut-cell, transport", self.cut_cell_rate)
        if not self._taped:
            return [transport]
        agreement = f"formula against tape: relative error {self.error:.1e}"
        if not self.error <= self.tolerance:
            point = ", ".join(f"{x:.4g}" for x in self.location)
            phases = " and ".join(map(str, self.phases_at_location))
            place = "inside phase" if len(self.phases_at_location) == 1 else "between phases"
            agreement += f", largest at ({point}), {place} {phases}"
        boundary = f"boundary terms against tape: relative error {self.boundary_error:.1e}"
        tested = not np.isnan(self.boundary_error)
        return [
            (self.error <= self.tolerance, agreement),
            *([(self.boundary_error <= self.tolerance, boundary)] if tested else []),
            (
                self.value_error <= self.tolerance,
                f"value against tape: relative error {self.value_error:.1e}",
            ),
            _rate_finding("distributed, moving mesh", self.taylor_rate),
            transport,
        ]


@no_annotations
def check_derivative(
    problem: Any, phases: Envelope, formula: Any = None, *, tolerance: float = 1e-9, seed: int = 0
) -> DerivativeReport:
    """Compare a distributed shape derivative with pyadjoint's, and run Taylor tests.

    Parameters
    ----------
    problem
        The Problem. If it has no `functional`, only its `fraction_derivative` is tested.
    phases
        Where to check. They must have an interface. A mesh of 8 to 16 cells a side is enough.
    formula
        Tensors, a form that is linear in a CG1 velocity, a Cofunction, or a function of the phases
        that returns one of these. A dict of them, by name, stands for their sum, and lets the
        report name a wrong term. By default it is the problem's own derivative.
    tolerance
        The largest relative error that passes. Raise it for iterative or nonlinear solves.
    seed
        For the random velocities of the Taylor tests.

    Returns
    -------
    DerivativeReport
        It is true if the derivative is right. Print it to see the errors and their likely causes,
        or call its `assert_correct()` in a test.

    Raises
    ------
    InputError
        If the formula is of another kind, or the problem has no `functional` to compare it with.

    Examples
    --------
    >>> phases = lemopt.Envelope.from_seeds(fd.UnitSquareMesh(8, 8), [[0.2, 0.3], [0.8, 0.4]])
    >>> formula = lemopt.Tensors(S1=phases.fractions[1] * fd.Identity(2))
    >>> lemopt.check_derivative(lemopt.Volume(1), phases, formula).assert_correct()
    """
    grid, random = stack_of(phases).grid, np.random.default_rng(seed)
    shift, nudge, *velocities = (smooth_field(grid, random) for _ in range(2 + DIRECTIONS))
    # Where an interface runs through vertices J has kinks, so test a little to one side.
    nudged = phases.transported(grid.function(nudge), 0.1 * grid.spacing)
    audit = Audit(strict=False)
    with audit.active():
        try:
            report = _against_tape(problem, phases, nudged, formula, shift, tolerance)
        except NoFunctional:
            if formula is not None:
                raise InputError(
                    f"A formula is checked against the tape, so {type(problem).__name__} needs a "
                    "functional(). Without the formula, its fraction_derivative() is checked."
                ) from None
            report = _without_tape(grid, tolerance)
        derivative = problem.cut_cell_derivative(nudged).dat.data_ro
        rate = transport_rate(problem.value, derivative, nudged, velocities[0])
        report = replace(report, cut_cell_rate=rate)
        if audit.faults:  # which explain all else
            gap = max(report.value_error, *(fault.gap for fault in audit.faults))
            return replace(report, value_error=gap, causes=(str(audit.faults[0]),))
        if not stack_of(nudged).has_interface:
            return replace(report, cut_cell_rate=np.nan, causes=(*report.causes, NO_INTERFACE))
        if not rate >= MINIMUM_RATE:
            cause = _cut_cell_cause(problem, nudged, velocities, audit)
            if cause not in report.causes:
                return replace(report, causes=(*report.causes, cause))
    return report


def _against_tape(
    problem: Any,
    phases: Envelope,
    nudged: Envelope,
    formula: Any,
    shift: np.ndarray,
    tolerance: float,
) -> DerivativeReport:
    stack = stack_of(phases)
    grid = stack.grid
    inside = ~grid.on_boundary[:, None]
    recording = Recording(problem.functional, phases)
    taped_value, by_tape = recording.value(phases), recording.by_shift(phases)
    terms = terms_of(problem, phases, formula)
    by_hand = np.sum([term.rows for term in terms], axis=0)
    difference = grid.with_halo(by_hand - by_tape) * inside
    # A derivative that is zero, like that of the whole volume, is compared with J's own scale.
    floor = 1e-4 * abs(taped_value) / (grid.length * np.sqrt(grid.vertex_count))
    norm = max(np.sqrt(grid.dot(by_tape * inside[: grid.owned], by_tape)), floor)
    error = _relative(np.sqrt(grid.dot(difference, difference)), norm)
    shift = shift * inside
    rate = shift_rate(recording, by_hand, shift)
    # Now, while the problem's tensors hold for these phases:
    mismatch = causes.Mismatch(terms, by_hand, by_tape, phases, recording, norm, tolerance)
    found, rest = ([], by_hand - by_tape) if error <= tolerance else mismatch.causes()
    # A problem's own derivative has to hold only for velocities that vanish on the boundary.
    testable = formula is not None and np.isfinite(error)
    boundary = on_the_boundary(mismatch, rest, tolerance) if testable else Verdict()
    found += boundary.causes
    if not rate >= MINIMUM_RATE and not shift_rate(recording, by_tape, shift) >= MINIMUM_RATE:
        with fixed_quadrature():
            fixed = Recording(problem.functional, phases)
            mended = shift_rate(fixed, fixed.by_shift(phases), shift) >= MINIMUM_RATE
        found.append(QUADRATURE if mended else causes.TAPE_FAILS)
    value_gaps = [
        problem.value(phases) - taped_value,
        problem.value(nudged) - Recording(problem.functional, nudged).value(nudged),
    ]
    value_error = _relative(np.abs(value_gaps).max(), abs(taped_value))
    if not value_error <= tolerance:
        found.append("value() and functional() give different values.")
    sizes = np.linalg.norm(difference, axis=1)
    worst = (sizes == largest(grid.comm, sizes)) | np.isnan(sizes)
    rows = np.column_stack([grid.points, grid.vertex_sums(stack.fractions)])
    row = joined(grid.comm, rows[worst][:1])[0]
    return DerivativeReport(
        error=error,
        location=row[: grid.dim],
        phases_at_location=tuple(np.flatnonzero(row[grid.dim :]).tolist()),
        difference=grid.function(difference, "formula_minus_tape"),
        value_error=value_error,
        taylor_rate=rate,
        cut_cell_rate=np.nan,
        tolerance=tolerance,
        causes=tuple(found),
        untested=tuple(boundary.untested),
        boundary_error=max(boundary.errors, default=np.nan),
    )


def _without_tape(grid: Simplices, tolerance: float) -> DerivativeReport:
    return DerivativeReport(
        error=np.nan,
        location=np.full(grid.dim, np.nan),
        phases_at_location=(),
        difference=grid.function(np.zeros_like(grid.points), "formula_minus_tape"),
        value_error=np.nan,
        taylor_rate=np.nan,
        cut_cell_rate=np.nan,
        tolerance=tolerance,
        _taped=False,
    )


def _cut_cell_cause(
    problem: Any, phases: Envelope, velocities: list[np.ndarray], audit: Audit
) -> str:
    stack = stack_of(phases)
    grid, step = stack.grid, 1e-4 * stack.grid.spacing

    def slopes(derivative: np.ndarray) -> np.ndarray:
        return np.array([grid.dot(derivative, velocity) for velocity in velocities])

    def measured(velocity: np.ndarray) -> float:
        ends = [phases.transported(grid.function(velocity), time) for time in (step, -step)]
        return (problem.value(ends[0]) - problem.value(ends[1])) / (2 * step)

    try:
        sensitivity = np.asarray(problem.fraction_derivative(phases))
    except NoFunctional:  # on the fitted mesh
        sensitivity = np.zeros_like(stack.fractions)
    by_phase = (cut_cell.through_fractions(stack, sensitivity * k) for k in np.eye(stack.count))
    shares = [slopes(cut_cell.through_transport(stack, by_values)) for by_values in by_phase]
    claimed = slopes(problem.cut_cell_derivative(phases).dat.data_ro)
    cause = causes.of_cut_cell(claimed, np.array(list(map(measured, velocities))), np.array(shares))
    if cause:
        return cause
    for replay in list(audit.replays):
        if not _passes_taylor_test(replay, phases, velocities[0]):
            with fixed_quadrature():
                mended = _passes_taylor_test(replay, phases, velocities[0])
            return QUADRATURE if mended else causes.TAPE_FAILS
    return causes.NO_DERIVATIVE


def _passes_taylor_test(replay: Replay, phases: Envelope, velocity: np.ndarray) -> bool:
    """Test the cut-cell derivative of one taped function, on a new tape."""
    again = type(replay)(replay.function, phases)
    return transport_rate(again.value, again.by_velocity(phases), phases, velocity) >= MINIMUM_RATE


def _rate_finding(name: str, rate: float) -> tuple[bool, str]:
    return rate >= MINIMUM_RATE, f"Taylor rate ({name}): {rate:.2f}"


def _relative(difference: float, size: float) -> float:
    if size:
        return float(difference / size)
    return 0.0 if difference == 0 else np.inf
