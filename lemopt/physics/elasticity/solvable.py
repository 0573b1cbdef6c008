"""What can be known of an elastic design before its run."""

from collections.abc import Callable

import numpy as np

from lemopt.core.parallel import anywhere
from lemopt.envelope import Envelope, envelope_of, stack_on
from lemopt.errors import InputError, SolveError
from lemopt.optimize.constraints import TOLERANCE, Bounds
from lemopt.optimize.restrictions import Restrictions
from lemopt.optimize.vetting import Task
from lemopt.physics.elasticity.body import Body
from lemopt.physics.elasticity.paths import Paths
from lemopt.problems.base import Problem, as_sum
from lemopt.problems.measures import Volume

# A load that only overlaps a frozen void is left to the check of the result.
MOSTLY = 0.5


def require_free_loads(body: Body) -> None:
    grid = body.grid
    for case, forces in zip(body.cases, body.forces):
        acting = (forces != 0) & ~body.held[: grid.owned]
        for port in case.forces:
            if not anywhere(grid.comm, ~body.held[port.core] & (port.amount != 0)):
                acting &= ~np.outer(port.shares > 0, port.amount != 0)
        if case.acts_within or anywhere(grid.comm, acting):
            return
    raise InputError(
        "Every load acts on a support, which takes it directly, so the part has nothing to carry. "
        "Move a load off the supports, or free the axis along which it acts."
    )


def require_paths(body: Body, task: Task, fault_of: Callable[[Paths], str]) -> None:
    """With solid wherever it may be, and only the weight of what is frozen."""
    kept, materials = _kept(body, task), body.materials
    void = kept.filled(np.zeros(len(body.grid.points), bool), materials.is_void)
    density = kept.fractions(len(materials)) @ materials.densities
    if not (fault := fault_of(Paths(body, np.ones(len(density), bool), density, MOSTLY, void))):
        return
    mend = "Join the parts of the mesh, or support each of them."
    if anywhere(body.grid.comm, void):
        mend = (
            "Leave a path through the frozen void. If that phase is a real material, give it a "
            "density."
        )
    raise InputError(f"Even with solid wherever it is allowed, {fault}. {mend}")


def require_something_to_keep(body: Body, task: Task, grows: Callable[[Problem], bool]) -> None:
    """For a part with nothing to carry. A term `grows` if it is 0 with no part, and never less."""
    is_void, kept = body.materials.is_void, _kept(body, task)
    if task.restrictions is None or not all(is_void[region.phase] for region in kept.regions):
        return
    prices = np.zeros(len(is_void))
    for weight, term in as_sum(task.problem).terms:
        if isinstance(term, Volume):
            prices += weight * (np.arange(len(prices)) == term.phase)
        elif weight < 0 or not grows(term):
            return
    for void in np.flatnonzero(is_void & (prices == prices.min())):
        try:
            unmet = Bounds(task.constraints).unmet(_filled(body, task, int(void)))
        except SolveError:  # a user's constraint need have no value there
            continue
        if not unmet:
            raise InputError(
                "The best part is empty: it carries only its own mass or expansion, and with no "
                "material every limit is met. Add a force or a point mass, freeze a solid region "
                "that must stay, or give the solid a least volume."
            )


def require_reachable(body: Body, task: Task, compliance: Problem) -> None:
    """Under fixed loads, no design is stiffer than the stiffest phase in every cell."""
    stiffest = body.materials.stiffest(body.grid.dim)
    if stiffest is None or any(case.acts_within for case in body.cases):
        return
    for number, limit in enumerate(task.constraints):
        (weight, term), *others = as_sum(limit.functional).terms
        bound = limit.equals if limit.at_most is None else limit.at_most
        if others or term is not compliance or weight <= 0 or bound is None:
            continue
        least = limit.functional.value(_filled(body, task, stiffest))
        if least > bound + TOLERANCE * abs(bound):
            raise InputError(
                f"Even the full solid misses the limit: with phase {stiffest} wherever it is "
                f"allowed, {limit.name or f'constraint {number}'} is {least:.6g}, not ≤ "
                f"{bound:.6g}. Loosen the limit, enlarge the domain, or use a stiffer material."
            )


def _kept(body: Body, task: Task) -> Restrictions:
    stack_on(task.start, body.grid, len(body.materials))
    return Restrictions(body.grid, None) if task.restrictions is None else task.restrictions


def _filled(body: Body, task: Task, phase: int) -> Envelope:
    """One phase wherever none is frozen."""
    stack = stack_on(task.start, body.grid, len(body.materials))
    fractions = _kept(body, task).fractions(stack.count)
    fractions[:, phase] += 1 - fractions.sum(axis=1)
    values = np.broadcast_to(np.arange(stack.count) != phase, stack.values.shape)
    return envelope_of(stack.with_values(1.0 * values).with_fractions(fractions))
