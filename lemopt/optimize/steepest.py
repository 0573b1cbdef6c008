"""The paper's algorithm."""

from collections.abc import Mapping, Sequence

from lemopt.core.aliases import Shape
from lemopt.envelope import Envelope
from lemopt.linear.metric import PAPER_METRIC, Metric
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.descent import Descent
from lemopt.problems.base import Problem


class SteepestDescent(Descent):
    """The paper's algorithm: steepest descent with a line search, on one mesh.

    Use it to reproduce the paper, or for a problem that has only `tensors`. LBFGS needs fewer
    iterations.

    Parameters
    ----------
    problem
        The Problem to minimize.
    phases
        The start. It must have an interface, and every phase that the result needs.
    iterations
        The most iterations to make.
    tolerance
        It stops when ten iterations lower the objective by less than this share of it.
    constraints
        The Constraints to meet.
    frozen
        Shapes by phase number. The phase always covers the set where its shape is negative.
    metric
        The inner product of the velocities. By default it has the paper's constants.
    max_step
        The farthest that a point moves in one iteration, as a share of the domain's size.
    derivative
        "distributed", as in the paper, or "cut-cell", which stays exact near an optimum.

    Raises
    ------
    InputError
        If an option is invalid, or a frozen region is empty or meets another.
    """

    def __init__(
        self,
        problem: Problem,
        phases: Envelope,
        *,
        iterations: int = 300,
        tolerance: float = 1e-5,
        constraints: Sequence[Constraint] = (),
        frozen: Mapping[int, Shape] | None = None,
        metric: Metric = PAPER_METRIC,
        max_step: float = 0.04,
        derivative: str = "distributed",
    ) -> None:
        super().__init__(
            problem,
            phases,
            iterations=iterations,
            tolerance=tolerance,
            constraints=constraints,
            frozen=frozen,
            metric=metric,
            max_step=max_step,
            derivative=derivative,
        )
