"""An objective and its constraints share the last fitted mesh, and so its factors and solves."""

import weakref
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.derivatives.replay import Audit
from lemopt.derivatives.systems import release_systems
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.fitting import Fitting, collect_litter, solving_snap
from lemopt.geometry.stack import Stack
from lemopt.motion.rebuilding import NUDGE

OFF_KINK = 1e-3  # of the usual nudge
MANY = 0.25  # of the cuts, as where an interface runs along the mesh
WITHOUT_FACTORS = 0.3  # the share of its memory that a used mesh still holds without them


class _LastFitting:
    def __init__(self) -> None:
        self._fitting: Fitting | None = None
        self.phases: Envelope | None = None  # on its mesh, once a problem has asked for them
        self.problems: dict[int, tuple[weakref.ref, Any]] = {}  # on it, by the originals' ids

    def to(self, stack: Stack, snap: float) -> Fitting:
        if self._fitting is not None and self._fitting.split.stack is not stack:
            release_systems(self._fitting.mesh)  # a tape's; other problems keep their own factors
            weight = WITHOUT_FACTORS if self.phases is None else 1.0
            self._fitting = self.phases = None
            self.problems.clear()
            collect_litter(stack.grid, weight)
        fitting = self._fitting = self._fitting or Fitting(stack, snap)
        fitting.mesh.coordinates.dat.data_wo[:] = fitting.coordinates  # a tape may have moved it
        return fitting


def shared_fitting(stack: Stack, snap: float) -> Fitting:
    return _last(stack.grid, snap).to(stack, snap)


def sharp_phases(phases: Envelope) -> Envelope:
    """The phases on a fitted mesh that suits lemopt's own solvers."""
    stack = stack_of(phases)
    snap = solving_snap(stack.grid)
    fitting, last = shared_fitting(stack, snap), _last(stack.grid, snap)
    if last.phases is None:
        last.phases = envelope_of(fitting.sharp_stack())
    return last.phases


def moved_to_fitted_mesh(problem: Any, phases: Envelope) -> tuple[Envelope, Any]:
    """`sharp_phases`, and `problem.on` their mesh, which is kept while both of those live."""
    sharp, grid = sharp_phases(phases), stack_of(phases).grid
    known, key = _last(grid, solving_snap(grid)).problems, id(problem)
    if key not in known:
        known[key] = weakref.ref(problem, lambda _: known.pop(key, None)), problem.on(sharp.mesh)
    return sharp, known[key][1]


def off_vertices(phases: Envelope) -> Envelope:
    """Cuts that are snapped to vertices have no slope. If many are, move the phases beside them."""
    stack = stack_of(phases)
    grid, snap = stack.grid, solving_snap(stack.grid)
    is_snapped = shared_fitting(stack, snap).split.interfaces < len(grid.points)
    snapped, count = total(grid.comm, np.array([is_snapped.sum(), is_snapped.size]))
    return nudged(phases, max(OFF_KINK, 100 * snap)) if snapped > MANY * count else phases


def nudged(phases: Envelope, share: float = OFF_KINK) -> Envelope:
    grid = stack_of(phases).grid
    return phases.transported(grid.function(share * grid.vertex_sizes[:, None] * NUDGE[: grid.dim]))


def audited_apart(sharp: Envelope) -> AbstractContextManager:
    """The run's own audit would keep each fitted mesh alive, with its tapes."""
    return stack_of(sharp).grid.shared(_own_audit).active()


def _own_audit(grid: Simplices) -> Audit:
    return Audit()


def _last(grid: Simplices, snap: float) -> _LastFitting:
    return grid.shared(_by_snap).setdefault(snap, _LastFitting())


def _by_snap(grid: Simplices) -> dict[float, _LastFitting]:
    return {}
