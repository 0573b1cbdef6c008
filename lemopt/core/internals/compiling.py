"""Compiling and assembling."""

import ctypes
import logging
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import ufl
from mpi4py import MPI

from lemopt.core.internals.support import internal


@internal()
def compiled_library(source: str, flags: tuple[str, ...]) -> ctypes.CDLL:
    """Compile C on this rank alone, with Firedrake's compiler and its cache."""
    from pyop2.compilation import load
    from pyop2.configuration import configuration

    # PYOP2_CFLAGS come last, and would otherwise override these flags.
    users = configuration["cflags"]
    configuration["cflags"] = " ".join([users, *flags])
    try:
        return load(source, "c", cppargs=flags, ldargs=("-lm",), comm=MPI.COMM_SELF)
    finally:
        configuration["cflags"] = users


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


@internal()
def vector_assembly(form: ufl.Form, compiler_parameters: dict | None) -> Callable[[], Any]:
    """Return a function that assembles a number or a new Cofunction, off the tape.

    Unlike `fd.assemble`, this leaves derivatives to the form compiler, whose results are cached.
    """
    from firedrake.assemble import get_assembler

    return get_assembler(form, form_compiler_parameters=compiler_parameters).assemble


@internal()
def matrix_assembler(form: ufl.Form, bcs: Sequence, compiler_parameters: dict | None) -> Any:
    """An object with `allocate()` and `assemble(tensor=)`, for a form that UFL has preprocessed."""
    from firedrake.assemble import get_assembler

    options = {"form_compiler_parameters": compiler_parameters, "is_base_form_preprocessed": True}
    return get_assembler(form, bcs=tuple(bcs), mat_type="aij", **options)
