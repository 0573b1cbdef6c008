"""Checks of single values. Each returns its value, or raises an InputError."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lemopt.case.expressions import Expression
from lemopt.errors import InputError, suggestion
from lemopt.formats.text import require_file
from lemopt.limits import MAX_TABLE_BYTES
from lemopt.sides import AXES

Check = Callable[[Any], Any]
Keys = dict[str, tuple[Check, Any]]  # each with its check and its default
Settings = dict[str, Any]
REQUIRED = object()


class PerAxis(list):
    """A list that is checked for an entry for each axis, once the mesh's dimension is known."""


class Boundaries(list):
    """Boundary tags, which are checked early if the mesh is a built-in one."""


class PerBoundary(dict):
    """Likewise for a table whose keys are boundary tags."""


class CellGroup(dict):
    """A table whose `group` has cell tags, which stands for a shape."""


class KeyedError(InputError):
    """An error in the value at a path of keys."""

    def __init__(self, keys: tuple[str | int, ...], fault: str) -> None:
        super().__init__(keys, fault)
        self.keys, self.fault = keys, fault

    def __str__(self) -> str:
        return f"{'.'.join(map(str, self.keys))}: {self.fault}"


@contextmanager
def at(*keys: str | int) -> Iterator[None]:
    """Put keys in front of the input errors raised within."""
    try:
        yield
    except KeyedError as error:
        raise KeyedError((*keys, *error.keys), error.fault) from None
    except InputError as error:
        raise KeyedError(keys, str(error)) from None


def expect(condition: Any, wanted: str, value: Any) -> Any:
    if not condition:
        shown = repr(value) if len(repr(value)) < 60 else repr(value)[:57] + "..."
        raise InputError(f"Expected {wanted}, but got {shown}.")
    return value


def number(value: Any) -> float:
    """A number, which may be written as a constant formula such as "pi / 3"."""
    expect(type(value) in (int, float, str), "a number", value)
    expect(not isinstance(value, float) or math.isfinite(value), "a finite number", value)
    return Expression(value, ())()


def positive(value: Any) -> float:
    return expect(number(value) > 0, "a positive number", number(value))


def within(low: float, high: float) -> Check:
    return lambda value: expect(
        low <= number(value) <= high, f"a number from {low:g} to {high:g}", number(value)
    )


def whole(low: int, high: int = 2**62) -> Check:
    wanted = f"a whole number from {low:,}" + (f" to {high:,}" if high < 2**62 else " up")
    return lambda value: expect(type(value) is int and low <= value <= high, wanted, value)


def flag(value: Any) -> bool:
    return expect(isinstance(value, bool), "true or false", value)


def text(value: Any) -> str:
    return expect(
        isinstance(value, str) and value.strip() and "\0" not in value, "text in quotes", value
    )


def label(value: Any) -> str:
    # Python counts neither emoji's joiner nor the no-break space as printable.
    printable = text(value).replace("\u200d", "").replace("\xa0", "").isprintable()
    return expect(printable and len(value) <= 200, "one line of at most 200 characters", value)


def choice(*choices: str) -> Check:
    def check(value: Any) -> str:
        if text(value).lower() not in choices:
            raise InputError(f"{value!r} is not known. {suggestion(value, choices)}")
        return value.lower()

    return check


def formula(value: Any, variables: tuple[str, ...] = AXES) -> Expression:
    expect(type(value) in (int, float, str), "a number or a formula in quotes", value)
    expression = Expression(value if isinstance(value, str) else number(value), variables)
    if not expression.names:
        expression()
    return expression


def tag(value: Any) -> int | str:
    return expect(type(value) in (int, str), "a tag's number or name", value)


def each(check: Check, single: bool = False) -> Check:
    """A list of values. With `single`, one value stands for a list of it."""

    def check_list(values: Any) -> list:
        if single and not isinstance(values, list):
            return [check(values)]
        expect(isinstance(values, list) and values, "a list", values)
        checked = []
        for index, value in enumerate(values):
            with at(index):
                checked.append(check(value))
        return checked

    return check_list


def require_known(given: Collection[str], keys: Collection[str]) -> None:
    for key in given:
        if key not in keys:
            raise KeyedError((key,), f"This key is not known here. {suggestion(key, keys)}")


def table(keys: Keys) -> Check:
    def check_table(values: Any) -> dict[str, Any]:
        require_known(expect(isinstance(values, dict), "a table of keys", values), keys)
        checked = {}
        for key, (check, default) in keys.items():
            with at(key):
                if key not in values and default is REQUIRED:
                    raise InputError("This key is missing. Add it.")
                given = values.get(key, default)
                checked[key] = None if given is None else check(given)
        return checked

    return check_table


def mapping(check: Check) -> Check:
    """A table with keys of the user's choice."""

    def check_mapping(values: Any) -> dict[str, Any]:
        expect(isinstance(values, dict), "a table", values)
        return table(dict.fromkeys(values, (check, None)))(values)

    return check_mapping


shape = each(formula, single=True)
tags = each(tag, single=True)


def region(value: Any) -> Expression | CellGroup:
    if isinstance(value, dict):
        return CellGroup(table({"group": (tags, REQUIRED)})(value))
    return formula(value)


def boundaries(value: Any) -> Boundaries:
    return Boundaries(tags(value))


def vector(check: Check) -> Check:
    return lambda values: PerAxis(each(check)(values))


def conductivity(value: Any) -> Any:
    """A formula, or a square matrix of them. Constant ones must be positive definite."""
    if not isinstance(value, list):
        sigma = formula(value)
        if not sigma.names:
            expect(sigma() > 0, "a positive conductivity", sigma())
        return sigma
    rows = each(each(formula))(value)
    expect(all(len(row) == len(rows) for row in rows), "a square matrix", value)
    if not any(entry.names for row in rows for entry in row):
        import numpy as np

        matrix = np.array([[entry() for entry in row] for row in rows])
        expect(
            np.linalg.eigvalsh(matrix + matrix.T)[0] > 0, "a positive definite conductivity", value
        )
    return PerAxis(rows)


def file_in(folder: Path, limit: int = MAX_TABLE_BYTES) -> Check:
    def check(value: Any) -> Path:
        name = text(value)
        path = folder / Path(name).expanduser() if name[:2] == "~/" else folder / name
        if "\\" in name and len(name) < 1000 and not path.exists():
            path = folder / name.replace("\\", "/")
        require_file(path, limit)
        return path

    return check
