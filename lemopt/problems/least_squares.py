"""Problems of the form J = ½ |r|², which Gauss–Newton can use."""

import numpy as np

from lemopt.derivatives import cut_cell
from lemopt.envelope import Envelope, stack_of
from lemopt.problems.base import Problem
from lemopt.problems.curvature import Curvature, curvature
from lemopt.problems.guards import require_finite


class LeastSquares(Problem):
    """A subclass defines `residuals` and `jacobian`."""

    _counted = True

    def residuals(self, phases: Envelope) -> np.ndarray:
        """The vector r, whole on every rank."""
        raise NotImplementedError(f"{type(self).__name__} must define residuals().")

    def jacobian(self, phases: Envelope, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Row i is dr as the fractions of this rank's cell cells[i] go along changes[i]."""
        raise NotImplementedError(f"{type(self).__name__} must define jacobian().")

    def value(self, phases: Envelope) -> float:
        residuals = self.residuals(phases)
        return float(residuals @ residuals / 2)

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        residuals, cells = self.residuals(phases), np.arange(len(stack_of(phases).grid.cells))
        units = (np.broadcast_to(unit, (len(cells), len(phases))) for unit in np.eye(len(phases)))
        return np.column_stack([self.jacobian(phases, cells, unit) @ residuals for unit in units])


@curvature.register
def _(problem: LeastSquares, phases: Envelope) -> Curvature:
    stack = stack_of(phases)
    pieces, sweep = cut_cell.swept_fractions(stack)
    gaining, losing = np.eye(stack.count)[pieces.phases.T]
    jacobian = problem.jacobian(phases, pieces.cells, gaining - losing)
    require_finite(jacobian, "Jacobian", problem, phases)

    def apply(velocity: np.ndarray) -> np.ndarray:
        change = stack.grid.comm.allreduce((sweep @ velocity.ravel()) @ jacobian)
        return (sweep.T @ (jacobian @ change)).reshape(velocity.shape)

    return apply
