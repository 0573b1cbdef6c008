"""What the misfits of continuous boundary data share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from pyadjoint import stop_annotating

from lemopt.core.aliases import Current, Field, PetscOptions
from lemopt.core.forms import numbered
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.derivatives.tape import untaped
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.motion.topology import components
from lemopt.physics.conduction.currents import Currents
from lemopt.physics.conduction.measurements import Measurements, sampling_matrix
from lemopt.physics.diffusion import Diffusion
from lemopt.physics.medium import Medium
from lemopt.physics.unknowns import WIDEST, Unknowns
from lemopt.problems.base import overrides
from lemopt.problems.guidance import Guidance
from lemopt.problems.noise import tolerated_excess

PULL = 1e-7  # of the data's own size: it holds a phase that the data barely see near its guess
MODEL_ERROR = 0.005  # of a voltage's spread: no current counts as more exact than this
SPECK, MOST_SPECKS = 3e-3, 5  # of the domain; many such pieces imitate another conductivity


class InverseProblem(Diffusion):
    """A misfit of solutions of −div(σ∇u) = f. Each state holds one component for each current.

    J = ½ ⟨gap, gap⟩ and a constant. A subclass sets `_gap` with its states, and `_size` to about
    what J would be if the model gave no voltage at all.
    """

    _gap: np.ndarray
    _size: float

    is_misfit = True

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        conductivities: Sequence[Field],
        currents: Sequence[Current],
        measurements: Measurements,
        sources: Sequence[Field] | None,
        unknown: Sequence[int],
        solver_options: PetscOptions | None,
        states: int,
        blend: bool,
    ) -> None:
        grid = Simplices.of(mesh)
        medium, self._currents = (
            Medium(grid, conductivities, sources, blend),
            Currents(grid, currents),
        )
        super().__init__(medium, states, len(currents))
        self._guesses = medium.means()
        self._unknowns = _unknowns(medium, self._guesses, unknown)
        self._shifts = np.zeros(0)  # log(σ / guess) of the unknowns, as last solved for
        self._measurements, self._options = measurements, solver_options
        if not isinstance(measurements, Measurements):
            raise InputError("Give the data as lemopt.Measurements(points, voltages).")
        if measurements.voltages.shape[1] != len(currents):
            raise InputError(
                f"There are {len(currents)} currents but voltages for "
                f"{measurements.voltages.shape[1]}. "
                "Give one column of voltages for each current."
            )
        if sources is None:
            self._currents.require_balance()
        self._surface = Surface.of(grid)
        self._sampling = sampling_matrix(measurements.points, self._surface)
        self._voltages = self._surface.fit(self._sampling, measurements.voltages)

    def conductivities(self, phases: Envelope) -> np.ndarray:
        """Give the conductivity of each phase, with the unknown ones fitted to the data.

        Parameters
        ----------
        phases
            The phases for which to fit them.

        Returns
        -------
        ndarray
            One number for each phase. For a formula or a matrix it is the mean.
        """
        self.value(phases)
        return np.array(self._medium.means())

    def rough_value(self, phases: Envelope) -> float:
        if not self._unknowns.phases or phases is self._solved or overrides(self, Diffusion.value):
            return self.value(phases)
        self._fill(phases)
        return self._unknowns.estimate(self._solve_with, self._normal_equations)

    def sharp_value(self, phases: Envelope) -> float | None:
        # None, since a misfit is no design: steps on the fitted mesh would hardly improve it.
        return None

    def guidance(self, phases: Envelope) -> Guidance:
        return replace(
            super().guidance(phases),
            materials=self._guesses,
            materials_in_series=bool(self._medium.blend),
        )

    def result_fields(self, phases: Envelope) -> dict[str, fd.Function]:
        self.value(phases)
        names = ["potential"] if len(self._states) == 1 else ["potential_u", "potential_v"]
        fields: dict[str, fd.Function] = {}
        for name, columns in zip(names, self._states):
            fields |= numbered(name, [self._grid.function(column) for column in columns.T])
        return fields

    def result_warnings(self, phases: Envelope) -> list[str]:
        data, stack, misfit = self._measurements, stack_of(phases), self.value(phases)
        expected = self._noise_misfit(np.hypot(data.noise, MODEL_ERROR * data.voltages.std(axis=0)))
        specks = sum(piece.volume < SPECK * stack.grid.volume for piece in components(stack))
        if misfit > tolerated_excess(data.voltages.size) * expected:
            symptom = f"The residuals stay at {np.sqrt(misfit / expected):.2g} times the noise."
        elif specks > MOST_SPECKS:
            symptom = f"The result has {specks} tiny pieces, which are probably artefacts."
        else:
            return []
        given = [k for k in range(len(phases)) if k not in self._unknowns.phases]
        mend = "the currents, the points and the number of phases, or refine the mesh."
        if not any(map(self._medium.number, given)):
            return [f"{symptom} Check {mend}"]
        return [
            f"{symptom} A given conductivity may be wrong: mark its phase with fit = true, or from "
            f"Python list it in unknown. Otherwise, check {mend}"
        ]

    def checkpoint_state(self) -> np.ndarray:
        return self._unknowns.logs

    def restore_checkpoint_state(self, state: np.ndarray) -> None:
        if len(state) == len(self._guesses):  # or else the run is refused as another problem's
            self._unknowns.logs, self._solved = state, None

    def _evaluate(self, phases: Envelope) -> float:
        if not self._unknowns.phases:
            return self._solve_states()
        if phases.relaxed:  # a mixture can imitate any conductivity, so none is fitted
            return self._solve_with(self._unknowns.guesses)
        return self._unknowns.fit(self._solve_with, self._normal_equations)

    def _solve_with(self, logs: np.ndarray) -> float:
        """J for these unknowns, with the pull of their guesses."""
        phases = self._unknowns.phases
        self._shifts = (logs - self._unknowns.guesses)[phases]
        self._medium.assign(dict(zip(phases, self._guesses[0] * np.exp(logs[phases]))))
        return self._solve_states() + self._pull()

    def _pull(self) -> float:
        return PULL * self._size * float(self._shifts @ self._shifts) / 2

    def _normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Newton's matrix and the gradient, for the logarithms of the unknowns."""
        matrices = map(self._medium.by_log_conductivity, self._unknowns.phases)
        changes = [self._gap_change(matrix) for matrix in matrices]
        hessian = np.array([[self._inner(a, b) for b in changes] for a in changes])
        gradient = np.array([self._inner(change, self._gap) for change in changes])
        pull = PULL * self._size
        return hessian + pull * np.eye(len(changes)), gradient + pull * self._shifts

    def _gap_change(self, stiffness: PETSc.Mat) -> np.ndarray:
        """The change of the gap, to first order, for this one of the stiffness matrix."""
        raise NotImplementedError

    def _inner(self, first: np.ndarray, second: np.ndarray) -> float:
        raise NotImplementedError

    def _noise_misfit(self, noise: np.ndarray) -> float:
        """What J would be if noise of these deviations, one for each current, were all."""
        raise NotImplementedError

    def _arguments_on(self, mesh: fd.MeshGeometry) -> dict[str, Any]:
        conductivities, sources = self._medium.on(mesh)
        for phase in self._unknowns.phases:
            conductivities[phase] = self._guesses[phase]
        return {
            "conductivities": conductivities,
            "currents": self._currents.on(mesh),
            "measurements": self._measurements,
            "sources": sources,
            "unknown": self._unknowns.phases,
            "solver_options": self._options,
        }

    def _guesses_pull(self, phases: Envelope) -> float:
        """Fit the unknowns, for a tape that takes them as given."""
        if not self._unknowns.phases:
            return 0.0
        with stop_annotating():
            self.value(untaped(phases))
        return self._pull()

    def _boundary_function(self, values: np.ndarray) -> fd.Function:
        return self._grid.function(self._surface.scatter(values[:, None])[:, 0])


def _unknowns(medium: Medium, guesses: Sequence[float], unknown: Sequence[int]) -> Unknowns:
    if not set(unknown) <= set(range(len(guesses))):
        raise InputError(
            f"Only the phases 0 to {len(guesses) - 1} can be unknown, not {list(unknown)}."
        )
    phases = sorted(set(unknown))
    for phase in phases:
        if medium.number(phase) is None:
            raise InputError(
                f"The conductivity of phase {phase} is a formula or a matrix, and only a number "
                "can be fitted. Give a number as the first guess."
            )
    logs = np.log(np.divide(guesses, guesses[0]))
    return Unknowns(logs, phases, np.array([logs[phases] - WIDEST, logs[phases] + WIDEST]))
