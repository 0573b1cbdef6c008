"""The fields that a problem solves for, to be shown. The classes that have some register here."""

from functools import singledispatch

import numpy as np

from lemopt.envelope import Envelope
from lemopt.problems.base import Problem, WeightedSum


class OnCells(np.ndarray):
    """Marks a cell array."""


States = dict[str, np.ndarray]  # vertex arrays or OnCells, by name


@singledispatch
def states(problem: Problem, phases: Envelope) -> States:
    return {}


@states.register
def _(problem: WeightedSum, phases: Envelope) -> States:
    found: States = {}
    for number, (_, term) in enumerate(problem.terms):
        own = states(term, phases)
        found |= {f"{name}_term_{number}" if name in found else name: own[name] for name in own}
    return found


def numbered(name: str, fields: list[np.ndarray]) -> States:
    """Several are counted from 1, as currents and load cases are."""
    if len(fields) == 1:
        return {name: fields[0]}
    return {f"{name}_{number}": field for number, field in enumerate(fields, start=1)}
