"""Problems of the form J = ½ |r|², which Gauss–Newton can use."""

from functools import partial

import numpy as np

from lemopt.derivatives.cut_cell import Jacobian
from lemopt.envelope import Envelope, stack_of
from lemopt.problems.base import Problem


class LeastSquares(Problem):
    """A subclass defines `residuals` and `jacobian`."""

    is_misfit = True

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

    def fraction_jacobian(self, phases: Envelope) -> Jacobian:
        return partial(self.jacobian, phases)

    def sharp_value(self, phases: Envelope) -> float | None:
        """None, since a misfit is no design: steps on the fitted mesh would hardly improve it."""
        return None
