"""Limited-memory BFGS on velocities."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import blas

from lemopt.core.aliases import Shape
from lemopt.core.parallel import total
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.sharing import FEW
from lemopt.geometry.stack import Stack
from lemopt.linear.metric import DEFAULT_METRIC, Metric
from lemopt.optimize import stalls
from lemopt.optimize.constraints import Constraint
from lemopt.optimize.descent import LEAST_GAIN, Descent
from lemopt.optimize.foam import Foam, typical_size
from lemopt.optimize.foam_steps import FoamSteps
from lemopt.optimize.stopping import Outcome, StopReason
from lemopt.problems.base import Problem

ROOMY = 6.5  # cells across a phase


class LBFGS(Descent):
    """Limited-memory BFGS with a line search, on one mesh, for any problem.

    It minimizes the problem exactly as given. A design that solves a PDE on the fixed mesh needs a
    Perimeter term, or its outline turns ragged. Multilevel takes care of that, and of the start.

    A foam has only Perimeter and Volume terms, and bounds on Volumes. Its second derivative is
    known, so it gets damped Newton steps, unless a region is frozen or a metric is given. They cost
    the same for any number of volumes, and move the interfaces by at most a cell and a half.

    Parameters
    ----------
    problem
        The Problem to minimize. Its cut-cell derivative is used.
    phases
        The start. It must have an interface, and every phase that the result needs.
    iterations
        The most iterations to make.
    tolerance
        It stops when ten iterations lower the objective by less than this share of it.
    constraints
        The Constraints to meet.
    frozen
        Shapes by phase number. The phase always covers the set where its shape is negative.
    metric
        The inner product of the velocities.
    max_step
        The farthest that a point moves in one iteration, as a share of the domain's size.
    memory
        How many past steps make up the estimate of the Hessian.

    Raises
    ------
    InputError
        If an option is invalid, or a frozen region is empty or overlaps another.

    Examples
    --------
    >>> start = lemopt.Envelope.from_seeds(fd.UnitSquareMesh(8, 8), [[0.2, 0.3], [0.8, 0.4]])
    >>> half = lemopt.Constraint(lemopt.Volume(1), equals=0.5)
    >>> last = lemopt.LBFGS(lemopt.Perimeter(), start, constraints=[half]).run()
    >>> round(last.objective, 2)
    1.0
    """

    def __init__(
        self,
        problem: Problem,
        phases: Envelope,
        *,
        iterations: int = 300,
        tolerance: float = 1e-5,
        constraints: Sequence[Constraint] = (),
        frozen: Mapping[int, Shape] | None = None,
        metric: Metric = DEFAULT_METRIC,
        max_step: float = 0.04,
        memory: int = 20,
    ) -> None:
        super().__init__(
            problem,
            phases,
            iterations=iterations,
            tolerance=tolerance,
            constraints=constraints,
            frozen=frozen,
            metric=metric,
            max_step=max_step,
            derivative="cut-cell",
        )
        self._pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=memory)
        self._scale = 1.0
        self._pending: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._foam_steps: FoamSteps | None = None

    def advance(self) -> Envelope | None:
        stack, restrictions = stack_of(self.phases), self._restrictions
        is_plain = self._metric == DEFAULT_METRIC and not (restrictions or restrictions.mirrors)
        if not (is_plain and (foam := Foam.of(self.problem, self.constraints, stack))):
            return super().advance()
        if not stack.has_interface:
            return self.stop(StopReason.of(Outcome.NO_INTERFACE))
        steps = self._foam_steps = self._foam_steps or FoamSteps.beginning(stack)
        outcome, gain = self._settled(), max(self.tolerance, LEAST_GAIN) * abs(self.objective)
        found = None if outcome else steps.step(foam, stack, self._longest)
        if not found and outcome is not Outcome.INFEASIBLE:
            trials = (steps.afresh(foam, stack, s, self._longest, gain) for s in self._restarts())
            found = next(filter(None, trials), None)
        return (
            envelope_of(found) if found else self.stop(StopReason.of(outcome or Outcome.NO_DESCENT))
        )

    def _restarts(self) -> Iterator[Stack]:
        """A stalled foam as it is, and with other neighbours across its shortest edges."""
        yield (stack := stack_of(self.phases))
        # Each trial costs steps of the whole foam, and on a coarse mesh every edge counts as short.
        if stack.count <= FEW and typical_size(stack) > ROOMY * stack.grid.spacing:
            yield from map(stack_of, stalls.best_splits(self.problem, self.phases))

    def switch(self, problem: Problem, phases: Envelope | None = None) -> None:
        self._pending = self._foam_steps = None
        super().switch(problem, phases)

    def state(self) -> dict[str, Any]:
        field = self._grid.function
        pending = self._pending and [
            field(self._pending[0]),
            field(self._pending[1]),
            self._pending[2],
        ]
        pairs = [[field(step), field(change), curvature] for step, change, curvature in self._pairs]
        foam = self._foam_steps and [self._foam_steps.frictions, self._foam_steps.pressures]
        own = {"pairs": pairs, "scale": self._scale, "pending": pending, "foam": foam}
        return super().state() | own

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)

        def arrays(entry: list) -> tuple:
            return np.array(entry[0].dat.data_ro), np.array(entry[1].dat.data_ro), entry[2]

        self._foam_steps = FoamSteps(*state["foam"]) if state.get("foam") else None
        self._pairs.clear()
        self._pairs.extend(map(arrays, state["pairs"]))
        self._scale, self._pending = state["scale"], state["pending"] and arrays(state["pending"])

    def _remember(self, step: np.ndarray, derivatives: np.ndarray, multipliers: np.ndarray) -> None:
        weights = np.append(1, multipliers)
        self._pending = (step, np.tensordot(weights, derivatives, 1), weights)

    def _learn(self, derivatives: np.ndarray) -> None:
        if self._pending is None:
            return
        step, before, weights = self._pending
        self._pending = None
        change = np.tensordot(weights, derivatives, 1) - before
        curvature = self._grid.dot(step, change)
        if curvature > 1e-8 * abs(self._grid.dot(step, before)):
            self._pairs.append((step, change, curvature))
            self._scale = curvature / self._grid.dot(change, self._riesz(change))

    def _forget(self) -> bool:
        known = bool(self._pairs)
        self._pairs.clear()
        return known

    def _inverse(self, derivatives: np.ndarray) -> tuple[np.ndarray, bool]:
        if not self._pairs:
            return super()._inverse(derivatives)
        return np.array([self._two_loops(derivative) for derivative in derivatives]), True

    def _two_loops(self, derivative: np.ndarray) -> np.ndarray:
        comm, rest, shares = self._grid.comm, derivative.flatten(), []
        # SciPy's BLAS refuses empty arrays, which a rank with no vertex has.
        ddot, daxpy = (blas.ddot, blas.daxpy) if rest.size else (np.dot, lambda x, y, a: y)
        for step, change, curvature in reversed(self._pairs):
            shares.append(total(comm, ddot(rest, step.ravel())) / curvature)
            daxpy(change.ravel(), rest, a=-shares[-1])
        velocity = self._scale * self._riesz(rest.reshape(derivative.shape)).ravel()
        for (step, change, curvature), share in zip(self._pairs, reversed(shares)):
            share -= total(comm, ddot(velocity, change.ravel())) / curvature
            daxpy(step.ravel(), velocity, a=share)
        return velocity.reshape(derivative.shape)
