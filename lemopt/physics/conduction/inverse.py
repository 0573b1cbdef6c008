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
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.derivatives.tape import untaped
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry.mixture import Mixture
from lemopt.geometry.stack import Stack
from lemopt.motion.topology import components
from lemopt.physics.conduction.currents import Currents
from lemopt.physics.conduction.measurements import FittedSimulation, Measurements, sampling_matrix
from lemopt.physics.conduction.unknowns import PULL, Unknowns
from lemopt.physics.diffusion import Diffusion
from lemopt.physics.medium import Medium
from lemopt.problems.doubts import doubts
from lemopt.problems.estimates import estimating
from lemopt.problems.guidance import Guidance
from lemopt.problems.ladder import Ladder
from lemopt.problems.states import States, numbered, states
from lemopt.problems.stored import measured_since

# The share of the misfit beyond the noise that an interface as long as the domain costs. That
# misfit is the model's own error, which small spurious pieces could otherwise explain.
MODEL_ERROR_SHARE = 0.03
GUESS_ERROR = 2.0  # the factor by which an image may pass the guesses of unknown conductivities
MODEL_ERROR = 0.005  # of a voltage's spread: no current counts as more exact than this
POOR_FIT = 1.3  # times the misfit of the noise, which is itself known to about a fifth
SPECK, MOST_SPECKS = 3e-3, 5  # of the domain; many such pieces imitate another conductivity


class InverseProblem(Diffusion):
    """A misfit of solutions of −div(σ∇u) = f. Each state holds one component for each current.

    J = ½ ⟨gap, gap⟩ and a constant. A subclass sets `_gap` with its states, and `_size` to about
    what J would be if the model gave no voltage at all.
    """

    _gap: np.ndarray
    _size: float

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
        self._unknowns = Unknowns(medium, unknown)
        self._guesses = medium.means()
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
        """That of each phase, unknown ones as fitted. Of a formula or a matrix it is the mean."""
        self.value(phases)
        return np.array(self._medium.means())

    def guidance(self, phases: Envelope) -> Guidance:
        slack = GUESS_ERROR if self._unknowns.phases else 1.0
        ladder = Ladder(self._guesses, series=bool(self._medium.blend), slack=slack)
        return replace(super().guidance(phases), materials=ladder)

    def _evaluate(self, stack: Stack) -> tuple[float, bool]:
        unknowns = self._unknowns
        if unknowns.phases and not isinstance(stack, Mixture):  # which can imitate any of them
            fit = unknowns.estimate if estimating() else unknowns.fit
            return fit(self._solve_states, self._normal_equations, self._size), not estimating()
        if unknowns.phases:
            unknowns.assign(0 * unknowns.shifts)
        return self._solve_states(), True

    def _normal_equations(self, phases: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """Gauss–Newton's matrix and the gradient, for the logarithms of some conductivities."""
        changes = [self._gap_change(self._medium.by_log_conductivity(k)) for k in phases]
        table = np.array([[self._inner(a, b) for b in [*changes, self._gap]] for a in changes])
        return table[:, :-1], table[:, -1]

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
        for phase, guess in zip(self._unknowns.phases, self._unknowns.guesses):
            conductivities[phase] = guess
        return {
            "conductivities": conductivities,
            "currents": self._currents.on(mesh),
            "measurements": self._measurements,
            "sources": sources,
            "unknown": self._unknowns.phases,
            "solver_options": self._options,
        }

    def _doubts(self, phases: Envelope) -> list[str]:
        data, stack, misfit = self._measurements, stack_of(phases), self.value(phases)
        expected = self._noise_misfit(np.hypot(data.noise, MODEL_ERROR * data.voltages.std(axis=0)))
        specks = sum(piece.volume < SPECK * stack.grid.volume for piece in components(stack))
        if misfit > (POOR_FIT + 10 / np.sqrt(data.voltages.size)) * expected:
            symptom = f"The fit stays at {np.sqrt(misfit / expected):.2g} times the noise."
        elif specks > MOST_SPECKS:
            symptom = f"The result needs {specks} specks to fit the data."
        else:
            return []
        given = [k for k in range(len(phases)) if k not in self._unknowns.phases]
        mend = "Check the currents, the points and the number of phases, or refine the mesh."
        if not any(map(self._medium.number, given)):
            return [f"{symptom} {mend}"]
        return [
            f"{symptom} A given conductivity may be wrong: mark its phase with fit = true, or from "
            f"Python list it in unknown. Otherwise, {mend[0].lower()}{mend[1:]}"
        ]

    def _guesses_pull(self, phases: Envelope) -> float:
        """Fit the unknowns, for a tape that takes them as given."""
        if not self._unknowns.phases:
            return 0.0
        with stop_annotating():
            self.value(untaped(phases))
        return PULL * self._size * float(self._unknowns.shifts @ self._unknowns.shifts) / 2

    def _weight_from(self, phases: Envelope, noise_misfit: float, noise_share: float) -> float:
        misfit = self.value(phases)
        noise_misfit = min(noise_misfit, misfit)
        cost = noise_share * noise_misfit + MODEL_ERROR_SHARE * (misfit - noise_misfit)
        return cost / self._grid.length ** (self._grid.dim - 1)

    def _boundary_function(self, values: np.ndarray) -> fd.Function:
        return self._grid.function(self._surface.scatter(values[:, None])[:, 0])


@doubts.register
def _(problem: InverseProblem, phases: Envelope) -> list[str]:
    return problem._doubts(phases)


@measured_since.register
def _(problem: InverseProblem) -> int:
    return 2 if isinstance(problem._measurements, FittedSimulation) else 1


@states.register
def _(problem: InverseProblem, phases: Envelope) -> States:
    problem.value(phases)
    names = ["potential"] if len(problem._states) == 1 else ["potential_u", "potential_v"]
    found: States = {}
    for name, columns in zip(names, problem._states):
        found |= numbered(name, list(problem._grid.with_halo(columns).T))
    return found
