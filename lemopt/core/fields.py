"""The fields and shapes that users give, as UFL and as vertex arrays."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from ufl.core.expr import Expr

from lemopt.core.aliases import Field, Shape
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError

T = TypeVar("T")


class OnDemand(Sequence[T]):
    """Its items are made when they are asked for, and are not kept."""

    def __init__(self, count: int, make: Callable[[int], T]) -> None:
        self._numbers, self._make = range(count), make

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        numbers = self._numbers[index]
        return tuple(map(self._make, numbers)) if isinstance(index, slice) else self._make(numbers)


def members_of(shape: Shape | None) -> list[float | Expr]:
    """The fields whose negative sets make up a shape."""
    if shape is None:
        return []
    return list(shape) if isinstance(shape, list | tuple) else [shape]


def level_of(grid: Simplices, shape: Shape | None) -> np.ndarray | None:
    """The vertex values of a shape, or of the union of a list of them."""
    members = members_of(shape)
    return np.min([grid.nodal(member) for member in members], axis=0) if members else None


def as_field(value: Field) -> Expr:
    """Return a number, a nested list, an array or UFL as UFL."""
    if isinstance(value, np.ndarray | np.number):
        value = value.tolist()
    return fd.as_tensor(value) if isinstance(value, list | tuple) else fd.as_ufl(value)


def same_shape(values: Sequence[Field]) -> list[Expr]:
    """Return the values as UFL. Beside square matrices, a scalar stands for a multiple of I."""
    fields = [as_field(value) for value in values]
    shapes = {field.ufl_shape for field in fields}
    shape = max(shapes)
    if len(shape) == 2 and shape[0] == shape[1] and shapes == {(), shape}:
        return [field if field.ufl_shape else field * fd.Identity(shape[0]) for field in fields]
    if len(shapes) > 1:
        raise InputError(f"The phases' values must have one shape, but have {sorted(shapes)}.")
    return fields


def as_numbers(values: Sequence[Any], count: int) -> np.ndarray | None:
    """One for each phase, if all are plain numbers or arrays of them in one shape."""

    def is_plain(value: Any) -> bool:
        if isinstance(value, np.ndarray):
            return value.dtype.kind in "biuf"
        if isinstance(value, list | tuple):
            return all(map(is_plain, value))
        return isinstance(value, np.number) or type(value) in (int, float, bool)  # no AdjFloat

    if len(values) == count and is_plain(values) and len(set(map(np.shape, values))) == 1:
        return np.array(values, dtype=float)
    return None


def mixture(values: Sequence[Field], fractions: Sequence[Expr]) -> Expr:
    """Σ value × fraction."""
    if len(values) != len(fractions):
        raise InputError(
            f"Give one value for each of the {len(fractions)} phases, not {len(values)}."
        )
    first, *others = (field * fraction for field, fraction in zip(same_shape(values), fractions))
    return sum(others, first)
