"""Meeting constraints by growing or shrinking each phase evenly.

A smooth velocity needs dozens of steps to widen many holes at once. An offset takes one.
"""

from contextlib import suppress

import numpy as np

from lemopt.core.parallel import total
from lemopt.derivatives.cut_cell import through_fractions
from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError
from lemopt.geometry.stack import Stack
from lemopt.motion.redistancing import REACH
from lemopt.optimize.constraints import TOLERANCE, Bounds
from lemopt.optimize.restrictions import Restrictions

EXACT = 1e-6  # relative to a bound: a proposal must not gain by bending it
STEPS = 20
FUTILE = 0.9  # offsets that would leave this share of the violations are not worth their solves
LONGEST = REACH / 4  # of the domain's size; a stack knows distances up to its reach only


def restored(
    phases: Envelope,
    bounds: Bounds,
    restrictions: Restrictions,
    share: float = 1.0,
    within: float = EXACT,
) -> Envelope:
    """Fill the frozen regions, and clear this share of the violations as far as offsets can."""
    phases = restrictions.imposed(phases)
    allowed = (1 - share) * bounds.violations(bounds.residuals(phases))

    def size(gaps: np.ndarray, norms: np.ndarray | float) -> float:
        return float(np.linalg.norm(bounds.violations(gaps) / norms))

    def excess(trial: Envelope, norms: np.ndarray | float = 1.0) -> float:
        return size(bounds.residuals(trial) - allowed, norms)

    longest, far = LONGEST * stack_of(phases).grid.length, True
    with suppress(SolveError, NoFunctional):  # then it is for the optimizer to meet them
        for _ in range(STEPS):
            if excess(phases) <= within:
                break
            base = restrictions.imposed(phases.redistanced(), like=phases) if far else phases
            stack, gaps = stack_of(base).unshared, bounds.residuals(base) - allowed
            rows, held = _by_values(stack, bounds.by_fractions(base)), restrictions.pinned
            for _ in range(2 if restrictions.regions else 1):
                slopes, norms = _by_offsets(stack, rows, held)
                offsets = -bounds.multipliers(slopes @ slopes.T, gaps, norms) @ slopes
                held = restrictions.blocked(stack, np.broadcast_to(offsets, stack.values.shape))
            if size(gaps + slopes @ offsets, norms) > FUTILE * size(gaps, norms):
                break
            offsets *= longest / max(np.ptp(offsets), longest)
            far = np.ptp(offsets) > stack.grid.spacing
            before = excess(phases, norms)
            trials = (_offset(stack, offsets / 3**cuts, restrictions) for cuts in range(4))
            if not (better := next((t for t in trials if excess(t, norms) < before), None)):
                break
            phases = better
    return phases


def lagrangian(
    sensitivity: np.ndarray, phases: Envelope, bounds: Bounds, restrictions: Restrictions
) -> np.ndarray:
    """Add to ∂J/∂fractions what the offsets will cost that keep the constraints."""
    if not len(bounds):
        return sensitivity
    active = bounds.equality | (bounds.residuals(phases) > -TOLERANCE)
    multipliers = estimated_multipliers(sensitivity, phases, bounds, restrictions, active)
    return sensitivity + np.tensordot(multipliers, bounds.by_fractions(phases), 1)


def estimated_multipliers(
    sensitivity: np.ndarray,
    phases: Envelope,
    bounds: Bounds,
    restrictions: Restrictions,
    active: np.ndarray,
) -> np.ndarray:
    """Those of the `active` rows that best balance ∂J/∂fractions, as the phases grow or shrink."""
    stack, held = stack_of(phases).unshared, restrictions.pinned
    (own,), _ = _by_offsets(stack, _by_values(stack, sensitivity[None]), held)
    slopes, norms = _by_offsets(stack, _by_values(stack, bounds.by_fractions(phases)), held)
    slopes *= active[:, None]
    return bounds.multipliers(slopes @ slopes.T, -slopes @ own, norms)


def _offset(stack: Stack, offsets: np.ndarray, restrictions: Restrictions) -> Envelope:
    values = stack.values + offsets * ~restrictions.pinned[:, None]
    return restrictions.imposed(envelope_of(stack.with_values(values)))


def _by_values(stack: Stack, by_fractions: np.ndarray) -> np.ndarray:
    return np.array([through_fractions(stack, rows) for rows in by_fractions])


def _by_offsets(
    stack: Stack, by_values: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's slopes by the offsets, and the size that they would have if nothing cancelled."""
    by_values, comm = by_values[:, np.flatnonzero(~held[: stack.grid.owned])], stack.grid.comm
    norms = total(comm, np.abs(by_values).sum(axis=(1, 2)))
    return total(comm, by_values.sum(axis=1)), np.where(norms > 0, norms, norms.max() or 1.0)
