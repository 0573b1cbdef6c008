"""What Firedrake and pyadjoint must do otherwise while a function is recorded, and only then."""

import operator
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
from pyadjoint import AdjFloat, annotate_tape

COMPARISONS = ("__lt__", "__le__", "__gt__", "__ge__")
UPDATES = {
    "__iadd__": operator.add,
    "__isub__": operator.sub,
    "__imul__": operator.mul,
    "__itruediv__": operator.truediv,
}
DUAL_UPDATES = {
    "__iadd__": operator.add,
    "__isub__": operator.sub,
    "__imul__": lambda cofunction, factor: factor * cofunction,
}


@dataclass
class Observations:
    """What a function did in Python, where the tape does not look."""

    comparisons: list[bool] = field(default_factory=list)  # the outcomes, for taped numbers
    constants: list[fd.Constant] = field(default_factory=list)  # whose values it read


@contextmanager
def observing() -> Iterator[Observations]:
    seen = Observations()

    def compare(original: Callable, number: float, other: Any) -> Any:
        outcome = original(number, other)
        if outcome is not NotImplemented:
            seen.comparisons.append(outcome)
        return outcome

    def read(original: Callable, constant: fd.Constant, *arguments: Any) -> Any:
        seen.constants.append(constant)
        return original(constant, *arguments)

    def assign(original: Callable, constant: fd.Constant, value: Any, **options: Any) -> Any:
        # Firedrake can neither annotate t + dt or a tuple, nor differentiate through a Constant.
        # FullTape reads Constants where they are used, so it needs no block here.
        if isinstance(value, fd.Constant):
            seen.constants.append(value)
        return original(constant, value, **options | {"annotate": False})

    def updating(combine: Callable) -> Callable:
        # Firedrake annotates f += g after the fact, and so takes the new f for the old one.
        def update(original: Callable, target: Any, other: Any) -> Any:
            if annotate_tape():
                return target.assign(combine(target, other))
            return original(target, other)

        return update

    with replaced(
        *((AdjFloat, name, compare) for name in COMPARISONS),
        *((fd.Constant, name, read) for name in ("evaluate", "values")),
        (fd.Constant, "assign", assign),
        *((fd.Function, name, updating(combine)) for name, combine in UPDATES.items()),
        *((fd.Cofunction, name, updating(combine)) for name, combine in DUAL_UPDATES.items()),
    ):
        yield seen


@contextmanager
def replaced(*changes: tuple[Any, str, Callable]) -> Iterator[None]:
    """Route the named function of each owner through another, which is given the original first."""
    with ExitStack() as stack:
        for owner, name, change in changes:
            stack.enter_context(substituted(owner, name, _method(change, getattr(owner, name))))
        yield


@contextmanager
def substituted(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Give an attribute of a class or module another value for a while."""
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _method(change: Callable, original: Callable) -> Callable:
    return lambda *arguments, **keywords: change(original, *arguments, **keywords)
