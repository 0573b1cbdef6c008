"""A penalty on members and gaps that are thinner than the mesh resolves."""

import firedrake as fd
import numpy as np

from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.geometry.stack import Stack
from lemopt.linear.metric import Blur
from lemopt.problems.base import Problem

# Blurred over one cell, a wide phase keeps a share of 1/2 at its edge, and a member that is 1.2
# cells thick has this share at its middle.
LEAST_SHARE = 0.45


class Thinness(Problem):
    """Σ_k ∫ χ_k max(0, LEAST_SHARE − blur(χ_k))². It widens a thin member, or removes a thinner."""

    is_geometric = True

    def value(self, phases: Envelope) -> float:
        stack = stack_of(phases)
        by_phase = stack.grid.volumes @ (stack.fractions * _lack(phases) ** 2)
        return float(total(stack.grid.comm, by_phase.sum()))

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        stack, lack = stack_of(phases), _lack(phases)
        through_blur = _blurred(phases, 2 * stack.fractions * lack)  # which is self-adjoint
        return stack.grid.volumes[:, None] * (lack**2 - through_blur)

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        """The width is tied to the fixed mesh, so only the phases move."""
        return self.cut_cell_derivative(phases)


def _lack(phases: Envelope) -> np.ndarray:
    stack = stack_of(phases)
    last = stack.grid.shared(_last_lack)  # a value is mostly followed by its derivative
    if stack not in last:
        lack = np.maximum(LEAST_SHARE - _blurred(phases, stack.fractions), 0)
        last.clear()
        last[stack] = lack
    return last[stack]


def _last_lack(grid: Simplices) -> dict[Stack, np.ndarray]:
    return {}


def _blurred(phases: Envelope, in_cells: np.ndarray) -> np.ndarray:
    grid = stack_of(phases).grid
    loads = grid.vertex_sums(in_cells * grid.volumes[:, None]) / (grid.dim + 1)
    return grid.cell_means(Blur(grid, grid.spacing)(loads))
