"""Loading Firedrake, and naming what is wrong with an installation. This loads without it."""

import os
import pickle
import re
import shutil
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import ModuleType

from lemopt.errors import SetupError, require_firedrake

# An error about files or commands that passes through these modules comes from building a kernel.
_KERNEL_BUILDERS = {"pyop2.compilation", "pyop2.caching", "pytools.persistent_dict"}
_CACHE_VARIABLES = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")


def import_with_firedrake(module: str) -> ModuleType:
    """Import one of lemopt's modules, once it is clear that this Firedrake suits it."""
    require_firedrake()
    with naming_kernel_faults():
        # Firedrake must be the one to initialize PETSc, whatever a module happens to import first.
        import_module("firedrake")
    from lemopt.core import internals

    internals.require_supported()
    with internals.internal():
        return import_module(module)


@contextmanager
def naming_kernel_faults() -> Iterator[None]:
    """Raise a SetupError if a kernel cannot be compiled, stored or loaded."""
    try:
        yield
    except Exception as error:
        frames = traceback.walk_tb(error.__traceback__)
        modules = {frame.f_globals.get("__name__") for frame, _ in frames}
        if modules & _KERNEL_BUILDERS and (cause := _kernel_fault(error)):
            raise SetupError(cause) from error
        raise


def _kernel_fault(error: Exception) -> str | None:
    # These are late, since only a failure needs them, and only Firedrake brings petsctools.
    import sqlite3

    import petsctools

    compiler = petsctools.get_petscvariables()["CC"]
    advice = "Firedrake compiles kernels as it runs, so install the C compiler and MPI's headers."
    if isinstance(error, OSError) and error.filename == compiler and not shutil.which(compiler):
        return f"The C compiler {compiler}, with which PETSc was built, is missing. {advice}"
    if type(error).__name__ == "CompilationError":
        return f"The C compiler {compiler} fails or is missing: {_complaint(error)}\n{advice}"
    if isinstance(error, OSError | EOFError | pickle.UnpicklingError | sqlite3.Error):
        places = ", ".join(f"{name}={os.environ.get(name, '')}" for name in _CACHE_VARIABLES)
        return (
            f"The kernel cache cannot be used: {error}. Delete it if it is damaged, or move it to "
            f"folders that you can write to and run code from. It is set by {places}."
        )
    return None


def _complaint(error: Exception) -> str:
    """The start of what the compiler said, which PyOP2 leaves in a file."""
    log = re.search(r"Compile errors in (.+)", str(error))
    if log and Path(log[1]).is_file():
        return Path(log[1]).read_text(errors="replace")[:600].strip("-\n ")
    return str(error)
