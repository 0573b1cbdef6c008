"""The paper's algorithm."""

from collections.abc import Mapping, Sequence

from lemopt.core.aliases import Shape
from lemopt.envelope import Envelope
from lemopt.linear.metric import PAPER_METRIC, Metric
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.descent import Descent
from lemopt.problems.base import Problem


class SteepestDescent(Descent):
    """Steepest descent in the metric B, by default with the paper's constants and derivative.

    It stops when ten iterations lower the objective by less than `tolerance`, relative. No point
    moves further in one step than `max_step` times the domain's size. `frozen` maps a phase to
    the shape that it must keep.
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
