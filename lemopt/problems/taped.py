"""Problems that are given as a Firedrake function, on the fixed mesh or on the fitted one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint

from lemopt.core.forms import function_of
from lemopt.derivatives.elsewhere import replay_elsewhere
from lemopt.derivatives.fitted import FittedReplay, on_fitted_mesh
from lemopt.derivatives.last_fitting import sharp_phases
from lemopt.derivatives.replay import Audit, Replay
from lemopt.derivatives.solutions import solved_fields
from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import SolveError
from lemopt.problems.base import Problem, unsolved_copy

AGREEMENT = 0.5  # relative: by more, another mesh does not resolve the problem


class TapedProblem(Problem):
    """Your own objective or constraint, as a Firedrake function that pyadjoint differentiates.

    Its `result_fields` are the Functions that the function solves for, and any eigenmodes. `on` and
    `sharp_value` give None unless the function builds all it uses from `phases.mesh`, and `on` also
    does until the problem has been evaluated once.

    Parameters
    ----------
    function
        It takes the phases and returns an assembled number. It may use their `mesh`, `fractions`,
        `mix` and `volumes`. Build all spaces, Functions and coordinates from `phases.mesh`, so that
        lemopt can call it on coarser meshes and on the fitted one.
    fitted
        Whether `phases.mesh` is the mesh fitted to the phases, which is new at each call. Phase k
        then has the cell tag k + 1, and `phases.interface_tag` gives the interfaces' tags.

    Raises
    ------
    InputError
        When it is evaluated, if a part of the result is computed off pyadjoint's tape, as with
        `float(a)` or `u.dat.data`.

    Examples
    --------
    >>> def moment(phases):
    ...     x, y = fd.SpatialCoordinate(phases.mesh)
    ...     return fd.assemble(phases.mix([0, y]) * fd.dx)
    >>> halves = lemopt.Envelope.from_seeds(fd.UnitSquareMesh(8, 8), [[0, 0], [0, 1]])
    >>> round(lemopt.TapedProblem(moment).value(halves), 6)
    0.375
    """

    _fitted = False  # for a subclass that defines `functional` and has its own __init__

    def __init__(self, function: Callable[[Envelope], Any], *, fitted: bool = False) -> None:
        self._function, self._fitted = function, fitted
        self._replay = FittedReplay if fitted else Replay

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        return on_fitted_mesh(self._function, phases) if self._fitted else self._function(phases)

    def value(self, phases: Envelope) -> float:
        if self._fitted and phases.relaxed:
            return self._on_fixed_mesh(phases).value(phases)
        return super().value(phases)

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        if self._fitted:
            return self._on_fixed_mesh(phases).fraction_derivative(phases)
        return super().fraction_derivative(phases)

    def cut_cell_derivative(self, phases: Envelope) -> fd.Cofunction:
        if self._fitted and isinstance(recording := self._recorded(phases), FittedReplay):
            return stack_of(phases).grid.cofunction(recording.by_velocity(phases))
        return super().cut_cell_derivative(phases)

    def on(self, mesh: fd.MeshGeometry) -> Problem | None:
        # None unless the function has been called, and builds all it uses from `phases.mesh`.
        known = self._recording
        if known is None:
            return None
        other = unsolved_copy(self)
        try:
            moved = replay_elsewhere(known, other.functional, known.recorded_at.transferred(mesh))
        except SolveError:
            return None
        if moved is None:
            return None
        other._recording = moved
        here, there = known.recorded_value, moved.recorded_value
        return other if abs(there - here) <= AGREEMENT * max(abs(here), abs(there)) else None

    def sharp_value(self, phases: Envelope) -> float | None:
        # None unless the function builds all it uses from `phases.mesh`.
        if self._fitted:
            return self.value(phases)
        if not self._moves(phases):
            return None
        with self._sharp_audit.active():
            return self._counterpart.value(phases)

    def sharp_derivative(self, phases: Envelope) -> fd.Cofunction:
        if self._fitted:
            return self.cut_cell_derivative(phases)
        with self._sharp_audit.active():
            return self._counterpart.cut_cell_derivative(phases)

    def result_fields(self, phases: Envelope) -> dict[str, fd.Function]:
        # The Functions that the function solved for, and the modes of its eigenvalues.
        self.value(phases)
        grid, arrays = stack_of(phases).grid, solved_fields(self._recorded(phases))
        return {name: function_of(grid, values) for name, values in arrays.items()}

    @cached_property
    def _counterpart(self) -> TapedProblem:
        """The same function on the fitted mesh if this is on the fixed one, and the reverse."""
        if self._fitted:
            return TapedProblem(self._function)
        return TapedProblem(self.functional, fitted=True)

    @cached_property
    def _sharp_audit(self) -> Audit:
        """Apart from the run's: a function need not have a derivative on the fitted mesh."""
        return Audit()

    def _moves(self, phases: Envelope) -> bool:
        """Tell whether the function works on the fitted mesh. Only the first call has to try."""
        if self._counterpart._recording is not None:
            return True
        if self.value(phases) != super().value(phases):  # a subclass has changed the value
            return False
        sharp = sharp_phases(phases)
        return replay_elsewhere(self._recorded(phases), self.functional, sharp) is not None

    def _on_fixed_mesh(self, phases: Envelope) -> Problem:
        """Starts and nuclei are found where phases mix, which only some functions allow."""
        stack = stack_of(phases)
        unmixed = envelope_of(stack.with_values(stack.values))
        known = self._recording or self._recorded(unmixed)
        assert isinstance(known, FittedReplay)
        if not known.uses_tags():
            with suppress(LookupError):  # from a condition with a tag that the function was handed
                if self._counterpart._recording is None:
                    self._counterpart._recorded(unmixed)
                return self._counterpart
        raise NoFunctional(
            "A function that uses the tags of the fitted mesh has no derivative by the fractions. "
            "Use cut_cell_derivative()."
        )
