"""Compiling and assembling."""

import ctypes
import logging
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import ufl
from mpi4py import MPI

from lemopt.core.internals.support import has, internal, lookup

GET_ASSEMBLER = "firedrake.assemble:get_assembler"


def compiled_library(source: str, flags: tuple[str, ...]) -> ctypes.CDLL:
    """Compile C on this rank alone, with Firedrake's compiler and its cache."""
    load = lookup("pyop2.compilation:load")
    configuration = lookup("pyop2.configuration:configuration")
    # PYOP2_CFLAGS come last, and would otherwise override these flags.
    users = configuration["cflags"]
    configuration["cflags"] = " ".join([users, *flags])
    try:
        return load(source, "c", cppargs=flags, ldargs=("-lm",), comm=MPI.COMM_SELF)
    finally:
        configuration["cflags"] = users


def on_each_compilation(tell: Callable[[], None]) -> None:
    """Call `tell` whenever PyOP2 starts its compiler, which it reveals only in its log."""
    if not has("firedrake:op2.init"):
        return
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
    assembler = _assembler(form, mat_type="aij")
    tensor, assemble = assembler.allocate(), assembler.assemble
    return lambda: assemble(tensor=tensor)


@internal()
def vector_assembly(form: ufl.Form, compiler_parameters: dict | None) -> Callable[[], Any]:
    """Return a function that assembles a number or a new Cofunction, off the tape.

    Unlike `fd.assemble`, this leaves derivatives to the form compiler, whose results are cached.
    """
    return _assembler(form, form_compiler_parameters=compiler_parameters).assemble


def matrix_assembler(form: ufl.Form, bcs: Sequence, compiler_parameters: dict | None) -> Any:
    """An object with `allocate()` and `assemble(tensor=)`, for a form that UFL has preprocessed."""
    options = {"bcs": tuple(bcs), "form_compiler_parameters": compiler_parameters}
    return _assembler(form, preprocessed=True, mat_type="aij", **options)


def _assembler(form: ufl.Form, preprocessed: bool = False, **options: Any) -> Any:
    """Firedrake's own, which prepares a form only once, if it is there."""
    if has(GET_ASSEMBLER):
        return lookup(GET_ASSEMBLER)(form, is_base_form_preprocessed=preprocessed, **options)
    return _PublicAssembler(form, options)


class _PublicAssembler:
    def __init__(self, form: ufl.Form, options: dict) -> None:
        self._form, self._options = form, options

    def allocate(self) -> Any:
        return self.assemble()

    def assemble(self, tensor: Any = None) -> Any:
        return fd.assemble(self._form, tensor=tensor, annotate=False, **self._options)
