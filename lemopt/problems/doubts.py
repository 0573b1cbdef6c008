"""What a problem has against a result. The classes that can tell register here."""

from functools import singledispatch

from lemopt.envelope import Envelope
from lemopt.problems.base import Problem, WeightedSum


@singledispatch
def doubts(problem: Problem, phases: Envelope) -> list[str]:
    return []


@doubts.register
def _(problem: WeightedSum, phases: Envelope) -> list[str]:
    return [doubt for _, term in problem.terms for doubt in doubts(term, phases)]
