"""lemopt's own C files, compiled once by Firedrake's compiler and then called with arrays.

Each call is checked against the function's prototype, which is read from the C file. A function
whose allocations fail returns NULL if its result is a pointer, and −1 if it is an integer.
"""

import ctypes
import operator
import re
from collections.abc import Callable
from functools import cache, partial
from importlib.resources import files
from typing import Any

import numpy as np

from lemopt.core.installation import naming_kernel_faults
from lemopt.core.internals import compiled_library

# Ties are decided by exact comparisons, and NaN has a meaning.
EXACT = ("-fno-fast-math", "-ffp-contract=off")
QUICK = ("-O3", "-fno-fast-math", "-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math")

_ELEMENTS = {
    "bool": np.bool_,
    "double": np.float64,
    "int": np.intc,
    "int8_t": np.int8,
    "int16_t": np.int16,
    "int64_t": np.int64,
}
_PARAMETER = re.compile(r"\s*(?P<const>const )?(?P<type>\w+) (?P<pointer>\*)?(?P<name>\w+)")


@cache
def kernel(file: str, name: str, flags: tuple[str, ...] = QUICK) -> Callable[..., Any]:
    """A function of a file within lemopt.

    A pointer to numbers takes a C-contiguous array of that very type, or None for NULL. A pointer
    to a struct takes an address.
    """
    source = files("lemopt").joinpath(file).read_text(encoding="utf-8")
    ((result, parameters),) = re.findall(rf"(?m)^(\w+ \*?){name}\(([^)]*)\)", source)
    types, converters = zip(*(_parameter(name, text) for text in parameters.split(",")))
    with naming_kernel_faults():
        function = compiled_library(source, flags)[name]
    function.argtypes = types
    function.restype = None if result == "void " else ctypes.c_int64
    out_of_memory = 0 if result.endswith("*") else -1

    def call(*arguments: Any) -> Any:
        pairs = zip(converters, arguments, strict=True)
        returned = function(*[convert(argument) for convert, argument in pairs])
        if returned == out_of_memory:
            raise MemoryError(f"The kernel {name} of {file} ran out of memory.")
        return returned

    return call


def _parameter(function: str, declaration: str) -> tuple[Any, Callable[[Any], Any]]:
    """The type that ctypes passes for a C parameter, and the check that an argument undergoes."""
    parts = _PARAMETER.fullmatch(declaration)
    assert parts, declaration
    if not parts["pointer"]:
        scalars = {"double": (ctypes.c_double, float), "int64_t": (ctypes.c_int64, operator.index)}
        return scalars[parts["type"]]
    if parts["type"][0].isupper():
        return ctypes.c_void_p, operator.index
    label = f"The argument {parts['name']} of the kernel {function}"
    dtype = np.dtype(_ELEMENTS[parts["type"]])
    return ctypes.c_void_p, partial(_address, label, dtype, not parts["const"])


def _address(label: str, dtype: np.dtype, written: bool, array: np.ndarray | None) -> int | None:
    if array is None:
        return None
    if not isinstance(array, np.ndarray) or array.dtype != dtype:
        found = getattr(array, "dtype", type(array).__name__)
        raise TypeError(f"{label} must be an array of {dtype}, not {found}.")
    flags = array.flags
    if not (flags.c_contiguous and flags.aligned):
        raise TypeError(f"{label} must be C-contiguous and aligned.")
    if written and not flags.writeable:
        raise TypeError(f"{label} must be writeable.")
    return array.ctypes.data
