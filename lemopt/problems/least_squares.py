"""Problems of the form J = ½ |r|², which Gauss–Newton can use."""

from functools import partial

import numpy as np

from lemopt.derivatives.cut_cell import Jacobian
from lemopt.envelope import Envelope, stack_of
from lemopt.problems.base import Problem


class LeastSquares(Problem):
    """The base of problems J = ½ |r|² with a Jacobian of your own, which GaussNewton can use.

    A subclass defines `residuals` and `jacobian`. To let pyadjoint differentiate, use Misfit.
    """

    is_misfit = True

    def residuals(self, phases: Envelope) -> np.ndarray:
        """Compute the residuals. Subclasses define this.

        Parameters
        ----------
        phases
            Where to evaluate them.

        Returns
        -------
        ndarray
            The vector r, whole on every rank.
        """
        raise NotImplementedError(f"{type(self).__name__} must define residuals().")

    def jacobian(self, phases: Envelope, cells: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Differentiate the residuals by the fractions of single cells. Subclasses define this.

        Parameters
        ----------
        phases
            Where to differentiate.
        cells
            Numbers of this rank's cells. One may occur several times.
        changes
            For each of those, a row with the change of each phase's fraction.

        Returns
        -------
        ndarray
            Row i is the derivative of r as the fractions of `cells[i]` go along `changes[i]`.
        """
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
        # None, since a misfit is no design: steps on the fitted mesh would hardly improve it.
        return None
