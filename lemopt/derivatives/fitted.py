"""Functions of the fitted mesh. Their derivative is that of its vertices, which follow φ."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from lemopt.core.internals import explaining_invalid_tags, patches
from lemopt.core.parallel import total
from lemopt.derivatives import cut_cell
from lemopt.derivatives.blocks import FIELD
from lemopt.derivatives.following import follow, following_vertices
from lemopt.derivatives.last_fitting import nudged, shared_fitting
from lemopt.derivatives.leaks import LEAKS, ROUNDING, input_changes
from lemopt.derivatives.replay import OffTape, Replay, report
from lemopt.derivatives.slopes import compare_slope, smooth_field
from lemopt.derivatives.tape import Recording, TapedPhases, untaped
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import SolveError
from lemopt.geometry.fitting import PAIR_BASE, pulled_back
from lemopt.geometry.splitting import SOLVING_SNAP

EMPTY_SUBMESH = "A Submesh has no cells: its phase or interface is absent."
MESH_OFF_TAPE = (
    "Something in it may depend on the mesh off the tape: a Function that is filled "
    "through .dat or from another mesh, a value at a point, a cell's diameter, or a mesh of its "
    "own other than a Submesh. Build all from phases.mesh, with forms, interpolate() and assign(). "
    "If an integrand is no polynomial, give its forms a degree, as in dx(degree=4)."
)


class FittedPhases(TapedPhases):
    """The argument of a function of the fitted mesh. Each fraction is 0 or 1."""

    def __init__(self, phases: Envelope) -> None:
        self.fitting = shared_fitting(stack_of(phases), SOLVING_SNAP)
        self.mesh, self._recorded = self.fitting.mesh, phases
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        self.fractions = tuple(fd.Function(space) for _ in range(len(phases)))
        for phase, fraction in enumerate(self.fractions):
            fraction.dat.data_wo[:] = self.fitting.phases == phase
        self.names_interfaces = False
        self.by_values = np.zeros(stack_of(phases).table.shape)  # from the last reverse sweep

    def interface_tag(self, first: int, second: int) -> int:
        self.names_interfaces = True
        return self._recorded.interface_tag(first, second)

    def pull_back(self, by_points: np.ndarray) -> np.ndarray:
        by_fixed_points, self.by_values = pulled_back(self.mesh, by_points)
        return by_fixed_points[: stack_of(self._recorded).grid.owned]


_made: ContextVar[list[FittedPhases] | None] = ContextVar("made", default=None)


def on_fitted_mesh(function: Callable[[Any], Any], phases: Any) -> Any:
    """Call a function on the mesh fitted to an Envelope, or to a taped function's argument."""
    with pyadjoint.stop_annotating():
        fitted = FittedPhases(untaped(phases))
    follow(fitted.mesh, phases.mesh, fitted.fitting.carried, fitted.pull_back, phases.fractions)
    if (made := _made.get()) is not None:
        made.append(fitted)
    with following_vertices(), allowing_absence():
        return function(fitted)


@contextmanager
def allowing_absence() -> Iterator[None]:
    """Phases and interfaces come and go, which Firedrake would take for mistakes."""
    with (
        patches.hiding_empty_subdomains(digits=len(str(PAIR_BASE**2))),
        patches.refusing_empty_submeshes(EMPTY_SUBMESH),
        explaining_invalid_tags(),
    ):
        yield


class FittedRecording(Recording):
    """One call of a function that uses `on_fitted_mesh`. It holds only for its own phases."""

    def __init__(self, function: Callable[[Any], Any], phases: Envelope) -> None:
        made: list[FittedPhases] = []
        token = _made.set(made)
        try:
            super().__init__(function, phases)
        finally:
            _made.reset(token)
        self.fitted = made[0]

    def by_velocity(self) -> np.ndarray:
        """The derivative under transport, as a vertex array."""
        with allowing_absence():
            self.by_fractions(self.recorded_at)  # which leaves ∂J/∂φ in the fitted phases
        return cut_cell.through_transport(stack_of(self.recorded_at), self.fitted.by_values)


class FittedReplay(Replay):
    """Each evaluation has another mesh, so each is recorded. Only the slope needs a check."""

    recording: FittedRecording
    _typical_slope = 0.0  # the largest so far, since slopes vanish at an optimum

    def by_velocity(self, phases: Envelope) -> np.ndarray:
        self._prepare_derivative(phases)
        if self.recording.fitted.fitting.split.through_vertices:
            # Such a vertex stays put, so take the slope from just beside this kink.
            return FittedRecording(self.function, nudged(phases)).by_velocity()
        return self.recording.by_velocity()

    def confirm(self, phases: Envelope) -> None:
        if phases is not self._confirmed_at:
            self._check_slope(phases)
            self._confirmed_at = phases

    def uses_tags(self) -> bool:
        """Tell whether the function has no meaning where the phases mix."""
        fitted = self.recording.fitted
        return fitted.names_interfaces or not self.recording.only_on(fitted.mesh)

    def _record(self, phases: Envelope) -> None:
        self._use(FittedRecording(self.function, phases))
        self._records_each_time = True

    def _check_value(self) -> None:
        """No value comes from a replay."""

    def _check_slope(self, phases: Envelope) -> None:
        """Report a fault unless a difference quotient near these phases agrees with the tape."""
        grid, random = self.recording.grid, np.random.default_rng(0)
        nudge = grid.function(smooth_field(grid, random))
        velocity = grid.function(grid.spacing * smooth_field(grid, random))
        near = phases.transported(nudge, 0.1 * grid.spacing)
        last_two: deque[Recording] = deque(maxlen=2)

        def value_at(step: float) -> float:
            last_two.append(Recording(self.function, near.transported(velocity, step)))
            return last_two[-1].recorded_value

        with suppress(SolveError):  # we chose these phases, so a failure is not the user's
            base = FittedRecording(self.function, near)
            by_vertex = np.sum(base.by_velocity()[: grid.owned] * velocity.dat.data_ro, axis=1)
            slope, size = total(grid.comm, np.array([by_vertex.sum(), np.abs(by_vertex).sum()]))
            self._typical_slope = max(size, self._typical_slope)
            if wrong := compare_slope(slope, self._typical_slope, value_at, base):
                changes = input_changes(*last_two)
                del changes[FIELD]  # Functions on two meshes always differ
                leaks = [LEAKS[kind] for kind, change in changes.items() if change > ROUNDING]
                cause = leaks[0] if leaks else MESH_OFF_TAPE
                report(OffTape(f"The tape cannot follow the function: {wrong}. {cause}"))
        self._slope_checked = True
