"""Checks of a derivative formula against the tape and against Taylor's theorem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from lemopt.core.parallel import joined, largest
from lemopt.core.simplices import Simplices
from lemopt.derivatives.tape import Recording
from lemopt.derivatives.tensors import Tensors
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError

MINIMUM_RATE = 1.9


@dataclass(frozen=True, eq=False)
class DerivativeReport:
    """What `check_derivative` found. It is true if all is well.

    `error` is |formula − tape| / |tape| over all velocities that vanish on the boundary, and the
    difference is largest at `location`. `value_error` compares the problem's value with the
    taped one. The rates are those of Taylor remainders: 2 is right, infinite means exact.
    """

    error: float
    location: np.ndarray
    phases_at_location: tuple[int, ...]
    difference: fd.Function
    value_error: float
    taylor_rate: float
    cut_cell_rate: float
    tolerance: float

    def __bool__(self) -> bool:
        return all(passed for passed, _ in self._findings())

    def __str__(self) -> str:
        return "\n".join(
            f"{'ok   ' if passed else 'WRONG'} {text}" for passed, text in self._findings()
        )

    def assert_correct(self) -> None:
        """Raise an AssertionError that carries the report, unless all is well."""
        __tracebackhide__ = True
        if not self:
            raise AssertionError(f"The shape derivative is wrong:\n{self}")

    def _findings(self) -> list[tuple[bool, str]]:
        agreement = f"formula against tape: relative error {self.error:.1e}"
        if not self.error <= self.tolerance:
            point = ", ".join(f"{x:.4g}" for x in self.location)
            phases = " and ".join(map(str, self.phases_at_location))
            place = "inside phase" if len(self.phases_at_location) == 1 else "between phases"
            agreement += f", largest at ({point}), {place} {phases}"
        rates = {
            "distributed, moving mesh": self.taylor_rate,
            "cut-cell, transport": self.cut_cell_rate,
        }
        return [
            (self.error <= self.tolerance, agreement),
            (
                self.value_error <= self.tolerance,
                f"value against tape: relative error {self.value_error:.1e}",
            ),
            *(
                (rate >= MINIMUM_RATE, f"Taylor rate ({name}): {rate:.2f}")
                for name, rate in rates.items()
            ),
        ]


@no_annotations
def check_derivative(
    problem: Any, phases: Envelope, formula: Any = None, *, tolerance: float = 1e-9, seed: int = 0
) -> DerivativeReport:
    """Compare a distributed shape derivative with pyadjoint's, and run Taylor tests.

    `formula` defaults to the problem's own. It may be Tensors, a form that is linear in a CG1
    velocity, a Cofunction, or a function of the phases that returns one of these.
    """
    stack = stack_of(phases)
    grid = stack.grid
    inside = ~grid.on_boundary[:, None]
    by_hand = grid.with_halo(_assembled(problem, phases, formula).dat.data_ro) * inside
    value = problem.value(phases)
    recording = Recording(problem.functional, phases)
    taped_value = recording.value(phases)
    by_tape = grid.with_halo(recording.by_shift(phases)) * inside
    difference = by_hand - by_tape
    random = np.random.default_rng(seed)
    shift = _smooth_field(grid, random) * inside
    taylor_rate = _taylor_rate(
        lambda step: recording.shifted_value(phases, step * shift),
        taped_value,
        grid.dot(by_hand, shift),
        grid,
    )
    # Where an interface runs through vertices J has kinks, so test a little to one side.
    nudged = phases.transported(grid.function(_smooth_field(grid, random)), 0.1 * grid.spacing)
    value_error = max(
        _relative(abs(value - taped_value), abs(taped_value)),
        _relative(
            abs(problem.value(nudged) - Recording(problem.functional, nudged).value(nudged)),
            abs(taped_value),
        ),
    )
    velocity = _smooth_field(grid, random)
    cut_cell_rate = _taylor_rate(
        lambda step: problem.value(nudged.transported(grid.function(velocity), step)),
        problem.value(nudged),
        grid.dot(problem.cut_cell_derivative(nudged).dat.data_ro, velocity),
        grid,
    )
    sizes = np.linalg.norm(difference, axis=1)
    worst = (sizes == largest(grid.comm, sizes)) | np.isnan(sizes)
    rows = np.column_stack([grid.points, grid.vertex_sums(stack.fractions)])
    row = joined(grid.comm, rows[worst][:1])[0]
    # A derivative that is zero, like that of the whole volume, is compared with J's own scale.
    floor = 1e-4 * abs(taped_value) / (grid.length * np.sqrt(grid.vertex_count))
    norm = max(np.sqrt(grid.dot(by_tape, by_tape)), floor)
    return DerivativeReport(
        error=_relative(np.sqrt(grid.dot(difference, difference)), norm),
        location=row[: grid.dim],
        phases_at_location=tuple(np.flatnonzero(row[grid.dim :]).tolist()),
        difference=grid.function(difference, "formula_minus_tape"),
        value_error=value_error,
        taylor_rate=taylor_rate,
        cut_cell_rate=cut_cell_rate,
        tolerance=tolerance,
    )


def _assembled(problem: Any, phases: Envelope, formula: Any) -> fd.Cofunction:
    if formula is None:
        return problem.distributed_derivative(phases)
    if not isinstance(formula, ufl.BaseForm) and callable(formula):
        formula = formula(phases)
    if isinstance(formula, Tensors):
        return formula.distributed(phases)
    if isinstance(formula, ufl.BaseForm):
        spaces = [argument.function_space() for argument in formula.arguments()]
        if spaces == [stack_of(phases).grid.vector_space]:
            return formula if isinstance(formula, fd.Cofunction) else fd.assemble(formula)
    raise InputError(
        "A formula must be lemopt.Tensors, or a form or Cofunction whose one argument is in "
        'VectorFunctionSpace(mesh, "CG", 1).'
    )


def _relative(difference: float, size: float) -> float:
    return float(difference / size) if size else 0.0 if difference == 0 else np.inf


def _smooth_field(grid: Simplices, random: np.random.Generator) -> np.ndarray:
    """A few random long waves, the same on any number of ranks."""
    waves = random.normal(scale=3, size=(grid.dim, 6)) / grid.length
    angles = grid.points @ waves + random.uniform(0, 2 * np.pi, 6)
    return np.sin(angles) @ random.normal(size=(6, grid.dim)) / 3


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
