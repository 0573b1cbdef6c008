"""The arrays in a MATLAB file of any version, by their names in MATLAB."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse
from scipy.io import loadmat

from lemopt.errors import InputError
from lemopt.io.text import require_file
from lemopt.limits import MAX_TABLE_BYTES

DEEPEST = 8  # structs within structs

Arrays = Iterator[tuple[str, Any]]


def read_variables(path: Path) -> dict[str, np.ndarray]:
    """Every array of numbers, dense, under a name like `v`, `run.v`, `stim(2).v` or `runs{2}`."""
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
    return {
        name: array.toarray() if sparse.issparse(array) else array
        for name, array in found
        if 0 < 8 * np.prod(array.shape, dtype=float) <= 8 * MAX_TABLE_BYTES
    }


def listing(variables: dict[str, np.ndarray]) -> str:
    parts = [f"{name} ({' × '.join(map(str, a.shape))})" for name, a in variables.items()]
    more = f", and {len(parts) - 24} more" * (len(parts) > 24)
    return ", ".join(parts[:24]) + more or "no array of numbers"


def _loaded(name: str, value: Any) -> Arrays:
    if not hasattr(value, "dtype"):
        return
    if value.dtype.kind in "iufc":
        yield name, value
    elif value.dtype.names:
        for number, record in enumerate(value.ravel(order="F"), start=1):
            for field in value.dtype.names:
                yield from _loaded(
                    f"{name}{f'({number})' * (value.size > 1)}.{field}", record[field]
                )
    elif value.dtype.kind == "O":
        for number, cell in enumerate(value.ravel(order="F"), start=1):
            yield from _loaded(f"{name}{{{number}}}", cell)


def _stored(name: str, node: Any, depth: int) -> Arrays:
    """Version 7.3 is HDF5, with the axes reversed."""
    if depth > DEEPEST or _class(node) == "char" or "MATLAB_empty" in node.attrs:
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
        yield name, np.atleast_2d(array.T)


def _numbers(dataset: h5py.Dataset) -> np.ndarray:
    array = np.asarray(dataset[()])
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _holds_references(node: Any) -> bool:
    return isinstance(node, h5py.Dataset) and h5py.check_ref_dtype(node.dtype) is not None
