"""Factors that can tell whether their matrix is positive definite."""

from lemopt.core.parallel import anywhere
from lemopt.linear.factors import Factors
from lemopt.linear.solver import one_thread


class FactorsWithInertia(Factors):
    def is_definite(self) -> bool:
        """For the default options, and a matrix that the caller knows to be symmetric."""
        if not self._symmetric:  # in a sliver, rounding can leave more than `update` allows
            self._symmetric = True
            self._definite = self._try_cholesky(self.matrix.getValuesCSR()[2])
        if self._cholesky is not None:
            return self._definite
        ksp, options = self._solver()
        with one_thread(), options.inserted_options():
            ksp.pc.setFactorSetUpSolverType()
            ksp.pc.getFactorMatrix().setMumpsIcntl(13, 1)  # or MUMPS does not count all pivots
            ksp.pc.setUp()
        if anywhere(self._comm, ksp.pc.getFailedReason()):
            self.release()  # PETSc would remember the failure
            return False
        negative_pivots = ksp.pc.getFactorMatrix().getMumpsInfog(12)
        return negative_pivots == 0
