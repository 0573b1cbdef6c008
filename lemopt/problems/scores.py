"""How far a result is from a known truth. Nothing here may steer an optimizer."""

from collections.abc import Sequence
from math import prod

import numpy as np

from lemopt.core.aliases import Field
from lemopt.core.fields import same_shape
from lemopt.core.forms import cell_means
from lemopt.core.parallel import total
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry.overlay import overlaps


def error_percent(phases: Envelope, truth: Envelope, values: Sequence[Field]) -> float:
    """Score a reconstruction by the paper's error E = 100 ∫|σ − σ_true| / ∫|σ|.

    Parameters
    ----------
    phases
        The reconstruction, which gives σ. Its interfaces count as sharp.
    truth
        The true phases. If they are on another mesh, they are interpolated onto that of `phases`.
    values
        The value of σ in each phase, such as its conductivity: a number, a UFL expression or a
        matrix. Matrices are compared in the Frobenius norm.

    Returns
    -------
    float
        E, in percent. It is 0 if the phases are the true ones.

    Raises
    ------
    InputError
        If the three arguments do not have equally many phases.

    Examples
    --------
    >>> mesh = fd.UnitSquareMesh(8, 8)
    >>> x, y = fd.SpatialCoordinate(mesh)
    >>> found, truth = (lemopt.Envelope.from_shapes(mesh, [y - level]) for level in (0.5, 0.6))
    >>> round(lemopt.error_percent(found, truth, [1, 3]), 6)
    10.0
    """
    stack, true_stack = stack_of(phases), stack_of(truth.transferred(phases.mesh))
    if not len(values) == stack.count == true_stack.count:
        raise InputError("The result, the truth and the values must have equally many phases.")
    means = np.stack([cell_means(stack.grid, value) for value in same_shape(values)], axis=1)
    means = means.reshape(*means.shape[:2], prod(means.shape[2:]))
    cells, found, sizes = overlaps(stack, true_stack)
    ours = means[cells, found]
    wrong = (sizes * np.linalg.norm(means[cells] - ours[:, None], axis=2)).sum()
    whole = sizes.sum(axis=1) @ np.linalg.norm(ours, axis=1)
    return float(100 * total(stack.grid.comm, wrong) / total(stack.grid.comm, whole))
