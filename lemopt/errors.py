"""The errors and warnings that lemopt raises on purpose."""

import inspect
import re
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from importlib.util import find_spec

TESTED_FIREDRAKE = (2026, 10)  # the one that ./run builds; any other gets a warning


class InputError(ValueError):
    """An argument or a file cannot be used. The message says why, and what to change."""


class SolveError(RuntimeError):
    """A solve failed, or a value or derivative is not finite, so there is no result to trust."""


class SetupError(RuntimeError):
    """lemopt cannot work in this installation. The message names the cause and the mend."""


class Caveat(UserWarning):
    """A reason to doubt a result. A run lists those that it meets in its summary."""


_notebooks: list[list[str]] = []
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(sentence: str) -> None:
    if (held := _held.get()) is not None:
        held.append(sentence)
        return
    note(sentence)
    warnings.warn(sentence, Caveat, stacklevel=_users_level())


def _users_level() -> int:
    """The stack level, seen from the caller, of the line that first called into lemopt."""
    _, *callers = traceback.walk_stack(inspect.currentframe())
    modules = [frame.f_globals.get("__name__", "") for frame, _ in callers]
    # warnings.warn does not count the frames of an import.
    counted = [name for name in modules if not name.startswith("importlib._bootstrap")]
    return 2 + max(depth for depth, name in enumerate(counted) if name.split(".")[0] == "lemopt")


def note(sentence: str) -> None:
    """List a warning in the summary of the run in progress, without repeating it to Python."""
    for notebook in _notebooks:
        if sentence not in notebook:
            notebook.append(sentence)


@contextmanager
def noting_warnings(notebook: list[str]) -> Iterator[None]:
    """Add to a list what `warn` is given, whatever Python's filters then do with it."""
    _notebooks.append(notebook)
    try:
        yield
    finally:
        _notebooks.pop()


@contextmanager
def unheard() -> Iterator[list[str]]:
    """Hold back what `warn` is given. It goes only into the list that this yields."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Return the end of an error message: the near choice if there is one, or else all of them."""
    choices = list(choices)
    near = get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(choices)}."


def require_firedrake() -> None:
    """Check that Firedrake is installed, without importing it."""
    spec = find_spec("firedrake")
    if spec is None or spec.origin is None:  # a folder of that name, such as a clone, has none
        raise ModuleNotFoundError(
            "lemopt needs Firedrake, which this Python does not have. In a checkout of lemopt, "
            "./run builds it (as in ./run lemopt --help). Or follow "
            "https://www.firedrakeproject.org/install.html and install lemopt into that "
            "environment.",
            name="firedrake",
        )


def firedrake_version() -> str:
    """The installed version. A source tree on the path states none, and gives an empty string."""
    from importlib import metadata  # late, so that `lemopt --help` stays quick

    try:
        return metadata.version("firedrake") or ""
    except metadata.PackageNotFoundError:
        return ""


def release(version: str) -> tuple[int, ...]:
    """The year and the month of a version, or nothing if it does not begin with them."""
    numbers = re.match(r"(\d+)\.(\d+)", version)
    return tuple(map(int, numbers.groups())) if numbers else ()


def dotted(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))
