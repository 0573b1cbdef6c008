"""Reading and setting the values of Constants, Functions and Cofunctions, off the tape."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint


def values_of(holder: Any) -> np.ndarray:
    """A flat copy of this rank's values."""
    return np.concatenate([np.ravel(part.data_ro) for part in _parts(holder)])


def set_values(holder: Any, values: np.ndarray) -> None:
    start = 0
    for part in _parts(holder):
        end = start + part.data_ro.size
        part.data[...] = values[start:end].reshape(part.data_ro.shape)
        start = end


def add_derivative(variable: Any, part: Any) -> None:
    """As the variable's `add_adj_output`, whose sum of two Cofunctions builds a kernel."""
    if hasattr(variable.adj_value, "dat"):
        set_values(variable.adj_value, values_of(variable.adj_value) + values_of(part))
    else:
        variable.add_adj_output(part)


def saved_values(block: pyadjoint.Block) -> list[tuple[Any, np.ndarray]]:
    """Each holder that a block depends on, with the values that the tape has for it there."""
    variables = (v for v in block.get_dependencies() if hasattr(v.output, "dat"))
    return [(variable.output, values_of(variable.saved_output)) for variable in variables]


@contextmanager
def temporarily(changes: Iterable[tuple[Any, np.ndarray]]) -> Iterator[None]:
    """Give each holder the values that it is paired with, and afterwards its own again."""
    changes = list(changes)
    originals = [(holder, values_of(holder)) for holder, _ in changes]
    try:
        for holder, values in changes:
            set_values(holder, values)
        yield
    finally:
        for holder, values in originals:
            set_values(holder, values)


def _parts(holder: Any) -> list:
    """The arrays of a holder: one for each field of a mixed space."""
    return [holder.dat] if isinstance(holder, fd.Constant) else list(holder.dat)
