"""What checkpoints must know about a problem. Those that have something to say register."""

from functools import singledispatch
from typing import Any

from lemopt.problems.base import Problem, WeightedSum


@singledispatch
def measured_since(problem: Problem) -> int:
    """The first format of checkpoints whose objective is the one that the problem has now."""
    return 1


@measured_since.register
def _(problem: WeightedSum) -> int:
    return max(measured_since(term) for _, term in problem.terms)


@singledispatch
def remembered(problem: Problem) -> Any:
    """What the problem carries from one evaluation to the next, if its values depend on that."""
    return None


@singledispatch
def remind(problem: Problem, memory: Any) -> None:
    """Take back what `remembered` gave."""
