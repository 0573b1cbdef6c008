"""What every Problem's methods do besides their work: count, and refuse what is not finite."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from inspect import getattr_static, isfunction
from typing import Any

import numpy as np

from lemopt.core.parallel import anywhere
from lemopt.errors import SolveError

GUARDED = {
    "value": "value",
    "rough_value": "value",
    "fraction_derivative": "derivative",
    "distributed_derivative": "derivative",
    "cut_cell_derivative": "derivative",
}


@dataclass
class _Tally:
    phases: Any = None  # the last that the problem saw
    busy: bool = False
    counts_itself: bool = False


def guard_methods(cls: type) -> None:
    for name, what in GUARDED.items():
        method = getattr_static(cls, name)
        if isfunction(method) and not hasattr(method, "guards"):
            setattr(cls, name, _guarded(method, what))


def require_finite(result: Any, what: str, owner: Any, phases: Any) -> None:
    """Raise on all ranks if a number, array or Cofunction is NaN or infinite on any."""
    bad = ~np.isfinite(result.dat.data_ro if hasattr(result, "dat") else result)
    if anywhere(phases.mesh.comm, bad) if np.ndim(bad) else bad:  # all ranks have the same number
        raise SolveError(
            f"The {what} of {type(owner).__name__} is not finite (NaN or infinite). Look for a "
            "division by zero, or a root or logarithm of a number that is not positive."
        )


def _guarded(method: Callable, what: str) -> Callable:
    @wraps(method)
    def guarded(problem: Any, *arguments: Any, **keywords: Any) -> Any:
        phases = [*arguments, *keywords.values()][0]
        result = _counting(problem, phases, lambda: method(problem, *arguments, **keywords))
        require_finite(result, what, problem, phases)
        return result

    guarded.guards = what  # type: ignore[attr-defined]
    return guarded


def _counting(problem: Any, phases: Any, call: Callable[[], Any]) -> Any:
    """Count each change of the phases as an evaluation, unless the problem keeps its own count."""
    if problem.is_geometric or isinstance(type(problem).evaluations, property):
        return call()
    attributes = vars(problem)  # which a frozen dataclass has too
    tally, before = attributes.setdefault("_tally", _Tally()), problem.evaluations
    if tally.busy:
        return call()
    tally.busy = True
    try:
        return call()
    finally:
        tally.counts_itself |= problem.evaluations != before
        if not tally.counts_itself and phases is not tally.phases:
            attributes["evaluations"] = before + 1
        tally.phases, tally.busy = phases, False
