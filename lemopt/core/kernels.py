"""lemopt's own C files, compiled once by Firedrake's compiler and then called with arrays."""

import ctypes
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2 import compilation

# Ties are decided by exact comparisons, and NaN has a meaning.
EXACT = ("-fno-fast-math", "-ffp-contract=off")
QUICK = ("-O3", "-fno-fast-math", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math")


@cache
def kernel(file: str, name: str, flags: tuple[str, ...] = QUICK) -> Callable[..., int]:
    """A function of a file within lemopt. Its integers have 64 bits, and arrays are contiguous."""
    function = getattr(_library(file, flags), name)
    function.restype = ctypes.c_int64
    return lambda *arguments: function(*map(_converted, arguments))


@cache
def _library(file: str, flags: tuple[str, ...]) -> ctypes.CDLL:
    source = files("lemopt").joinpath(file).read_text(encoding="utf-8")
    return compilation.load(source, "c", cppargs=flags, ldargs=("-lm",), comm=MPI.COMM_SELF)


def _converted(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return ctypes.c_int64(int(argument)) if isinstance(argument, int | np.integer) else argument
