"""Functions of the fitted mesh. Their derivative is that of its vertices, which follow φ."""

from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from lemopt.derivatives import cut_cell
from lemopt.derivatives.absent import allowing_absence
from lemopt.derivatives.blocks import FIELD
from lemopt.derivatives.following import follow, following_vertices
from lemopt.derivatives.replay import (
    LEAKS,
    ROUNDING,
    OffTape,
    Replay,
    active_audit,
    input_changes,
    smooth_field,
)
from lemopt.derivatives.tape import Recording, TapedPhases, untaped
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError
from lemopt.geometry.fitting import Fitting, collect_litter, pulled_back
from lemopt.geometry.splitting import SOLVING_SNAP
from lemopt.motion.rebuilding import NUDGE

OFF_KINK = 1e-3  # of the usual nudge
STEPS = (1e-3, 1e-2, 1e-4)  # of difference quotients, in cells; a kink may spoil any one
AGREEMENT = 1e-3  # relative to the typical slope along such a velocity
UNFOLLOWED = (
    "Something in it depends on the mesh behind the tape's back: a Function that is filled "
    "through .dat or from another mesh, a value at a point, a cell's diameter, or a mesh of its "
    "own other than a Submesh. Build all from phases.mesh, with forms, interpolate() and assign(). "
    "If an integrand is no polynomial, give its forms a degree, as in dx(degree=4)."
)


class FittedPhases(TapedPhases):
    """The argument of a function of the fitted mesh. Each fraction is 0 or 1."""

    def __init__(self, phases: Envelope) -> None:
        self.fitting = Fitting(stack_of(phases), SOLVING_SNAP)
        self.mesh, self._recorded = self.fitting.mesh, phases
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        self.fractions = tuple(fd.Function(space) for _ in range(len(phases)))
        for phase, fraction in enumerate(self.fractions):
            fraction.dat.data_wo[:] = self.fitting.phases == phase
        self.names_interfaces = False
        self.by_values = np.zeros(stack_of(phases).values.shape)  # from the last reverse sweep

    def interface_tag(self, first: int, second: int) -> int:
        self.names_interfaces = True
        return self._recorded.interface_tag(first, second)

    def pull_back(self, by_points: np.ndarray) -> np.ndarray:
        by_fixed_points, self.by_values = pulled_back(self.mesh, by_points)
        return by_fixed_points[: stack_of(self._recorded).grid.owned]


_made: ContextVar[list[FittedPhases] | None] = ContextVar("made", default=None)


def on_fitted_mesh(function: Callable[[Any], Any], phases: Any) -> Any:
    """Call a function on the mesh fitted to an Envelope, or to a taped function's argument."""
    collect_litter(stack_of(untaped(phases)).grid)
    with pyadjoint.stop_annotating():
        fitted = FittedPhases(untaped(phases))
    follow(fitted.mesh, phases.mesh, fitted.fitting.carried, fitted.pull_back, phases.fractions)
    if (made := _made.get()) is not None:
        made.append(fitted)
    with following_vertices(), allowing_absence():
        return function(fitted)


class FittedReplay(Replay):
    """Each evaluation has another mesh, so each is recorded. Slopes are held to the values."""

    fitted: FittedPhases
    _typical = 0.0  # the largest so far, since slopes vanish at an optimum

    def replayed(self, phases: Envelope) -> float:
        if phases is not self._current:
            self._record(phases)
        return self._value

    def confirm(self, phases: Envelope) -> None:
        if phases is not self._confirmed:
            self._check(phases)
            self._confirmed = phases

    def by_velocity(self, phases: Envelope) -> np.ndarray:
        """The derivative under transport, as a vertex array."""
        self.value(phases)
        if not self._probed:
            self._check(phases)
        if self.fitted.fitting.split.through_vertices:
            # Such a vertex stays put, so take the slope from just beside this kink.
            grid = self.grid
            nudge = OFF_KINK * grid.vertex_sizes[:, None] * NUDGE[: grid.dim]
            return self._aside(phases.transported(grid.function(nudge)))._slopes()
        return self._slopes()

    def uses_tags(self) -> bool:
        """Tell whether the function has no meaning where the phases mix."""
        return self.fitted.names_interfaces or not self.only_on(self.fitted.mesh)

    def _record(self, phases: Envelope) -> None:
        made: list[FittedPhases] = []
        token = _made.set(made)
        try:
            super()._record(phases)
        finally:
            _made.reset(token)
        self.fitted = made[0]

    def _probe(self) -> None:
        """A replay on the same mesh proves nothing: `_check` takes its place."""

    def _aside(self, phases: Envelope) -> "FittedReplay":
        other = object.__new__(FittedReplay)
        other._always_afresh = True
        Recording.__init__(other, self.function, phases)
        return other

    def _slopes(self) -> np.ndarray:
        with allowing_absence():
            self._derivatives(self._controls[:1])
        return cut_cell.through_transport(stack_of(self.recorded_at), self.fitted.by_values)

    def _check(self, phases: Envelope) -> None:
        """Raise OffTape unless a difference quotient near these phases agrees with the tape."""
        grid, random, audit = self.grid, np.random.default_rng(0), active_audit()
        nudge, velocity = (grid.function(smooth_field(grid, random)) for _ in range(2))
        with suppress(SolveError):  # these phases are ours, so their failure is not the user's
            base = self._aside(phases.transported(nudge, 0.1 * grid.spacing))
            terms = np.einsum("vx,vx->v", base._slopes()[: grid.owned], velocity.dat.data_ro)
            slope, typical = (grid.dot(t, np.ones(grid.owned)) for t in (terms, np.abs(terms)))
            self._typical = typical = max(typical, self._typical)
            noise = max(base.solver_tolerance(), ROUNDING) * abs(base.recorded_value)
            for step in np.multiply(STEPS, grid.spacing):
                ahead, behind = (
                    self._aside(base.recorded_at.transported(velocity, t)) for t in (step, -step)
                )
                quotient = (ahead.recorded_value - behind.recorded_value) / (2 * step)
                if not abs(quotient - slope) > AGREEMENT * typical + noise / step:
                    break
            else:
                changes = input_changes(ahead, behind)
                leaks = (LEAKS[k] for k in changes if k != FIELD and changes[k] > ROUNDING)
                fault = OffTape(
                    f"The tape cannot follow the function: it gives a slope of {slope:.6g} where "
                    f"the values change by {quotient:.6g}. {next(leaks, UNFOLLOWED)}"
                )
                if audit is None or audit.strict:
                    raise fault
                audit.faults.append(fault)
        self._probed = True
