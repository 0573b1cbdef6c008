"""The checks of what a gradient flow is given, and its admissible start."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from lemopt.core.pairs import ByPair, PairValues
from lemopt.core.parallel import anywhere, largest
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import InputError, warn
from lemopt.geometry.network import Network
from lemopt.geometry.stack import Stack
from lemopt.limits import MAX_COLUMNS
from lemopt.optimize.constraints import TOLERANCE, Constraint
from lemopt.optimize.flow_steps import FlowSteps
from lemopt.optimize.foam import EXACT, Foam, is_volume_bound

IMMOBILE = 1e-4  # of the greatest mobility; it stands for none
NOTICED = 0.02  # the share by which a start may miss a volume with no warning


def require_times(time: float, time_step: float | None) -> None:
    if not (isinstance(time, Real) and 0 <= float(time) < np.inf):
        raise InputError(
            f"time must be a finite number, not negative, but is {time!r}. A gradient flow cannot "
            "run backwards."
        )
    if time_step is not None and not (isinstance(time_step, Real) and float(time_step) > 0):
        raise InputError(f"time_step must be positive, or None to adapt it, but is {time_step!r}.")


def mobilities_of(given: Any, count: int) -> tuple[ByPair, float]:
    """Also the greatest. A pair with none gets a tiny one."""
    if isinstance(given, Real):
        factor, pairs = float(given), PairValues({}, count, "mobility")
    else:
        factor, pairs = 1.0, PairValues(given, count, "mobility")
    if not 0 < (greatest := factor * pairs.greatest) < np.inf:
        raise InputError(
            f"A mobility must be positive and finite, but the greatest is {greatest}. To reverse a "
            "force, change the sign of its term in the energy."
        )
    return lambda phases: np.maximum(factor * pairs(phases), greatest * IMMOBILE), greatest


def warns_of_immobile_junction(steps: FlowSteps, stack: Stack) -> bool:
    """A junction cannot slide along an interface that does not bend."""
    pieces = steps.walls.free_pieces(stack)
    mobilities = steps.mobilities(pieces.phases)
    fastest = np.zeros(len(stack.grid.cells))
    np.maximum.at(fastest, pieces.cells, mobilities)
    if found := anywhere(stack.grid.comm, mobilities < 10 * IMMOBILE * fastest[pieces.cells]):
        warn(
            "A junction has an interface with almost no mobility, and may stick to it. To make a "
            "phase a rigid wall, give its whole shape as frozen instead."
        )
    return found


def _require_volumes(constraints: Sequence[Constraint], foam: Foam, stack: Stack) -> None:
    for number, rule in enumerate(constraints):
        if not is_volume_bound(rule, stack.count):
            raise InputError(
                f"A gradient flow can only constrain the Volume of a phase from 0 to "
                f"{stack.count - 1}, which {rule.name or f'constraint {number}'} does not. Add a "
                "penalty to the energy instead."
            )
    least, most, whole = foam.lower.clip(0).sum(), foam.upper.sum(), stack.grid.volume
    if least > (1 + TOLERANCE / 10) * whole or most < (1 - TOLERANCE / 10) * whole:
        raise InputError(
            "The volume constraints cannot be met: they need "
            f"{least if least > whole else most:.6g} in all, and the mesh has {whole:.6g}."
        )
    if len(absent := np.flatnonzero((foam.lower > 0) & (stack.volumes == 0))):
        raise InputError(
            f"Phase {absent[0]} must have a volume, but is not in the start. A gradient flow makes "
            "no new pieces, so give it one."
        )


def _require_triangle_inequality(foam: Foam, stack: Stack, walls: list[int]) -> None:
    """Among very many phases, only for each phase with its neighbours at the start."""
    groups = [np.arange(stack.count)]
    if stack.count > MAX_COLUMNS:
        links = stack.interface_measures
        groups = [*map(np.append, np.split(links.indices, links.indptr[1:-1]), groups[0])]
    for group in groups:
        pairs = np.stack(np.meshgrid(group, group), axis=-1)
        tensions = foam.tensions(pairs) * (1 - np.eye(len(group)))
        detours = tensions[:, :, None] + tensions[None]
        detours[:, np.isin(group, walls)] = np.inf  # since a wall forms no film
        if len(found := np.argwhere(detours < (1 - 1e-12) * tensions[:, None])):
            (i, j, k), (first, third, second) = found[0], group[found[0]]
            raise InputError(
                f"The tensions break the triangle inequality: that between phases {first} and "
                f"{second} is {tensions[i, k]:g}, but a film of phase {third} between them costs "
                f"only {tensions[i, j]:g} + {tensions[j, k]:g}. They have no junction at rest. "
                "Lower the first, or raise the others."
            )


def admissible_start(
    steps: FlowSteps, phases: Envelope, constraints: Sequence[Constraint]
) -> Envelope:
    """Phases that lack volume grow evenly, by at most a cell at a time."""
    foam, held = steps.foam, steps.foam.lower == steps.foam.upper
    stack = steps.walls.around(stack_of(steps.restrictions.imposed(phases)))
    _require_volumes(constraints, foam, stack)
    _require_triangle_inequality(foam, stack, steps.walls.phases)
    grid = stack.grid
    if foam.is_met(stack, held, 10 * EXACT):
        return phases if stack is stack_of(phases) else envelope_of(stack)
    misses = np.abs(foam.lacks(stack, held)) / np.maximum(stack.volumes, 1e-300)
    if misses.max() > NOTICED:
        warn(
            f"The start misses the volume of phase {misses.argmax()} by {misses.max():.0%}, so the "
            "flow begins from phases that have been moved to meet it."
        )
    for _ in range(round(2 * grid.length / grid.spacing)):
        stack = steps.renewed(stack)
        needs = foam.lacks(stack, held)
        network = Network.of_offsets(free := steps.walls.beneath(stack), held | (needs != 0))
        offsets = network.potentials(network.balanced(needs, stack.volumes))
        moves = np.diff(offsets[free.pieces.phases])[:, 0] / foam.slopes(free.pieces.phases)
        cells = largest(grid.comm, np.abs(moves)) / grid.spacing
        if cells < 0.5 and (found := steps.admissible(stack, foam)):
            return envelope_of(found)
        moved = stack.with_table(stack.table - offsets[stack.labels] / max(cells, 1))
        stack = stack_of(steps.restrictions.imposed(envelope_of(moved)))
    raise InputError(
        "The start cannot be brought to its volumes. Give one that is nearer to them, such as the "
        "result of LBFGS with these constraints, and check that no frozen region is in the way."
    )
