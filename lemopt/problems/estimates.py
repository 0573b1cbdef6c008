"""Telling a problem how exact a value must be, so that an inner fit may stop early."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

_estimating = ContextVar("estimating", default=False)
_searching = ContextVar("searching", default=False)


def estimates() -> AbstractContextManager[None]:
    """Values only rank proposals."""
    return _raised(_estimating)


def search() -> AbstractContextManager[None]:
    """Values guide steps whose gains count only above the noise."""
    return _raised(_searching)


def estimating() -> bool:
    return _estimating.get()


def searching() -> bool:
    return _searching.get()


@contextmanager
def _raised(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)
