"""Telling a problem that a value only ranks a proposal, so that an inner fit may stop early."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_estimating = ContextVar("estimating", default=False)


@contextmanager
def estimates() -> Iterator[None]:
    token = _estimating.set(True)
    try:
        yield
    finally:
        _estimating.reset(token)


def estimating() -> bool:
    return _estimating.get()
