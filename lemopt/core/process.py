"""Settings that suit a process which runs lemopt alone. This loads without Firedrake."""

import ctypes
import gc
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def reuse_memory() -> None:
    """Have glibc keep freed arrays. Fresh pages for a temporary cost more than its arithmetic."""
    with suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 2**25)  # the most that it takes
        mallopt(_M_TRIM_THRESHOLD, 2**27)


def return_memory() -> None:
    """Free what a stage of a run has left, such as a mesh that data were simulated on."""
    gc.collect()
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


@contextmanager
def importing() -> Iterator[None]:
    """Modules are no garbage: spare the collector its walks through them, now and later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def when_compiling(tell: Callable[[], None]) -> None:
    """Call `tell` once, when it is clear that more than a stray kernel is being compiled."""
    from firedrake import op2, parameters

    op2.init(**parameters["pyop2_options"])  # or the first mesh would, and reset the logger's level
    logger, compiled = logging.getLogger("pyop2"), count(1)
    level = logger.getEffectiveLevel()

    def note(record: logging.LogRecord) -> bool:
        if record.getMessage().endswith("Compiling wrapper...") and next(compiled) == 3:
            tell()
        return record.levelno >= level

    logger.addFilter(note)
    logger.setLevel(min(level, logging.INFO))
