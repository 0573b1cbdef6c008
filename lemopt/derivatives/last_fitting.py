"""An objective and its constraints share the last fitted mesh, and so its factors and solves."""

import weakref
from typing import Any

from lemopt.core.simplices import Simplices
from lemopt.derivatives.systems import release_systems
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.fitting import Fitting, collect_litter, solving_snap
from lemopt.geometry.stack import Stack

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


def _last(grid: Simplices, snap: float) -> _LastFitting:
    return grid.shared(_by_snap).setdefault(snap, _LastFitting())


def _by_snap(grid: Simplices) -> dict[float, _LastFitting]:
    return {}
