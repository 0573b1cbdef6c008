"""Collective operations on numpy arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

T = TypeVar("T")


def total(comm: MPI.Comm, local: Any) -> Any:
    """Sum a number or an array over the ranks."""
    return comm.allreduce(local) if comm.size > 1 else local


def largest(comm: MPI.Comm, local: np.ndarray, empty: float = 0.0) -> float:
    """Return the largest entry on any rank, and at least `empty`."""
    return float(np.max(comm.allgather(np.max(local, initial=empty))))


def anywhere(comm: MPI.Comm, flags: Any) -> bool:
    """Tell whether any entry is true on any rank."""
    return bool(comm.allreduce(bool(np.any(flags)), op=MPI.LOR))


def joined(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Give every rank the rows of all ranks, in rank order."""
    return np.concatenate(comm.allgather(local)) if comm.size > 1 else local


def on_rank(comm: MPI.Comm, task: Callable[[], T], rank: int = 0) -> T:
    """Run `task` on one rank; every rank gets its result, or raises its error."""
    if comm.size == 1:
        return task()
    outcome: Any = None
    if comm.rank == rank:
        try:
            outcome = (task(), None)
        except Exception as error:
            outcome = (None, error)
    result, failure = comm.bcast(outcome, root=rank)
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
    for found in filter(None, comm.allgather(failure)):
        raise found


class Halo:
    """Exchanges rows of vertex arrays between the owner of a vertex and the ranks that copy it."""

    def __init__(self, comm: MPI.Comm, numbers: np.ndarray, owned: int) -> None:
        self._owned = owned
        self._forest = None
        if comm.size > 1:
            starts = np.cumsum([0, *comm.allgather(owned)])
            copies = numbers[owned:]
            ranks = np.searchsorted(starts, copies, side="right") - 1
            remote = np.column_stack([ranks, copies - starts[ranks]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(comm)
            self._forest.setGraph(owned, None, remote.ravel())
            self._row_types: dict[int, MPI.Datatype] = {}

    def combine(self, rows: np.ndarray, operation: MPI.Op = MPI.SUM) -> np.ndarray:
        """Combine what the ranks hold for each vertex, in place, so that all of them agree."""
        if self._forest is not None:
            arguments = (self._row_type(rows), rows[self._owned :], rows[: self._owned], operation)
            self._forest.reduceBegin(*arguments)
            self._forest.reduceEnd(*arguments)
        return self.update(rows)

    def update(self, rows: np.ndarray) -> np.ndarray:
        """Overwrite the copies with their owners' rows, in place."""
        if self._forest is not None:
            roots, leaves = rows[: self._owned], rows[self._owned :]
            self._forest.bcastBegin(self._row_type(rows), roots, leaves, MPI.REPLACE)
            self._forest.bcastEnd(self._row_type(rows), roots, leaves, MPI.REPLACE)
        return rows

    def _row_type(self, rows: np.ndarray) -> MPI.Datatype:
        assert rows.dtype == float and rows.flags.c_contiguous
        width = int(np.prod(rows.shape[1:]))
        if width not in self._row_types:
            self._row_types[width] = MPI.DOUBLE.Create_contiguous(width).Commit()
        return self._row_types[width]
