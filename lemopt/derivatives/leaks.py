"""Why a replay of the tape differs from a fresh call of the function, and what to write instead.

A replay takes some inputs as fixed. If one of them changes with the phases, a dependence has left
the tape: we call that a leak.
"""

import numpy as np

from lemopt.core.parallel import largest
from lemopt.derivatives.blocks import ARITHMETIC, CONSTANT, FIELD, LITERAL
from lemopt.derivatives.tape import FIELD_ADVICE, FORM_ADVICE, NUMBER_ADVICE, Recording

# Relative differences between two values that are no fault:
ROUNDING = 1e-12
DIRECT_SOLVES = 1e-9
USERS_ITERATION = 1e-4  # if a loop of the user's has made another number of passes
LOOSEST = 0.05  # whatever the solvers' tolerances
AMPLIFICATION = 1e3  # by this factor, the error of a value may exceed a solver's tolerance

LEAKS = {
    ARITHMETIC: f"A number that depends on the phases has left the tape. {NUMBER_ADVICE}",
    LITERAL: f"An assembled number is used in a form or DirichletBC as if fixed. {FORM_ADVICE}",
    CONSTANT: (
        f"An assembled number is put into a Constant, which forms take as fixed. {FORM_ADVICE}"
    ),
    FIELD: f"A Function gets values that depend on the phases off the tape. {FIELD_ADVICE}",
}
NOT_REPEATABLE = (
    "The function does not do the same at each call. Reset the Functions and Constants that it "
    "carries over, draw no random numbers in it, and keep parameters that change in Constants."
)
HIDDEN_BRANCH = (
    "A Python branch on something off the tape has gone the other way. Compare assembled numbers "
    "as they are, without float() or .dat, or use np.maximum(a, b) and fd.conditional."
)
HIDDEN_CHANGE = (
    "Something is changed off the tape, such as a Function through .dat or bc.apply(). "
    f"{FIELD_ADVICE} Assemble a matrix again when its coefficients "
    "change, and set quadrature degrees in the measures, as in dx(degree=4). If it is a solver's "
    "inexactness, tighten its tolerances."
)


def cause_of_gap(old: Recording, fresh: Recording, gap: float) -> str | None:
    """Why a replay of `old` differs from `fresh` by the relative `gap`. None if that is no fault.

    A leak is a fault however small the gap. Other gaps may come from the solvers' tolerances.
    """
    if gap <= ROUNDING:
        return None
    allowed = np.clip(AMPLIFICATION * old.solver_tolerance(), DIRECT_SOLVES, LOOSEST)
    if old.path() != fresh.path():
        return HIDDEN_BRANCH if gap > max(allowed, USERS_ITERATION) else None
    if max(input_changes(old, fresh).values()) <= ROUNDING:
        return HIDDEN_CHANGE if gap > allowed else None
    if leak := _leak(old, fresh):
        return leak
    return NOT_REPEATABLE if gap > max(allowed, USERS_ITERATION) else None


def input_changes(first: Recording, second: Recording) -> dict[str, float]:
    """For each kind of fixed input, the largest relative difference between two recordings."""
    changes = dict.fromkeys(LEAKS, 0.0)
    for (kind, one), (_, other) in zip(first.inputs(), second.inputs()):
        if one.shape != other.shape:  # UFL drops a term that is zero
            changes[kind] = 1.0
        elif size := np.abs([one, other]).max(initial=0):
            changes[kind] = max(changes[kind], np.abs(one - other).max() / size)
    return {kind: largest(first.grid.comm, np.array(change)) for kind, change in changes.items()}


def _leak(old: Recording, fresh: Recording) -> str | None:
    """Tell an input that depends on the phases from one that the last call left, as a warm start.

    Two more calls separate them. Both come after a call at the fresh phases, so they differ only
    in their own phases.
    """
    fresh_again = Recording(old.function, fresh.recorded_at)
    old_again = Recording(old.function, old.recorded_at)
    if not fresh_again.path() == old_again.path() == fresh.path():
        return None
    with_phases = input_changes(fresh_again, old_again)
    with_history = input_changes(fresh, fresh_again)
    for kind, change in with_phases.items():
        if change > max(ROUNDING, 10 * with_history[kind]):
            return LEAKS[kind]
    return None
