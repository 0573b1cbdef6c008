"""Checks of a derivative formula against the tape and against Taylor's theorem."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from lemopt.core.parallel import anywhere, joined, largest
from lemopt.core.simplices import Simplices
from lemopt.derivatives import causes, cut_cell
from lemopt.derivatives.replay import Audit, Replay
from lemopt.derivatives.slopes import smooth_field
from lemopt.derivatives.tape import QUADRATURE, NoFunctional, Recording, fixed_quadrature
from lemopt.derivatives.tensors import Tensors, on_fixed_mesh
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry.fitting import fitted_stack

MINIMUM_RATE = 1.9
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
        The mistakes that were confirmed, as sentences.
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
    _taped: bool = field(default=True, repr=False)

    def __bool__(self) -> bool:
        return not self.causes and all(passed for passed, _ in self._findings())

    def __str__(self) -> str:
        lines = [f"{'ok   ' if passed else 'WRONG'} {text}" for passed, text in self._findings()]
        if not self._taped:
            lines.append("      Nothing else is checked, as there is no functional() to tape.")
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
        return [
            (self.error <= self.tolerance, agreement),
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
        that returns one of these. By default it is the problem's own derivative.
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
        rate = _transport_rate(problem.value, derivative, nudged, velocities[0])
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
    formula = _resolved(problem, phases, formula)
    by_hand = np.array(_assembled(formula, phases).dat.data_ro)
    difference = grid.with_halo(by_hand - by_tape) * inside
    # A derivative that is zero, like that of the whole volume, is compared with J's own scale.
    floor = 1e-4 * abs(taped_value) / (grid.length * np.sqrt(grid.vertex_count))
    norm = max(np.sqrt(grid.dot(by_tape * inside[: grid.owned], by_tape)), floor)
    error = _relative(np.sqrt(grid.dot(difference, difference)), norm)
    shift = shift * inside
    rate, found = _shift_rate(recording, by_hand, shift), []
    if not error <= tolerance:  # now, while the problem's tensors hold for these phases
        found.append(causes.Mismatch(formula, by_hand, by_tape, phases, recording).cause())
    if not rate >= MINIMUM_RATE and not _shift_rate(recording, by_tape, shift) >= MINIMUM_RATE:
        with fixed_quadrature():
            fixed = Recording(problem.functional, phases)
            mended = _shift_rate(fixed, fixed.by_shift(phases), shift) >= MINIMUM_RATE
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
    return _transport_rate(again.value, again.by_velocity(phases), phases, velocity) >= MINIMUM_RATE


def _resolved(problem: Any, phases: Envelope, formula: Any) -> Any:
    """The formula as Tensors, a form or a Cofunction."""
    if formula is None:
        derivative, tensors = problem.distributed_derivative(phases), problem.tensors(phases)
        if tensors is None:
            return derivative
        # Tensors can be taken apart to find a mistake, but a subclass may add to them.
        rest = derivative.dat.data_ro - tensors.distributed(phases).dat.data_ro
        return derivative if anywhere(phases.mesh.comm, rest) else tensors
    if callable(formula) and not isinstance(formula, ufl.BaseForm):
        return formula(phases)
    return formula


def _assembled(formula: Any, phases: Envelope) -> fd.Cofunction:
    if isinstance(formula, Tensors):
        return formula.distributed(phases)
    if isinstance(formula, ufl.BaseForm):
        spaces = [argument.function_space() for argument in formula.arguments()]
        mesh = spaces[0].mesh() if spaces else phases.mesh
        fitted = mesh is not phases.mesh and fitted_stack(mesh) is not None
        if spaces == [Simplices.of(mesh if fitted else phases.mesh).vector_space]:
            derivative = formula if isinstance(formula, fd.Cofunction) else fd.assemble(formula)
            return on_fixed_mesh(derivative, phases) if fitted else derivative
    raise InputError(
        "A formula must be lemopt.Tensors, or a form or Cofunction whose one argument is in "
        'VectorFunctionSpace(mesh, "CG", 1).'
    )


def _rate_finding(name: str, rate: float) -> tuple[bool, str]:
    return rate >= MINIMUM_RATE, f"Taylor rate ({name}): {rate:.2f}"


def _relative(difference: float, size: float) -> float:
    if size:
        return float(difference / size)
    return 0.0 if difference == 0 else np.inf


def _shift_rate(recording: Recording, derivative: np.ndarray, shift: np.ndarray) -> float:
    """The Taylor rate of a distributed derivative, as the vertices move."""
    grid, phases = recording.grid, recording.recorded_at
    return _taylor_rate(
        lambda step: recording.shifted_value(phases, step * shift),
        recording.recorded_value,
        grid.dot(derivative, shift),
        grid,
    )


def _transport_rate(
    value: Callable[[Envelope], float],
    derivative: np.ndarray,
    phases: Envelope,
    velocity: np.ndarray,
) -> float:
    """The Taylor rate of a cut-cell derivative, as the phases are transported."""
    grid = stack_of(phases).grid
    return _taylor_rate(
        lambda step: value(phases.transported(grid.function(velocity), step)),
        value(phases),
        grid.dot(derivative, velocity),
        grid,
    )


def _taylor_rate(
    moved: Callable[[float], float], value: float, slope: float, grid: Simplices
) -> float:
    """The least order of J(ε) − J − ε dJ over two halvings of ε.

    Kinks and cubic terms can spoil a rate, so a poor one is measured again with shorter steps.
    That cannot help a wrong slope, whose rate tends to 1.
    """
    rate = np.inf
    for longest in 0.02 * grid.spacing * np.array([1, 1 / 16, 1 / 256]):
        steps = longest / np.array([1, 2, 4])
        remainders = np.abs([moved(step) - value - step * slope for step in steps])
        if remainders[-1] <= 1e-13 * abs(value):
            break
        rate = float(np.min(np.log2(remainders[:-1] / remainders[1:])))
        if not rate < MINIMUM_RATE:
            break
    return rate
