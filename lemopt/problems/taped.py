"""Problems that are given as a Firedrake function, on the fixed mesh or on the fitted one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from lemopt.derivatives.elsewhere import replay_elsewhere
from lemopt.derivatives.fitted import FittedReplay, on_fitted_mesh
from lemopt.derivatives.solutions import solved_fields
from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.mixture import Mixture
from lemopt.problems.base import Problem
from lemopt.problems.sharp import sharp_value, sharpened
from lemopt.problems.states import States, states

AGREEMENT = 0.5  # relative: by more, another mesh does not resolve the problem


class TapedProblem(Problem):
    """A Firedrake function from phases to a number, which pyadjoint differentiates.

    With `fitted`, the function's `phases.mesh` is the mesh fitted to the phases. That is a new
    one at each call, so the function must build its spaces from it.
    """

    _counted = True
    _mixing: TapedProblem | None = None  # if this is fitted: the same function on the fixed mesh

    def __init__(self, function: Callable[[Envelope], Any], *, fitted: bool = False) -> None:
        self._function = function
        if fitted:
            self._mixing, self._replay = TapedProblem(function), FittedReplay

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        return on_fitted_mesh(self._function, phases) if self._mixing else self._function(phases)

    def value(self, phases: Envelope) -> float:
        if self._mixing and isinstance(stack_of(phases), Mixture):
            return self._mixed(phases).value(phases)
        return super().value(phases)

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        if self._mixing:
            return self._mixed(phases).fraction_derivative(phases)
        return super().fraction_derivative(phases)

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        if self._mixing and isinstance(recording := self._recorded(phases), FittedReplay):
            return stack_of(phases).grid.cofunction(recording.by_velocity(phases))
        return super().cut_cell_derivative(phases)

    def on(self, mesh: fd.MeshGeometry) -> Problem | None:
        """None unless the function has been called, and builds all it uses from `phases.mesh`."""
        if (known := self._recording) is None:
            return None
        other = copy(self)
        vars(other).pop("_tally", None)
        other.evaluations, other._recording = 0, None
        other._mixing = self._mixing and TapedProblem(self._function)
        moved = replay_elsewhere(known, other.functional, known.recorded_at.transferred(mesh))
        if moved is None:
            return None
        other._recording, values = moved, (moved.recorded_value, known.recorded_value)
        return other if abs(values[0] - values[1]) <= AGREEMENT * max(map(abs, values)) else None

    def _mixed(self, phases: Envelope) -> Problem:
        """Starts and nuclei are found where phases mix, which only some functions allow."""
        stack = stack_of(phases)
        plain = envelope_of(stack.with_values(stack.values))
        known = self._recording or self._recorded(plain)
        assert self._mixing and isinstance(known, FittedReplay)
        with suppress(LookupError):  # from a condition with a tag that the function was handed
            if not known.uses_tags() and (self._mixing._recording or self._mixing._recorded(plain)):
                return self._mixing
        raise NoFunctional(
            "A function that uses the tags of the fitted mesh has no derivative by the fractions. "
            "Use cut_cell_derivative()."
        )


@sharp_value.register
def _(problem: TapedProblem, phases: Envelope) -> float | None:
    value = problem.value(phases)
    if problem._mixing:
        return value
    moved = replay_elsewhere(problem._recorded(phases), problem.functional, sharpened(phases))
    return moved.recorded_value if moved else None


@states.register
def _(problem: TapedProblem, phases: Envelope) -> States:
    problem.value(phases)
    return solved_fields(problem._recorded(phases))
