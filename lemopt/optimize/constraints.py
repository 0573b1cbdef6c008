"""Bounds on functionals, and the small quadratic programs that keep a step within them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
import scipy  # which loads its optimizers only for the runs that use them
from scipy.linalg import cholesky, solve_triangular

from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.optimize.stopping import StopReason
from lemopt.problems.base import Problem
from lemopt.problems.sharp import steepness

TOLERANCE = 1e-3  # relative to the bound
# A bound of zero has no size of its own. It gets the change of its functional when the interfaces
# move by this share of the domain's size, which for a volume is about that volume.
TYPICAL_MOVE = 0.2
MOST_NAMED = 8  # unmet constraints in one message


@dataclass(frozen=True, eq=False)
class Constraint:
    """A bound on any Problem, such as a volume, a compliance or a stress.

    The start may violate it. At convergence it holds to 0.1 % of the bound; otherwise the
    optimizer's `stop_reason` names it.

    Parameters
    ----------
    functional
        The Problem whose value is bounded.
    equals
        The value that it must have.
    at_least
        Its least value.
    at_most
        Its greatest value.
    name
        What messages and the summary call it.

    Raises
    ------
    InputError
        If there is no bound, if `equals` comes with another, or if `at_least` is above `at_most`.

    Examples
    --------
    >>> budget = lemopt.Constraint(lemopt.Volume(1), at_most=0.2, name="copper")
    """

    functional: Problem
    _: KW_ONLY
    equals: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    name: str = ""

    def __post_init__(self) -> None:
        limited = self.at_least is not None or self.at_most is not None
        if (self.equals is not None) == limited:
            raise InputError(
                "A Constraint takes either equals, or at_least and at_most (one or both)."
            )
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise InputError(f"at_least = {self.at_least} is above at_most = {self.at_most}.")


class Bounds:
    """Constraints as rows c = ±(value − bound) / scale, with c = 0 or c ≤ 0."""

    def __init__(self, constraints: Sequence[Constraint]) -> None:
        self.constraints = list(constraints)
        rows = [
            (index, bound, sign, equality)
            for index, c in enumerate(constraints)
            for bound, sign, equality in [(c.equals, 1, 1), (c.at_most, 1, 0), (c.at_least, -1, 0)]
            if bound is not None
        ]
        table = np.reshape(rows, (-1, 4)).astype(float)
        self._index, self._bounds = table[:, 0].astype(int), table[:, 1]
        self._signs, self.equality = table[:, 2], table[:, 3] == 1
        self.scales = np.where(self._bounds == 0, 1.0, np.abs(self._bounds))
        self._unsized = np.flatnonzero(self._bounds == 0)

    def __len__(self) -> int:
        return len(self._index)

    def residuals(self, phases: Envelope) -> np.ndarray:
        values = np.array([c.functional.value(phases) for c in self.constraints])
        if len(self._unsized) and not phases.relaxed and stack_of(phases).has_interface:
            move = TYPICAL_MOVE * stack_of(phases).grid.length
            for row in self._unsized:
                functional = self.constraints[self._index[row]].functional
                self.scales[row] = move * steepness(functional, phases) or 1.0
            self._unsized = self._unsized[:0]
        return self._signs * (values[self._index] - self._bounds) / self.scales

    def restore_scales(self, scales: np.ndarray) -> None:
        self.scales, self._unsized = np.array(scales), self._unsized[:0]

    def gradients(self, derivatives: list[np.ndarray]) -> list[np.ndarray]:
        """The rows' derivatives, from those of the constraints' functionals."""
        return [
            factor * derivatives[i] for i, factor in zip(self._index, self._signs / self.scales)
        ]

    def weights(self, multipliers: np.ndarray) -> np.ndarray:
        """How much each constraint's functional weighs in the Lagrangian, given the rows' λ."""
        return np.bincount(self._index, np.abs(multipliers) / self.scales, len(self.constraints))

    def violations(self, residuals: np.ndarray) -> np.ndarray:
        return np.where(self.equality, residuals, np.maximum(residuals, 0))

    def worst(self, phases: Envelope) -> float:
        """The largest violation."""
        return float(np.abs(self.violations(self.residuals(phases))).max(initial=0))

    def by_fractions(self, phases: Envelope) -> np.ndarray:
        """The rows' derivatives, as (rows, cells, phases)."""
        parts = [c.functional.fraction_derivative(phases) for c in self.constraints]
        return np.reshape(self.gradients(parts), (len(self), *stack_of(phases).fractions.shape))

    def unmet(self, phases: Envelope) -> str:
        """Describe the constraints that are off by more than the tolerance."""
        residuals = self.residuals(phases)
        values = self._bounds + self._signs * residuals * self.scales
        relations = np.where(self.equality, "=", np.where(self._signs > 0, "≤", "≥"))
        rows = np.flatnonzero(np.abs(self.violations(residuals)) > TOLERANCE)
        named = "; ".join(
            f"{self.constraints[self._index[row]].name or f'constraint {self._index[row]}'} is "
            f"{values[row]:.6g}, not {relations[row]} {self._bounds[row]:.6g}"
            for row in rows[:MOST_NAMED]
        )
        return named + f"; and {len(rows) - MOST_NAMED} more" * (len(rows) > MOST_NAMED)

    def explained(self, reason: str, phases: Envelope, others: Sequence[str] = ()) -> str:
        """Add to a reason for stopping the constraints that are not met, and other unmet limits."""
        reason = StopReason.parsed(reason)
        if reason.outcome is None:
            return reason
        unmet = "; ".join(filter(None, [self.unmet(phases), *others]))
        return StopReason.of(reason.outcome, reason.cause, unmet)

    def multipliers(
        self, gram: np.ndarray, residuals: np.ndarray, norms: np.ndarray | None = None
    ) -> np.ndarray:
        """Return λ such that the step −H Aᵀλ is the shortest that clears the linearized residuals.

        `gram` is A H Aᵀ. Rows that contradict each other are cleared as nearly as they can be. For
        that they are divided by their `norms`, so that the size of a bound does not matter.
        """
        if not len(self) or not np.trace(gram) > 0:
            return np.zeros(len(self))
        if len(self) == 1:
            return self.violations(residuals) / (np.trace(gram) * (1 + 1e-9))
        if norms is None:
            norms = np.sqrt(np.abs(np.diag(gram)))
        norms = np.where(norms > 0, norms, norms.max())
        gram, residuals = gram / np.outer(norms, norms), residuals / norms
        size = np.trace(gram)
        factor = cholesky((gram + gram.T) / (2 * size) + 1e-9 * np.eye(len(self)))
        target = solve_triangular(factor, residuals, trans="T")
        scale = np.linalg.norm(target) or 1.0
        bounds = (np.where(self.equality, -np.inf, 0), np.inf)
        found = scipy.optimize.lsq_linear(factor, target / scale, bounds, method="bvls", tol=1e-16)
        return found.x * scale / (size * norms)
