"""What a script has made its problem from, in a few numbers that a checkpoint can hold.

Each input has a path, such as `problem.data`. Arrays and fields count by two sums, which depend
neither on the order of the vertices nor on the number of ranks.
"""

import hashlib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from numbers import Real
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import traverse_unique_terminals
from ufl.algorithms.traversal import iter_expressions

from lemopt.envelope import Envelope, stack_of
from lemopt.optimize.base import Optimizer
from lemopt.optimize.flow import GradientFlow, mobility_integral
from lemopt.problems.base import Problem, WeightedSum
from lemopt.problems.guards import arguments_of

Inputs = dict[str, Any]
RELEASE = "lemopt"  # the path of its own code
DEPTH, MOST_ITEMS = 8, 50  # a script's function may refer to anything
ROUNDING = 1e-6  # data that a script simulates differ by this much between machines


def inputs_of(optimizer: Optimizer) -> Inputs:
    """Those of the objective and of the constraints. Every rank gets the same."""
    found = {RELEASE: _source_digest(), **dict(_described(optimizer.problem, "problem", ()))}
    found["constraints"] = len(optimizer.constraints)
    for number, constraint in enumerate(optimizer.constraints):
        found |= dict(_described(constraint, f"constraints.{number}", ()))
    if isinstance(optimizer, GradientFlow):
        found["mobility"] = mobility_integral(optimizer)
    ranks = optimizer.start.mesh.comm.allgather(found)
    return {
        path: np.sum([part.get(path, 0 * value) for part in ranks], axis=0).tolist()
        if isinstance(value, np.ndarray)
        else value
        for path, value in ranks[0].items()
    }


def changed_inputs(stored: Inputs, present: Inputs) -> list[str]:
    """The paths of those that differ. Releases may differ in which inputs they know."""
    return [path for path in present if path in stored and _differ(stored[path], present[path])]


def is_bound(path: str) -> bool:
    """Tell whether it is a constraint's bound, or another input that no objective shows."""
    return path in ("constraints", "mobility") or path.endswith(
        (".equals", ".at_least", ".at_most")
    )


@cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16]


def _differ(stored: Any, present: Any) -> bool:
    if isinstance(stored, str) or isinstance(present, str) or np.shape(stored) != np.shape(present):
        return stored != present
    return not np.allclose(stored, present, rtol=0, atol=ROUNDING * np.abs(stored).max())


def _described(value: Any, path: str, within: tuple) -> Iterator[tuple[str, Any]]:
    """An array among the results is this rank's share of a sum."""
    if len(within) > DEPTH or any(value is outer for outer in within):
        return
    if value is None or isinstance(value, str):
        yield path, str(value)
    elif isinstance(value, Real):
        yield path, float(value) if np.isfinite(float(value)) else str(value)
    elif isinstance(value, fd.Constant):
        yield from _described(np.array(value.dat.data_ro), path, within)
    elif isinstance(value, Envelope):
        yield path, _sums(stack_of(value).mixed(np.arange(len(value)).clip(0, 1)))
    elif isinstance(value, fd.Function | fd.Cofunction):
        yield path, sum((_sums(part.dat.data_ro) for part in value.subfunctions), np.zeros(2))
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        ramp = np.linspace(1, 2, value.size).reshape(value.shape)  # so that the order counts
        yield path, _sums(ramp * value).tolist()
    elif (parts := _parts(value)) is not None:
        yield path, f"{type(value).__name__} of {len(parts)}" if _is_listing(value) else "given"
        for name, part in list(parts.items())[:MOST_ITEMS]:
            yield from _described(part, f"{path}.{name}", (*within, value))


def _sums(array: np.ndarray) -> np.ndarray:
    finite = array[np.isfinite(array)]
    return np.array([finite.sum(), np.abs(finite).sum()], dtype=float)


def _is_listing(value: Any) -> bool:
    return isinstance(value, list | tuple | Mapping)


def _parts(value: Any) -> Mapping | None:
    if isinstance(value, Mapping):
        return {key: part for key, part in value.items() if isinstance(key, str | int)}
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, ufl.classes.ScalarValue):
        return {"value": value.value()}
    if isinstance(value, ufl.classes.Operator | ufl.Form):
        leaves = (leaf for e in iter_expressions(value) for leaf in traverse_unique_terminals(e))
        return dict(enumerate(leaves))
    if isinstance(value, partial):
        return {"function": value.func, **dict(enumerate(value.args)), **value.keywords}
    if inspect.isfunction(value):
        return _read_by(value)
    if isinstance(value, WeightedSum):  # whose terms are flat, however it was written
        weights, terms = zip(*value.terms)
        return {"weights": weights, "terms": terms}
    if isinstance(value, Problem) and (arguments := arguments_of(value)) is not None:
        return arguments
    if hasattr(type(value), "__dataclass_fields__"):
        return {name: getattr(value, name, None) for name in value.__dataclass_fields__}
    return None


def _read_by(function: Any) -> dict[str, Any]:
    """The numbers in a user's function, and the variables outside it that it names."""
    if (function.__module__ or "").partition(".")[0] in ("lemopt", "firedrake", "ufl", "numpy"):
        return {}
    numbers: set[float] = set()
    names, codes = set(), [function.__code__]
    while codes:
        code = codes.pop()
        codes += filter(inspect.iscode, code.co_consts)
        names.update(code.co_names)
        for constant in code.co_consts:
            listed = constant if isinstance(constant, tuple) else [constant]
            numbers.update(each for each in listed if isinstance(each, int | float))
    found = {name: function.__globals__[name] for name in sorted(names & set(function.__globals__))}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with suppress(ValueError):  # a variable that has no value yet
            found[name] = cell.cell_contents
    defaults = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return {"numbers": np.array(sorted(numbers), dtype=float), "defaults": defaults} | found
