"""Newton's method with full steps, which starts, stops and fails as Firedrake's default does."""

from collections.abc import Callable

import firedrake as fd
import numpy as np

from lemopt.core.parallel import total
from lemopt.derivatives.systems import System
from lemopt.derivatives.values import set_values, values_of
from lemopt.errors import SolveError

LIMITS = {"snes_rtol": 1e-8, "snes_atol": 1e-50, "snes_stol": 1e-8, "snes_max_it": 50}  # PETSc's
DIVERGENCE = 1e4  # of the first residual
METHODS = {
    True: {"snes_type": "ksponly"},
    False: {"snes_type": "newtonls", "snes_linesearch_type": "basic"},
}


def is_default_method(parameters: dict, linear: bool) -> bool:
    """Tell whether the options for the nonlinear solver change no more than its limits."""
    keys = (key for key in parameters if key.startswith("snes_") and key not in LIMITS)
    return all((key, parameters[key]) in METHODS[linear].items() for key in keys)


def newton(
    u: fd.Function, residual: Callable[[], np.ndarray], jacobian: System, parameters: dict
) -> None:
    """Change u until its residual is small, or raise a SolveError."""
    rtol, atol, stol, steps = (float(parameters.get(key, LIMITS[key])) for key in LIMITS)

    def norm(values: np.ndarray) -> float:
        return float(np.sqrt(total(u.comm, values @ values)))

    load = residual()
    first = norm(load)
    if first < atol:
        return
    for _ in range(int(steps)):
        step = jacobian.factors().solve(load)
        set_values(u, values_of(u) - step)
        load = residual()
        size = norm(load)
        if not size <= DIVERGENCE * first:
            break
        if size < atol or size <= rtol * first or norm(step) < stol * norm(values_of(u)):
            return
    raise SolveError("Newton's method did not converge.")
