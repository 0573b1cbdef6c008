"""The complete electrode model in plain Firedrake, for the tape."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from ufl.core.expr import Expr

from lemopt.core.forms import TAPED_SOLVER
from lemopt.eit.model.layout import Electrodes
from lemopt.eit.model.solver import resistance_matrix


def of_resistance(
    function: Callable[[np.ndarray], Any], electrodes: Electrodes, sigma: Expr, impedance: float
) -> Any:
    """Tape an analytic function of the resistance matrix."""
    space = fd.FunctionSpace(electrodes.mesh, "CG", 1)
    trial, test = fd.TrialFunction(space), fd.TestFunction(space)
    contact, tags = fd.Constant(1 / impedance), electrodes.tags
    matrix = sigma * fd.inner(
        fd.grad(trial), fd.grad(test)
    ) * fd.dx + contact * trial * test * fd.ds(tags)
    currents = []
    for index, tag in enumerate(tags):  # one electrode at unit voltage, the others grounded
        potential = fd.Function(space)
        fd.solve(matrix == contact * test * fd.ds(tag), potential, solver_parameters=TAPED_SOLVER)
        currents += [
            fd.assemble(contact * (float(other == tag) - potential) * fd.ds(other))
            for other in tags[: index + 1]
        ]

    def of_currents(entries: np.ndarray) -> Any:
        lower = np.zeros((len(tags), len(tags)), entries.dtype)
        lower[np.tril_indices(len(tags))] = entries
        return function(resistance_matrix(lower + np.tril(lower, -1).T))

    result = pyadjoint.AdjFloat(of_currents(np.array(currents, dtype=float)))
    if pyadjoint.annotate_tape():
        block = _AnalyticBlock(of_currents, currents)
        pyadjoint.get_working_tape().add_block(block)
        block.add_output(result.create_block_variable())
    return result


class _AnalyticBlock(pyadjoint.Block):
    """A function of many numbers, differentiated by complex steps and so by no formula."""

    def __init__(self, function: Callable[[np.ndarray], Any], arguments: list) -> None:
        super().__init__()
        self._function = function
        for argument in arguments:
            self.add_dependency(argument)

    def recompute_component(
        self, inputs: list, block_variable: Any, idx: int, prepared: Any
    ) -> Any:
        return pyadjoint.AdjFloat(self._function(np.array(inputs, dtype=float)))

    def evaluate_adj_component(
        self, inputs: list, adj_inputs: list, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        point = np.array(inputs, dtype=float).astype(complex)
        step = 1e-20 * np.abs(point).max()
        point[idx] += 1j * step
        return adj_inputs[0] * float(self._function(point).imag / step)
