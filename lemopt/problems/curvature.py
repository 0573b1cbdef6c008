"""The Gauss–Newton part of a problem's Hessian. The classes that have one register it."""

from collections.abc import Callable
from functools import singledispatch

import numpy as np

from lemopt.core.parallel import total
from lemopt.core.sparse import Rows
from lemopt.derivatives import cut_cell
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.problems.base import Problem, WeightedSum
from lemopt.problems.guards import require_finite

# Takes a vertex array of velocities to this rank's share of a Hessian's product with it.
Curvature = Callable[[np.ndarray], np.ndarray]


# As LeastSquares.jacobian, but its columns may stand for any residuals with about that Hessian.
Jacobian = Callable[[Envelope, np.ndarray, np.ndarray], np.ndarray]


@singledispatch
def jacobian_of(problem: Problem) -> Jacobian | None:
    return None


@singledispatch
def curvature(problem: Problem, phases: Envelope) -> Curvature:
    if (rows_of := jacobian_of(problem)) is None:
        raise InputError(
            f"GaussNewton needs a least-squares problem, and {type(problem).__name__} is none. Use "
            "LBFGS."
        )
    stack = stack_of(phases)
    pieces, sweep = cut_cell.swept_fractions(stack)
    gaining, losing = np.eye(stack.count)[pieces.phases.T]
    jacobian = rows_of(phases, pieces.cells, gaining - losing)
    require_finite(jacobian, "Jacobian", problem, phases)
    forth, back = Rows(sweep), Rows(sweep.T)

    def apply(velocity: np.ndarray) -> np.ndarray:
        change = total(stack.grid.comm, (forth @ velocity.ravel()) @ jacobian)
        return (back @ (jacobian @ change)).reshape(velocity.shape)

    return apply


@curvature.register
def _(problem: WeightedSum, phases: Envelope) -> Curvature:
    parts = [(weight, curvature(term, phases)) for weight, term in problem.terms]
    return lambda velocity: np.sum([weight * part(velocity) for weight, part in parts], axis=0)
