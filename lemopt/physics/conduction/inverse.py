"""What the misfits of continuous boundary data share."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from lemopt.core.aliases import Current, Field, PetscOptions
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.envelope import Envelope
from lemopt.errors import InputError
from lemopt.physics.conduction.currents import Currents
from lemopt.physics.conduction.measurements import Measurements, sampling_matrix
from lemopt.physics.diffusion import Diffusion
from lemopt.physics.medium import Medium

# The share of the misfit beyond the noise that an interface as long as the domain costs. That
# misfit is the model's own error, which small spurious pieces could otherwise explain.
MODEL_ERROR_SHARE = 0.03


class InverseProblem(Diffusion):
    """A misfit of solutions of −div(σ∇u) = f. Each state holds one component for each current."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        conductivities: Sequence[Field],
        currents: Sequence[Current],
        measurements: Measurements,
        sources: Sequence[Field] | None,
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

    def _weight_from(self, phases: Envelope, noise_misfit: float, noise_share: float) -> float:
        misfit = self.value(phases)
        noise_misfit = min(noise_misfit, misfit)
        cost = noise_share * noise_misfit + MODEL_ERROR_SHARE * (misfit - noise_misfit)
        return cost / self._grid.length ** (self._grid.dim - 1)

    def _boundary_function(self, values: np.ndarray) -> fd.Function:
        return self._grid.function(self._surface.scatter(values[:, None])[:, 0])
