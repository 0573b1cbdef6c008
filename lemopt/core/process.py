"""Settings of the whole process: its memory, imports and threads. This loads without Firedrake."""

import ctypes
import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from typing import Any


def return_memory() -> None:
    """Free what a stage of a run has left, such as a mesh that data were simulated on."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def importing() -> Iterator[None]:
    """Keep the garbage collector from scanning what is imported here, now and later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def when_compiling(tell: Callable[[], None]) -> None:
    """Call `tell` once, when it is clear that more than a stray kernel is being compiled."""
    from lemopt.core.internals import on_each_compilation  # late: it loads Firedrake

    compiled = count(1)

    def note() -> None:
        if next(compiled) == 3:
            tell()

    on_each_compilation(note)


@cache
def _openmp_levels() -> tuple[Callable[[], int], Callable[[int], Any]]:
    with suppress(OSError, AttributeError):
        library = ctypes.CDLL("libgomp.so.1")
        return library.omp_get_max_active_levels, library.omp_set_max_active_levels
    return (lambda: 0), (lambda levels: None)


@contextmanager
def one_thread() -> Iterator[None]:
    """CHOLMOD starts four threads whatever OMP_NUM_THREADS says, which slows it threefold."""
    current, set_levels = _openmp_levels()
    before = current()
    set_levels(0)
    try:
        yield
    finally:
        set_levels(before)
