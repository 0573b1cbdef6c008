"""The Gauss–Newton part of a problem's Hessian. The classes that have one register it."""

from collections.abc import Callable
from functools import singledispatch

import numpy as np

from lemopt.envelope import Envelope
from lemopt.errors import InputError
from lemopt.problems.base import Problem, WeightedSum

# Takes a vertex array of velocities to this rank's share of a Hessian's product with it.
Curvature = Callable[[np.ndarray], np.ndarray]


@singledispatch
def curvature(problem: Problem, phases: Envelope) -> Curvature:
    raise InputError(
        f"GaussNewton needs a least-squares problem, and {type(problem).__name__} is none. Use "
        "LBFGS."
    )


@curvature.register
def _(problem: WeightedSum, phases: Envelope) -> Curvature:
    parts = [(weight, curvature(term, phases)) for weight, term in problem.terms]
    return lambda velocity: np.sum([weight * part(velocity) for weight, part in parts], axis=0)
