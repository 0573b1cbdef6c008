"""Compiling and assembling."""

import ctypes
import logging
from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from mpi4py import MPI

from lemopt.core.internals.support import internal


@internal()
def compiled_library(source: str, flags: tuple[str, ...]) -> ctypes.CDLL:
    """Compile C on this rank alone, with Firedrake's compiler and its cache."""
    from pyop2.compilation import load

    return load(source, "c", cppargs=flags, ldargs=("-lm",), comm=MPI.COMM_SELF)


@internal()
def on_each_compilation(tell: Callable[[], None]) -> None:
    """Call `tell` whenever PyOP2 starts its compiler, which it reveals only in its log."""
    # The first mesh would otherwise initialize PyOP2, and so reset the logger's level.
    fd.op2.init(**fd.parameters["pyop2_options"])
    logger = logging.getLogger("pyop2")
    level = logger.getEffectiveLevel()

    def note(record: logging.LogRecord) -> bool:
        if record.getMessage().endswith("Compiling wrapper..."):
            tell()
        return record.levelno >= level

    logger.addFilter(note)
    logger.setLevel(min(level, logging.INFO))


@internal()
def reusable_assembly(form: ufl.Form) -> Callable[[], Any]:
    """Return a function that assembles a form into the same storage at each call."""
    from firedrake.assemble import get_assembler

    assembler = get_assembler(form, mat_type="aij")
    tensor, assemble = assembler.allocate(), assembler.assemble
    return lambda: assemble(tensor=tensor)
