"""Quicker compilation. Half of a first run of the tests goes into kernels that then run briefly."""

import os
import shlex
import subprocess
import sys
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path

# Most of the compiler's time goes into these headers. lemopt's own C files, which have no fast
# math, do not include them.
HEADER = """\
#ifdef __FAST_MATH__
#include <complex.h>
#include <math.h>
#include <petsc.h>
#endif
"""
# PyOP2's. If they come to differ, GCC reads the plain header instead.
FLAGS = ["-fPIC", "-std=gnu11", "-march=native", "-ffast-math"]
# Linking would take longer than compiling, mostly to look through all libraries that PETSc needs.
QUICK_LINK = ["-Wl,--as-needed", "-fno-use-linker-plugin"]


def set_environment():
    """Call this before Firedrake is imported. Workers and other child processes inherit it."""
    os.environ.setdefault("LOOPY_NO_CACHE", "1")  # Firedrake keeps the finished kernels itself
    os.environ.setdefault("ISLPY_NO_DOWNCAST_DEPRECATION", "1")
    if "PYOP2_CFLAGS" not in os.environ:
        header = precompiled_header("-O1")
        for_gcc = ["-include", str(header), *QUICK_LINK] if header else []
        os.environ["PYOP2_CFLAGS"] = shlex.join(["-O1", *for_gcc])


def speed_up_loopy():
    """Its checks of Firedrake's code and its digests of whole kernels take a fifth of its time."""
    import loopy.check

    loopy.check.pre_schedule_checks = loopy.check.pre_codegen_checks = lambda kernel: None
    loopy.LoopKernel.__hash__ = lambda kernel: hash((kernel.name, len(kernel.instructions)))


def remember_answers():
    """For each kernel, PyOP2 asks the compiler for its version and simplifies the same indices."""
    with suppress(ImportError, AttributeError):
        from pyop2 import compilation
        from pyop2.codegen import loopycompat

        sniff = cache(compilation.sniff_compiler)
        compilation.sniff_compiler = lambda exe, comm: sniff(exe)
        loopycompat.simplify_via_aff = cache(loopycompat.simplify_via_aff)


def precompiled_header(level):
    """None unless the compiler is GCC. The path is part of each kernel's key, so it must last."""
    import petsctools

    compiler = petsctools.get_petscvariables()["CC"]
    version = subprocess.run([compiler, "--version"], capture_output=True, text=True).stdout
    if "Free Software Foundation" not in version:
        return None
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "lemopt")
    header = folder / f"kernel-{sha256(sys.prefix.encode()).hexdigest()[:12]}.h"
    draft = header.with_suffix(f".{os.getpid()}.h")
    folder.mkdir(parents=True, exist_ok=True)
    draft.write_text(HEADER)
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    subprocess.run([compiler, *FLAGS, level, *includes, "-c", draft], check=True)
    Path(f"{draft}.gch").replace(f"{header}.gch")
    draft.replace(header)
    return header
