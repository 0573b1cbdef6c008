"""Cholesky factors of a distributed matrix. Each rank eliminates its own interior.

What is left, on the seams between the ranks, is a dense matrix that all of them factorize.
"""

from __future__ import annotations

import ctypes
from functools import cache, partial
from weakref import finalize

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.linalg import cho_solve, cython_blas, cython_lapack, lapack

from lemopt.core.kernels import kernel
from lemopt.core.parallel import anywhere, joined

LONGEST_SEAM = 4000  # unknowns; beyond that MUMPS, which shares out their work too, is the better
ELIMINATED, KEPT, DROPPED = range(3)
WIDTHS = (1, 2, 4, 12)  # the numbers of columns that the kernel takes at a time

_kernel = partial(kernel, "linear/cholesky.c")


class Cholesky:
    """For matrices of one pattern, less their `fixed` rows and columns. `points` place the rows."""

    @staticmethod
    def of(matrix: PETSc.Mat, fixed: np.ndarray, points: np.ndarray) -> Cholesky | None:
        """None if the ranks' seams are too long, or if SciPy does not export its LAPACK."""
        if not len(_lapack()):
            return None
        comm, (first, end) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
        starts, columns, _ = matrix.getValuesCSR()
        # The seam has the rows that couple to a later rank's.
        kinds = np.where(np.maximum.reduceat(columns, starts[:-1]) >= end, KEPT, ELIMINATED)
        kinds[fixed] = DROPPED
        seam = joined(comm, first + np.flatnonzero(kinds == KEPT))
        if len(seam) > LONGEST_SEAM:
            return None
        return Cholesky(comm, first, (starts, columns), kinds, seam, points)

    def __init__(
        self,
        comm: MPI.Comm,
        first: int,
        pattern: tuple[np.ndarray, np.ndarray],
        kinds: np.ndarray,
        seam: np.ndarray,
        points: np.ndarray,
    ) -> None:
        (starts, columns), owned = pattern, len(kinds)
        self._comm, self._owned, self._seam_size = comm, owned, len(seam)
        foreign = (columns < first) | (columns >= first + owned)
        ghosts, local = np.unique(columns[foreign]), columns - first
        local[foreign] = owned + np.searchsorted(ghosts, columns[foreign])
        numbers = np.append(first + np.arange(owned), ghosts)
        kinds = np.append(kinds, np.where(np.isin(ghosts, seam), KEPT, DROPPED)).astype(np.int8)
        on_seam = np.searchsorted(seam, numbers)
        self._seam_rows = on_seam[kinds == KEPT]
        rows = np.repeat(np.arange(owned, dtype=np.int32), np.diff(starts))
        self._seam_entries = np.flatnonzero((kinds[rows] == KEPT) & (kinds[local] == KEPT))
        self._seam_places = on_seam[rows[self._seam_entries]], on_seam[local[self._seam_entries]]
        self._places = np.count_nonzero(kinds != DROPPED)
        self._own_places = np.count_nonzero(kinds[:owned] != DROPPED)
        starts, local = starts.astype(np.int32), local.astype(np.int32)
        order = np.empty(len(kinds), np.int32)
        self._arrays = starts, local, order  # which the kernel goes on using
        points = np.ascontiguousarray(points, dtype=float)
        self._factor = _kernel("analyse")(
            len(kinds), starts, local, points.shape[1], points, kinds, order
        )
        finalize(self, _kernel("release"), self._factor)

    def factorize(self, values: np.ndarray) -> bool:
        """Take the matrix's entries, row by row. Tell whether it is positive definite."""
        own = np.zeros((len(self._seam_rows),) * 2)
        indefinite = _kernel("factorize")(self._factor, values, _lapack().ctypes.data, own)
        if anywhere(self._comm, indefinite):
            return False
        if not self._seam_size:
            return True
        schur = np.zeros((self._seam_size,) * 2)
        schur[np.ix_(self._seam_rows, self._seam_rows)] = own + np.tril(own, -1).T
        schur[self._seam_places] += values[self._seam_entries]
        self._comm.Allreduce(MPI.IN_PLACE, schur)
        self._seam_factor, failed = lapack.dpotrf(schur.T, lower=1, clean=0, overwrite_a=1)
        return not anywhere(self._comm, failed)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Columns of owned rows. The solution is zero on the fixed ones."""
        loads = np.require(loads, float, ["F" if np.isfortran(loads) else "C", "WRITEABLE"])
        solution = np.empty(loads.shape)
        for start in range(0, loads.shape[1], WIDTHS[-1]):
            count = min(WIDTHS[-1], loads.shape[1] - start)
            width = next(width for width in WIDTHS if width >= count)
            work = np.empty((self._places, width))
            work[self._own_places :] = 0
            self._exchange(work, loads, start, count, back=False)
            _kernel("sweep")(self._factor, work, width, 0)
            if self._seam_size:
                seam, kept = np.zeros((self._seam_size, width)), len(work) - len(self._seam_rows)
                seam[self._seam_rows] = work[kept:]
                self._comm.Allreduce(MPI.IN_PLACE, seam)
                seam = cho_solve((self._seam_factor, True), seam, check_finite=False)
                work[kept:] = seam[self._seam_rows]
            _kernel("sweep")(self._factor, work, width, 1)
            self._exchange(work, solution, start, count, back=True)
        return solution

    def _exchange(
        self, work: np.ndarray, array: np.ndarray, start: int, count: int, back: bool
    ) -> None:
        """Copy `count` columns of a contiguous array into `work`, or with `back` out of it."""
        down, across = (stride // array.itemsize for stride in array.strides)
        entries = array.ravel(order="K")[start * across :]
        _kernel("exchange")(
            self._factor, work, work.shape[1], entries, len(array), count, down, across, back
        )


@cache
def _lapack() -> np.ndarray:
    """The addresses of SciPy's dpotrf, dtrsm and dsyrk, or none if one is missing."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    try:
        exported = cython_lapack.__pyx_capi__ | cython_blas.__pyx_capi__
        capsules = [exported[name] for name in ("dpotrf", "dtrsm", "dsyrk")]
    except (AttributeError, KeyError):
        capsules = []
    return np.array([address_of(capsule, name_of(capsule)) for capsule in capsules], np.uintp)
