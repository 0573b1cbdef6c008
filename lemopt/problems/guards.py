"""What a Problem's methods do besides their work: keep its inputs, count, and refuse NaN."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from inspect import getattr_static, isfunction, signature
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
    if isfunction(method := vars(cls).get("__init__")):
        cls.__init__ = _keeping_arguments(method)  # type: ignore[misc]


def arguments_of(problem: Any) -> dict[str, Any] | None:
    """What a problem was made from, by the names of the parameters."""
    if "_made_by" not in vars(problem):
        return None
    method, arguments, keywords = vars(problem)["_made_by"]
    _, *named = signature(method).bind(problem, *arguments, **keywords).arguments.items()
    return {name: value for name, value in named if name != "solver_options"}


def require_finite(result: Any, what: str, owner: Any, phases: Any) -> None:
    """Raise on all ranks if a number, array or Cofunction is NaN or infinite on any."""
    bad = ~np.isfinite(result.dat.data_ro if hasattr(result, "dat") else result)
    if anywhere(phases.mesh.comm, bad) if np.ndim(bad) else bad:  # all ranks have the same number
        raise SolveError(
            f"The {what} of {type(owner).__name__} is not finite (NaN or infinite). Look for a "
            "division by zero, or a root or logarithm of a number that is not positive."
        )


def _keeping_arguments(method: Callable) -> Callable:
    @wraps(method)
    def initialize(problem: Any, /, *arguments: Any, **keywords: Any) -> None:
        vars(problem).setdefault("_made_by", (initialize, arguments, keywords))
        method(problem, *arguments, **keywords)

    return initialize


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
