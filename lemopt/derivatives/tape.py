"""A functional recorded by pyadjoint on a tape of its own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import firedrake as fd
import numpy as np
import pyadjoint
from ufl.core.expr import Expr

from lemopt.envelope import Envelope, mixture, stack_of
from lemopt.errors import InputError, SolveError


class TapedPhases:
    """What a taped function sees of an Envelope: the parts that a replay can follow."""

    def __init__(self, phases: Envelope) -> None:
        stack = stack_of(phases)
        self.mesh = phases.mesh
        self.fractions = tuple(stack.grid.cell_function(share) for share in stack.fractions.T)
        self._recorded = phases

    def __len__(self) -> int:
        return len(self.fractions)

    def mix(self, values: Sequence[Any]) -> Expr:
        return mixture(values, self.fractions)

    def volumes(self) -> list[pyadjoint.AdjFloat]:
        return [fd.assemble(share * fd.dx) for share in self.fractions]

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") or not hasattr(Envelope, name):
            raise AttributeError(name)
        raise InputError(
            f"The tape cannot follow phases.{name}. A taped function may use mesh, fractions, mix "
            "and volumes. For interface measures, add lemopt.Perimeter to the problem."
        )


class Recording:
    """A recorded function of the phases. Its controls are the fractions and a mesh shift."""

    def __init__(self, function: Callable[[Any], Any], phases: Envelope) -> None:
        import firedrake.adjoint  # noqa: F401  (slow to load, and needed only here)

        self.grid = stack_of(phases).grid
        self._tape = pyadjoint.Tape()
        self._current: Envelope | None = phases
        mesh = phases.mesh
        with self._private():
            taped = TapedPhases(phases)
            shift = fd.Function(self.grid.vector_space)
            controls = [pyadjoint.Control(field) for field in (shift, *taped.fractions)]
            pyadjoint.continue_annotation()
            mesh.coordinates.assign(mesh.coordinates + shift)
            result = function(taped)
            pyadjoint.pause_annotation()
            self._require_taped(result, controls[1:])
            self._replay, self._by_shift, self._by_fractions = (
                pyadjoint.ReducedFunctional(result, chosen, tape=self._tape)
                for chosen in (controls, controls[:1], controls[1:])
            )
        self.count = len(phases)
        self._value = float(result)

    def holds(self, phases: Envelope) -> bool:
        """Tell whether the tape was last run for these phases."""
        return phases is self._current

    def value(self, phases: Envelope) -> float:
        if not self.holds(phases):
            self._value = self.shifted_value(phases, np.zeros_like(self.grid.points))
            self._current = phases
        return self._value

    def shifted_value(self, phases: Envelope, shift: np.ndarray) -> float:
        """The value when the vertices move by `shift` and the fractions ride along."""
        self._current = None
        with self._private():
            return float(self._replay([self.grid.function(shift), *phases.fractions]))

    def by_shift(self, phases: Envelope) -> np.ndarray:
        """The distributed derivative, with a row for each owned vertex."""
        return self._derivatives(self._by_shift, phases)[0]

    def by_fractions(self, phases: Envelope) -> np.ndarray:
        """∂J/∂fractions, as (cells, phases)."""
        return np.column_stack(self._derivatives(self._by_fractions, phases))

    def _derivatives(
        self, reduced: pyadjoint.ReducedFunctional, phases: Envelope
    ) -> list[np.ndarray]:
        self.value(phases)
        with self._private():
            return [np.array(part.dat.data_ro) for part in reduced.derivative()]

    @contextmanager
    def _private(self) -> Iterator[None]:
        """Work on our tape, and leave the user's tape and mesh as they were."""
        mesh = self.grid.mesh
        variables = mesh.block_variable, mesh.coordinates.block_variable
        points = np.array(mesh.coordinates.dat.data_ro_with_halos)
        annotating = pyadjoint.annotate_tape()
        pyadjoint.pause_annotation()
        try:
            with pyadjoint.set_working_tape(self._tape):
                mesh.coordinates.create_block_variable()
                mesh.create_block_variable()
                yield
        except fd.ConvergenceError as error:
            raise SolveError(f"A solve in the taped function failed: {error}") from error
        finally:
            mesh.coordinates.dat.data_wo_with_halos[:] = points
            mesh.block_variable, mesh.coordinates.block_variable = variables
            (pyadjoint.continue_annotation if annotating else pyadjoint.pause_annotation)()

    def _require_taped(self, result: Any, fractions: list[pyadjoint.Control]) -> None:
        if not isinstance(result, pyadjoint.AdjFloat):
            raise InputError(
                f"The function returned a {type(result).__name__}, which is not on the tape. "
                "Return what assemble() gives, or arithmetic on it, without float() or numpy in "
                "between."
            )
        reached = {id(control.block_variable) for control in fractions}
        for block in self._tape.get_blocks():
            if any(id(variable) in reached for variable in block.get_dependencies()):
                reached.update(map(id, block.get_outputs()))
        if id(result.block_variable) not in reached:
            raise InputError(
                "The function's result does not depend on the phases, as far as the tape can see. "
                "Use its argument's mix() or fractions in the forms, and not their .dat arrays."
            )
