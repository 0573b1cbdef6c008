"""A user's Krylov method, with one preconditioner for all solves with a matrix."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from lemopt.core.parallel import total
from lemopt.linear.columns import product
from lemopt.linear.factors import Factors

# These need nothing but the matrix.
PRECONDITIONERS = ("gamg", "hypre", "jacobi", "pbjacobi", "bjacobi", "asm", "sor", "icc", "ilu")


class Krylov(Factors):
    """No solve depends on an earlier matrix, or a loose tolerance would hide small changes."""

    iterates = True

    def __init__(self, matrix: PETSc.Mat, options: dict[str, Any], dim: int) -> None:
        super().__init__(matrix, options, dim, None)
        self._state: np.ndarray | None = None

    def update(self) -> None:
        self.release()  # PETSc would keep parts of the old preconditioner
        self._state = None
        super().update()

    def solve(self, load: np.ndarray, transpose: bool = False) -> np.ndarray:
        guess = self._along_state(load) if transpose and self._symmetric else None
        solution = self._by_petsc(load, transpose, guess)
        if not transpose:
            self._state = solution
        return solution

    def _along_state(self, load: np.ndarray) -> np.ndarray | None:
        """The best multiple of the last state. For a compliance, that is the adjoint already."""
        if (state := self._state) is None:
            return None
        stiffness = product(self.matrix, state[:, None])[:, 0]
        work, energy = total(self._comm, np.array([state @ load, state @ stiffness]))
        return state * (work / energy) if energy > 0 else None
