"""The columns of a numpy array, as PETSc's vectors and dense matrices."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc


def product(matrix: PETSc.Mat, columns: np.ndarray, transpose: bool = False) -> np.ndarray:
    """Multiply the columns of an array of owned rows by a square matrix."""
    result = np.empty(columns.shape, order="F")
    with work_vectors(matrix) as (right, left):
        for source, target in zip(columns.T, result.T):
            right.array[:] = source
            (matrix.multTranspose if transpose else matrix.mult)(right, left)
            target[:] = left.array_r
    return result


@contextmanager
def work_vectors(like: PETSc.Mat) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
    """Two work vectors. Under MPI, Python's garbage collector does not free PETSc's objects."""
    vectors = like.createVecs()
    try:
        yield vectors
    finally:
        for vector in vectors:
            vector.destroy()


@contextmanager
def as_dense(like: PETSc.Mat, columns: np.ndarray) -> Iterator[PETSc.Mat]:
    """View a column-major array as a PETSc matrix."""
    sizes = (like.getSizes()[0], (PETSc.DECIDE, columns.shape[1]))
    matrix = PETSc.Mat().createDense(sizes, array=columns.ravel(order="F"), comm=like.comm)
    try:
        yield matrix
    finally:
        matrix.destroy()
