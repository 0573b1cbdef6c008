"""The arrays in a MATLAB file of any version, by their names in MATLAB.

pymatreader and mat73 would lose those names: both return `s(2).v` and `s.v{2}` alike.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse
from scipy.io import loadmat

from lemopt.errors import InputError
from lemopt.formats.text import require_file
from lemopt.limits import MAX_TABLE_BYTES

DEEPEST = 8  # structs within structs
MOST_LISTED = 24

Arrays = Iterator[tuple[str, Any]]


def read_variables(path: Path) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays of numbers, dense, and the texts, under names like `stim(2).v` or `runs{2}`."""
    require_file(path, MAX_TABLE_BYTES)
    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                found = [a for key in file if key[0] != "#" for a in _stored(key, file[key], 0)]
        else:
            content = loadmat(path)
            found = [a for key in content if key[:2] != "__" for a in _loaded(key, content[key])]
    except Exception as error:  # both readers fail in many ways on a broken file
        raise InputError(
            f"{path} cannot be read as a MATLAB file ({error}). Save it again, with -v7 or -v7.3."
        ) from None
    texts = {name: value for name, value in found if isinstance(value, str)}
    arrays = {
        name: value.toarray() if sparse.issparse(value) else value
        for name, value in found
        if name not in texts and 0 < np.prod(value.shape, dtype=float) <= MAX_TABLE_BYTES
    }
    return arrays, texts


def listing(variables: dict[str, np.ndarray]) -> str:
    """Names and shapes, for a message. Of too many, the largest are listed."""
    names = list(variables)
    if len(names) > MOST_LISTED:
        names.sort(key=lambda name: -variables[name].size)
    parts = [f"{name} ({' × '.join(map(str, variables[name].shape))})" for name in names]
    if len(parts) > MOST_LISTED:
        parts[MOST_LISTED:] = [f"and {len(parts) - MOST_LISTED} more"]
    return ", ".join(parts) or "no array of numbers"


def _loaded(name: str, value: Any) -> Arrays:
    """Earlier versions, as SciPy loads them."""
    if not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.kind == "U":
        yield name, "".join(value.ravel())
    elif value.dtype.names:
        for number, record in enumerate(value.ravel(order="F"), start=1):
            struct = f"{name}({number})" if value.size > 1 else name
            for field in value.dtype.names:
                yield from _loaded(f"{struct}.{field}", record[field])
    elif value.dtype.kind == "O":
        for number, cell in enumerate(value.ravel(order="F"), start=1):
            yield from _loaded(f"{name}{{{number}}}", cell)


def _stored(name: str, node: Any, depth: int) -> Arrays:
    """Version 7.3 is HDF5, with the axes reversed."""
    if depth > DEEPEST or "MATLAB_empty" in node.attrs:
        return
    if "MATLAB_sparse" in node.attrs:
        if "data" in node:
            shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            parts = _numbers(node["data"]), node["ir"][:].astype(int), node["jc"][:].astype(int)
            yield name, sparse.csc_array(parts, shape)
    elif isinstance(node, h5py.Group):
        for field, member in node.items():
            if _holds_references(member) and not _class(member):  # a field of a struct array
                for number, link in enumerate(member[()].ravel(), start=1):
                    yield from _stored(f"{name}({number}).{field}", node.file[link], depth + 1)
            else:
                yield from _stored(f"{name}.{field}", member, depth + 1)
    elif _holds_references(node):
        for number, link in enumerate(node[()].ravel(), start=1):
            yield from _stored(f"{name}{{{number}}}", node.file[link], depth + 1)
    elif node.size <= MAX_TABLE_BYTES and (array := _numbers(node)).dtype.kind in "iufc":
        if _class(node) == "char":
            yield name, array.T.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
        else:
            yield name, np.atleast_2d(array.T)


def _numbers(dataset: h5py.Dataset) -> np.ndarray:
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None
