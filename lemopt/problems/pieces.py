"""What a problem may know about single pieces, beyond its Guidance. Those that do register."""

from collections.abc import Iterable
from functools import singledispatch

import numpy as np

from lemopt.envelope import Envelope
from lemopt.problems.base import Problem
from lemopt.problems.measures import Perimeter


@singledispatch
def own_nuclei(problem: Problem, phases: Envelope, adapted: bool) -> Iterable[Envelope] | None:
    """Phases with a new piece that should pay: at once, or when the others have `adapted`."""
    return None


@singledispatch
def surcharges(problem: Problem, volumes: np.ndarray) -> float:
    """For how many more pieces those of these volumes count. Phase 0's are not among them."""
    return 0.0


@singledispatch
def shape_prior(problem: Problem) -> Problem:
    """What its `perimeter_weight` multiplies."""
    return Perimeter()
