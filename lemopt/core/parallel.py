"""Collective operations on numpy arrays."""

from collections.abc import Callable
from functools import cache
from math import prod
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from lemopt.errors import unheard, warn

T = TypeVar("T")


@cache
def end_together() -> None:
    """Keep a script from hanging at its exit. Call it on all ranks.

    PETSc's last cleanup is collective, but a rank skips it if none of its objects is left, which
    can differ between ranks. So each keeps one, and the list of garbage that a cleanup makes.
    """
    PETSc.Vec().create(PETSc.COMM_WORLD).incRef()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)


def as_table(local: np.ndarray) -> np.ndarray:
    """Join all axes but the first. NumPy cannot infer the width on a rank that has no rows."""
    return local.reshape(len(local), prod(local.shape[1:]))


def total(comm: MPI.Comm, local: Any) -> Any:
    """Sum a number or an array over the ranks."""
    return comm.allreduce(local) if comm.size > 1 else local


def largest(comm: MPI.Comm, local: np.ndarray, empty: float = 0.0) -> float:
    """Return the largest entry on any rank, and at least `empty`."""
    own = np.asarray(local).max(initial=empty)
    return float(np.max(comm.allgather(own)) if comm.size > 1 else own)


def smallest(comm: MPI.Comm, local: np.ndarray) -> float:
    """Return the smallest entry on any rank, or infinity if there is none."""
    return -largest(comm, -local, -np.inf)


def anywhere(comm: MPI.Comm, flags: Any) -> bool:
    """Tell whether any entry is true on any rank."""
    own = bool(np.asarray(flags).any())
    return bool(comm.allreduce(own, op=MPI.LOR)) if comm.size > 1 else own


def joined(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Give every rank the rows of all ranks, in rank order."""
    return np.concatenate(comm.allgather(local)) if comm.size > 1 else local


def on_rank(comm: MPI.Comm, task: Callable[[], T], rank: int = 0) -> T:
    """Run `task` on one rank; every rank gives its warnings, and gets its result or its error."""
    if comm.size == 1:
        return task()
    result: Any = None
    failure = None
    with unheard() as doubts:
        try:
            result = task() if comm.rank == rank else None
        except Exception as error:
            failure = error
    result, failure, doubts = comm.bcast((result, failure, doubts), root=rank)
    for doubt in doubts:
        warn(doubt)
    if failure is not None:
        raise failure
    return result


def on_every_rank(comm: MPI.Comm, task: Callable[[], Any]) -> None:
    """Run `task` on all ranks at once; if it fails on any, all raise its error."""
    failure = None
    try:
        task()
    except Exception as error:
        failure = error
    if failures := [found for found in comm.allgather(failure) if found is not None]:
        raise failures[0]


class Halo:
    """Exchanges rows of vertex arrays between the owner of a vertex and the ranks that copy it."""

    def __init__(self, comm: MPI.Comm, numbers: np.ndarray, owned: int) -> None:
        self._comm, self._owned = comm, owned
        starts = np.cumsum([0, *comm.allgather(owned)])
        self._ranks = np.searchsorted(starts, numbers[owned:], side="right") - 1
        self._rows = numbers[owned:] - starts[self._ranks]
        self._forests: dict[int, PETSc.SF] = {}

    def combine(self, rows: np.ndarray, operation: MPI.Op = MPI.SUM) -> np.ndarray:
        """Combine what the ranks hold for each vertex, in place, so that all of them agree."""
        if self._comm.size > 1:
            forest = self._forest(rows)
            arguments = (MPI.DOUBLE, rows[self._owned :], rows[: self._owned], operation)
            forest.reduceBegin(*arguments)
            forest.reduceEnd(*arguments)
        return self.update(rows)

    def update(self, rows: np.ndarray) -> np.ndarray:
        """Overwrite the copies with their owners' rows, in place."""
        if self._comm.size > 1:
            forest = self._forest(rows)
            arguments = (MPI.DOUBLE, rows[: self._owned], rows[self._owned :], MPI.REPLACE)
            forest.bcastBegin(*arguments)
            forest.bcastEnd(*arguments)
        return rows

    def release(self) -> None:
        """Free PETSc's objects now. Under MPI, Python's garbage collector does not."""
        while self._forests:
            self._forests.popitem()[1].destroy()

    def _forest(self, rows: np.ndarray) -> PETSc.SF:
        assert rows.dtype == float and rows.flags.c_contiguous
        width = int(np.prod(rows.shape[1:]))
        if width not in self._forests:
            entries = (width * self._rows[:, None] + np.arange(width)).ravel()
            remote = np.column_stack([np.repeat(self._ranks, width), entries]).astype(PETSc.IntType)
            self._forests[width] = PETSc.SF().create(self._comm)
            self._forests[width].setGraph(width * self._owned, None, remote.ravel())
        return self._forests[width]
