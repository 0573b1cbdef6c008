"""Checks of single values. Each returns its value, or raises an InputError."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lemopt.errors import InputError, suggestion
from lemopt.io.expressions import COORDINATES, Expression

Check = Callable[[Any], Any]
REQUIRED = object()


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
    return expect(
        text(value).replace("\u200d", "").replace("\xa0", "").isprintable() and len(value) <= 200,
        "one line of at most 200 characters",
        value,
    )


def choice(*choices: str) -> Check:
    def check(value: Any) -> str:
        if text(value).lower() not in choices:
            raise InputError(f"{value!r} is not known. {suggestion(value, choices)}")
        return value.lower()

    return check


def formula(value: Any, variables: tuple[str, ...] = COORDINATES) -> Expression:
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
        checked = []
        for index, value in enumerate(
            expect(isinstance(values, list) and values, "a list", values)
        ):
            with at(index):
                checked.append(check(value))
        return checked

    return check_list


def table(keys: Mapping[str, tuple[Check, Any]]) -> Check:
    """A table with these keys, each given with its check and its default."""

    def check_table(values: Any) -> dict[str, Any]:
        for key in expect(isinstance(values, dict), "a table of keys", values):
            if key not in keys:
                raise KeyedError((key,), f"This key is not known here. {suggestion(key, keys)}")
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
        return table(
            dict.fromkeys(expect(isinstance(values, dict), "a table", values), (check, None))
        )(values)

    return check_mapping
