"""Interfaces that move in physical time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from lemopt.core.aliases import Shape
from lemopt.core.parallel import smallest, total
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import warn
from lemopt.geometry.stack import Stack
from lemopt.motion.tracking import Trace
from lemopt.optimize import flow_energy, flow_inputs
from lemopt.optimize.base import Optimizer, Step
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.flow_steps import LONGEST, FlowSteps, Span
from lemopt.optimize.foam import Foam
from lemopt.optimize.restrictions import Restrictions
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.optimize.walls import Walls
from lemopt.problems.base import Problem


@dataclass(frozen=True)
class FlowSettings:
    move: float = 1.0  # in cells: the longest that a step aims at
    speed_change: float = 0.1  # the mean share by which a step aims to change the speeds
    slack: float = 0.002  # in cells: a mean error of position that does not matter
    growth: float = 2.0  # of the span from step to step; the formula is stable up to 2.4
    shortest: float = 1.0  # span, in cells² / (mobility × tension); no faster motion is resolved
    trials: int = 4  # of a step, each a third as long as the last
    faint: float = 0.1  # in cells: a move whose gain the mesh may hide
    stuck: float = 0.5  # in cells: a move whose gain it cannot hide


class GradientFlow(Optimizer):
    """Move each interface along its normal, at its mobility times the energy's driving force.

    With a Perimeter that is multiphase curvature flow: a circle of tension 1 and mobility 1 loses
    2π of area in a unit of time. Any other Problem adds its force. Each Step has a `time`, and its
    `objective`, the energy, never rises. Phases may vanish and change neighbours, but none is born.

    Parameters
    ----------
    problem
        The energy. A WettedArea term sets a contact angle. A term that is not linear in the
        fractions, such as one that solves a PDE, is evaluated on the fitted mesh.
    phases
        The phases at time 0. If they miss a constraint or a frozen region, they are first moved to
        meet it.
    time
        When the flow ends. A run that is resumed may be given a later one.
    time_step
        The time from one Step to the next. By default each is as long as accuracy allows, and one
        that is given longer is taken in several parts.
    mobility
        A number; or one for each pair of phases, as a dict such as {(0, 1): 0.5} or a symmetric
        matrix. Those not given are 1.
    constraints
        Constraints on Volumes. They hold to 1e-4 at every Step.
    frozen
        Shapes by phase number. The phase always covers the set where its shape is negative. If it
        covers no more at the start, it is a rigid wall, whose tensions set the contact angles.
    iterations
        The most Steps to make.

    Attributes
    ----------
    time
        That of the latest Step.
    end_time
        When the flow ends.

    Raises
    ------
    InputError
        If a time or a mobility is negative, if the tensions break the triangle inequality, or if a
        constraint is not on a Volume or cannot be met.

    Examples
    --------
    >>> mesh = fd.UnitSquareMesh(32, 32)
    >>> x, y = fd.SpatialCoordinate(mesh)
    >>> disc = lemopt.Envelope.from_shapes(mesh, [fd.sqrt((x - 0.5) ** 2 + (y - 0.5) ** 2) - 0.4])
    >>> last = lemopt.GradientFlow(lemopt.Perimeter(), disc, time=0.05).run()
    >>> print(round((disc.volumes()[1] - last.phases.volumes()[1]) / last.time, 1))
    6.3
    """

    settings = FlowSettings()

    def __init__(
        self,
        problem: Problem,
        phases: Envelope,
        time: float,
        *,
        time_step: float | None = None,
        mobility: Any = 1,
        constraints: Sequence[Constraint] = (),
        frozen: Mapping[int, Shape] | None = None,
        iterations: int = 1_000_000,
    ) -> None:
        super().__init__(problem, phases, iterations=iterations)
        stack, self.constraints = stack_of(phases), constraints
        flow_inputs.require_times(time, time_step)
        self._energy, self._mixing_is_untold = flow_energy.energy_of(problem, phases)
        foam, others = Foam.within(self._energy, constraints, stack)
        mobilities, greatest = flow_inputs.mobilities_of(mobility, stack.count)
        self._restrictions = Restrictions(stack.grid, frozen)
        walls = Walls(self._restrictions.regions, stack_of(self._restrictions.imposed(phases)))
        free = {k: shape for k, shape in self._restrictions.items() if k not in walls.phases}
        rest, obstacles = reduce(add, others) if others else None, Restrictions(stack.grid, free)
        self._steps = FlowSteps(foam, rest, mobilities, walls, obstacles, np.zeros(stack.count))
        self.start = self.phases = flow_inputs.admissible_start(self._steps, phases, constraints)
        self.time, self.end_time, self._time_step = 0.0, float(time), time_step
        cell = smallest(stack.grid.comm, stack.grid.vertex_sizes)
        self._shortest = self.settings.shortest * cell**2 / (greatest * foam.greatest_tension)
        self._span = self._shortest if foam.perimeters else self.end_time / 1000  # the next step's
        if others or foam.prices.any():  # whose forces the mesh does not limit
            self._shortest = 1e-9 * min(self._span, self.end_time)
        self._last_span = 0.0
        self._idle = 0.0  # the time since the phases last moved
        self._before: Envelope | None = None  # the phases before that move
        self._trace: Trace | None = None
        self._warned_of_junction = self._warned_of_lag = False

    @property
    def evaluations(self) -> int:
        return self._energy.evaluations

    def advance(self) -> Envelope | None:
        if self._mixing_is_untold:  # only now, so that a run's summary has the warning
            self._mixing_is_untold = False
            flow_energy.warn_of_mixed_cells()
        if self.time >= self.end_time:
            return self.stop(StopReason.of(Outcome.TIME_REACHED))
        if self._time_step is None:
            return self._moved(self.phases, self.end_time)
        phases, done = self.phases, int(self.time / self._time_step + 1e-6)
        goal = (done + 1) * self._time_step
        goal = self.end_time if goal > (1 - 1e-12) * self.end_time else goal
        while self.time < goal:
            phases = self._moved(phases, goal)
        return phases

    def state(self) -> dict[str, Any]:
        spans = [self._span, self._last_span, self._idle]
        own = {"time": self.time, "spans": spans, "before": self._before, "stop_reason": None}
        return super().state() | own | {"pressures": self._steps.pressures}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.time, self._before, self._trace = state["time"], state["before"], None
        self._span, self._last_span, self._idle = state["spans"]
        self._steps.pressures = state["pressures"]

    @cached_property
    def _first_energy(self) -> float:
        return self._objective(self.start)

    def _objective(self, phases: Envelope) -> float:
        return self._energy.value(phases)

    def _latest(self) -> Step:
        return replace(super()._latest(), time=self.time)

    def _moved(self, phases: Envelope, goal: float) -> Envelope:
        """Make one step towards this time, or let time pass if no step lowers the energy."""
        stack, settings = stack_of(phases), self.settings
        if not self._steps.can_move(stack):
            self.time = goal
            return phases
        if not self._warned_of_junction:
            self._warned_of_junction = flow_inputs.warns_of_immobile_junction(self._steps, stack)
        if (trace := self._trace) is None:
            before = Trace(stack_of(self._before)) if self._before else None
            trace = self._trace = Trace(stack, before)
        energy, wanted, missed = self._objective(phases), self._span, list[float]()
        while len(missed) < settings.trials:
            length = (goal - self.time) / np.ceil((goal - self.time) / wanted * (1 - 1e-9))
            ratio = (length + self._idle) / (self._last_span or np.inf)
            is_steady = ratio < 1.2 * settings.growth and not missed
            span = Span(trace, length + self._idle, ratio * is_steady)
            first = self._steps.first(stack, span)
            if first.move > LONGEST and (wanted > self._shortest or self._idle):
                wanted = max(length * min(settings.move / first.move, 0.5), self._shortest)
                self._idle = 0.0
                continue
            for end in self._steps.ends(first, span):
                if self._objective(found := envelope_of(end)) <= energy:
                    self._pass(length, goal)
                    self._adapt(self._steps.walls.beneath(end), span, first.move)
                    self._before, self._last_span, self._idle = phases, span.length, 0.0
                    self._trace = Trace(end, trace) if end.has_interface else None
                    return found
            missed.append(first.gain * (first.move > settings.stuck))
            if first.move < settings.faint:
                break
            wanted, self._idle = length / 3, 0.0
        self._doubt(stack, energy, max(missed))
        length = min(self._span, goal - self.time)
        self._pass(length, goal)
        # The next step makes up for this one, so that a slow motion adds up to a visible gain.
        self._idle += length
        self._span = min(settings.growth * self._span, self.end_time)
        return phases

    def _doubt(self, stack: Stack, energy: float, gain: float) -> None:
        tensions = self._steps.foam.greatest_tension * bool(self._steps.foam.perimeters)
        scale = tensions * stack.interface_measure + self._first_energy - energy
        if gain > 1e-4 * scale + 1e-12 * abs(energy) and not self._warned_of_lag:
            self._warned_of_lag = True
            warn(
                f"The flow is held up at the time {self.time:.4g}: the energy does not fall as its "
                "derivative says, so the later phases lag. Check that with check_derivative. If it "
                "is right, refine the mesh, or smooth any force that jumps from cell to cell."
            )

    def _pass(self, length: float, goal: float) -> None:
        self.time = goal if goal - self.time < 1.001 * length else self.time + length

    def _adapt(self, end: Stack, span: Span, move: float) -> None:
        """Choose the next span from the longest move, and from the change of the speeds."""
        settings, grid = self.settings, end.grid
        moves, earlier = span.trace.to(end)
        weights = end.pieces.measures * np.isfinite(moves + earlier)
        changes = np.abs(moves - earlier * span.length / (self._last_span or np.inf))
        allowed = settings.speed_change * np.abs(moves) + settings.slack * grid.spacing
        change, allowance = total(grid.comm, np.nan_to_num([changes, allowed]) @ weights)
        excess = max(change / allowance if allowance else 1, move / settings.move)
        self._span = max(span.length / max(excess, 1 / settings.growth), self._shortest)


def mobility_integral(flow: GradientFlow) -> float:
    """Over the interfaces of the start. It tells whether a stored run had the same mobilities."""
    stack = stack_of(flow.start)
    own = flow._steps.mobilities(stack.pieces.phases) @ stack.pieces.measures
    return float(total(stack.grid.comm, own))
