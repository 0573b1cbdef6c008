"""The step that a gradient method proposes: the solution of the linearized quadratic program."""

from dataclasses import dataclass

import numpy as np

from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices, reach
from lemopt.optimize.constraints import TOLERANCE, Bounds


@dataclass
class Direction:
    """A step of full length, with what the line search needs to judge its fractions."""

    velocity: np.ndarray
    slope: float  # of the merit function
    multipliers: np.ndarray
    unreachable: np.ndarray  # the part of the residuals that no step can clear
    change: np.ndarray  # of the residuals, to first order
    normals: np.ndarray  # H Aᵀ
    gram: np.ndarray  # A H Aᵀ


def constrained_direction(
    grid: Simplices,
    bounds: Bounds,
    residuals: np.ndarray,
    derivatives: np.ndarray,
    velocities: np.ndarray,
    length: float | None,
    longest: float,
) -> Direction:
    """`velocities` are H times the derivatives of the objective and of the constraints' rows.

    The objective's part of the step gets the given `length`, or with None the one that H gives it.
    """
    table = products(grid, derivatives, velocities)
    normals, gram, drift = velocities[1:], table[1:, 1:], table[1:, 0]
    # Far from the constraints, aim to clear only as much as half a step can.
    restoring = bounds.multipliers(gram, residuals)
    unreachable = bounds.violations(residuals - gram @ restoring)
    distance = reach(grid, np.tensordot(restoring, normals, 1)) if len(bounds) else 0.0
    share = min(1.0, longest / (2 * distance)) if distance else 1.0
    violations = bounds.violations(residuals - unreachable)
    aim = residuals - unreachable - (1 - share) * violations
    # H's scale: what the objective alone asks for, along the constraints, must not be too long.
    active = bounds.equality | (residuals > -TOLERANCE)
    along = bounds.multipliers(gram, np.where(active, -drift, -np.abs(drift).sum()))
    natural = reach(grid, velocities[0] + np.tensordot(along, normals, 1))
    wanted = min(natural, longest) if length is None else length
    scale = wanted / natural if natural else 1.0
    multipliers = bounds.multipliers(gram, aim - scale * drift) / scale
    weights = -scale * np.append(1, multipliers)
    slope = table[0] @ weights - share * penalties(multipliers) @ np.abs(violations)
    velocity = np.tensordot(weights, velocities, 1)
    return Direction(velocity, slope, multipliers, unreachable, table[1:] @ weights, normals, gram)


def penalties(multipliers: np.ndarray) -> np.ndarray:
    """The μ of the merit function J + Σ μ|violation|, which must exceed the multipliers."""
    return 1.5 * np.abs(multipliers)


def products(grid: Simplices, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The matrix of inner products of two stacks of vector fields on the owned vertices."""
    size = grid.owned * grid.dim
    return total(grid.comm, first.reshape(len(first), size) @ second.reshape(len(second), size).T)
