"""Which terms of a gradient flow's energy are evaluated on the fitted mesh."""

from contextlib import suppress

import numpy as np

from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import unheard, warn
from lemopt.limits import MAX_COLUMNS
from lemopt.problems.base import Problem, WeightedSum, as_sum
from lemopt.problems.sharp import Sharp


def energy_of(problem: Problem, phases: Envelope) -> tuple[Problem, bool]:
    """The problem, with sharp interfaces in each term that mixed cells would falsify.

    A PDE's force on an interface swings as that crosses a mixed cell. Its mean is right, but the
    interface lingers where it is weak: at a contrast of 20 it moves six times too slowly. The flag
    tells whether such a term has had to stay on mixed cells.
    """
    terms, is_doubtful = [], False
    for weight, term in as_sum(problem).terms:
        if weight and not term.is_geometric and not _is_linear_in_fractions(term, phases):
            sharp = Sharp(term.smoothed())
            if _can_be_followed(sharp, phases):
                term = sharp
            else:
                is_doubtful = True
        terms.append((weight, term))
    return WeightedSum(terms), is_doubtful


def warn_of_mixed_cells() -> None:
    warn(
        "A term of the flow's energy cannot be followed with sharp interfaces. If it solves a PDE, "
        "the times will be wrong. In a taped function, build all spaces, Functions and coordinates "
        "from phases.mesh, and give a Misfit fitted=True. In a Problem, define on(mesh), and "
        "tensors() or functional()."
    )


def _can_be_followed(sharp: Sharp, phases: Envelope) -> bool:
    with suppress(Exception), unheard():  # a problem may fail in any way on a mesh it never saw
        sharp.value(phases)
        sharp.cut_cell_derivative(phases)
        return True
    return False


def _is_linear_in_fractions(term: Problem, phases: Envelope) -> bool:
    """A term that is zero throughout, as under a load that has yet to rise, does not count."""
    stack = stack_of(phases)
    if stack.count > MAX_COLUMNS:  # then no term can solve a PDE
        return True
    own, first = stack.fractions, term.value(phases)
    change = np.random.default_rng(0).dirichlet(np.ones(stack.count), len(own)) - own
    with suppress(Exception), unheard():  # a linear term would not fail on a rough mixture
        middle, last = (
            term.value(envelope_of(stack.with_fractions(own + share * change)))
            for share in (0.5, 1)
        )
        return abs(first - 2 * middle + last) < 1e-9 * max(abs(first), abs(last))
    return False
