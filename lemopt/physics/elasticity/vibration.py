"""The lowest natural frequency of a body, in cycles per unit of time."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from ufl.core.expr import Expr

from lemopt.core.forms import Assembler, Constant, numbered
from lemopt.core.parallel import total
from lemopt.derivatives.eigenvalues import eigenvalues
from lemopt.derivatives.tape import NoFunctional
from lemopt.envelope import Envelope, stack_of
from lemopt.linear.eigen import lowest_modes
from lemopt.physics.elasticity.body import assign_columns
from lemopt.physics.elasticity.materials import elastic_tensor, energy
from lemopt.physics.elasticity.paths import Paths
from lemopt.physics.elasticity.response import Response, sum_of
from lemopt.problems.base import Problem

MODES = 4  # more than can coincide at the optimum of a held body
POWER = 24  # of the soft minimum: two equal frequencies count as one that is 1.4 % lower


class SoftFrequency(Response):
    """J = √λ / 2π for λ = (Σ λ_i^−p)^(−1/p), which is smooth where eigenvalues cross."""

    def value(self, phases: Envelope) -> float:
        return float(_soft_frequency(self._eigenvalues(phases)))

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        stiffness, clamps = self.body.taped_stiffness(phases)
        mass = self.body.mass_form(self.body.taped_materials(phases)[2])
        return _soft_frequency(eigenvalues(stiffness, mass, count=MODES, bcs=clamps))

    def frequencies(self, phases: Envelope) -> np.ndarray:
        return np.sqrt(self._eigenvalues(phases)) / (2 * np.pi)

    def result_fields(self, phases: Envelope) -> dict[str, fd.Function]:
        self._eigenvalues(phases)
        return numbered("mode", self.modes)

    def result_warnings(self, phases: Envelope) -> list[str]:
        body, grid = self.body, self.body.grid
        self._eigenvalues(phases)
        squares = grid.cell_means((self.modes[0].dat.data_ro_with_halos ** 2).sum(axis=1))
        by_phase = (grid.volumes * squares) @ stack_of(phases).fractions * body.materials.densities
        if total(grid.comm, by_phase[~body.materials.is_solid].sum()) < 0.5:  # of the modal mass
            return super().result_warnings(phases)
        return [
            *super().result_warnings(phases),
            "The lowest mode is a motion of a very soft phase, and not of the part. If that phase "
            "stands for a void, give it the density 0.",
        ]

    def _require_loads(self) -> None:
        """A frequency needs none."""

    def _path_fault(self, paths: Paths) -> str:
        return paths.masses()

    def _carries(self) -> bool:
        return bool(self.body.masses)

    def _eigenvalues(self, phases: Envelope) -> np.ndarray:
        body, last = self.body, self._last
        stiffness = body.factorize(phases)
        if last.get("phases") is not phases:
            mass = self._mass.matrix()
            values, vectors = lowest_modes(stiffness, mass, body.solver.solve, body.fixed, MODES)
            assign_columns(self.modes, vectors)
            last.update(phases=phases, values=values)
        return last["values"]

    def _prepare(self, phases: Envelope) -> None:
        values = self._eigenvalues(phases)
        shares = (values[0] / values) ** POWER
        slopes = _soft_frequency(values) * shares / shares.sum() / (2 * values)
        for (slope, value), numbers in zip(self._factors, zip(slopes, values)):
            slope.assign(numbers[0])
            value.assign(numbers[1])

    def _slope(self, phase: int) -> Expr:
        """∂λ/∂χ = σ(u) : ε(u) − λ ρ |u|², for a mode of unit mass."""
        material = self.body.materials.constants[phase]
        return sum(
            slope * (energy(material, u, u) - value * material[2] * fd.inner(u, u))
            for (slope, value), u in zip(self._factors, self.modes)
        )

    def _first_tensor(self) -> Expr:
        mixed, identity = self.body.mixed, fd.Identity(self.body.grid.dim)
        density = mixed[2] + self.body.materials.least_density
        return sum_of(
            [
                -slope * (elastic_tensor(mixed, u, u) + value * density * u**2 * identity)
                for (slope, value), u in zip(self._factors, self.modes)
            ]
        )

    @cached_property
    def modes(self) -> list[fd.Function]:
        return [fd.Function(self.body.space) for _ in range(MODES)]

    @cached_property
    def _factors(self) -> list[tuple[Constant, Constant]]:
        """∂J/∂λ and λ for each mode."""
        return [(Constant(0.0), Constant(0.0)) for _ in range(MODES)]

    @cached_property
    def _mass(self) -> Assembler:
        return Assembler(self.body.mass_form(self.body.mixed[2]))

    @cached_property
    def _last(self) -> dict[str, Any]:
        return {}


class LowestFrequency(SoftFrequency):
    """Its sharp value is the lowest frequency itself."""

    def sharp_value(self, phases: Envelope) -> float:
        return float(self.sharp_frequencies(phases)[0])

    def sharp_frequencies(self, phases: Envelope) -> np.ndarray:
        sharp, moved = self._smoothed._on_fitted_mesh(phases)
        assert isinstance(moved, SoftFrequency)
        return moved.frequencies(sharp)

    def sharp_derivative(self, phases: Envelope) -> fd.Cofunction:
        raise NoFunctional("The lowest frequency may have no derivative. Use that of smoothed().")

    def smoothed(self) -> Problem:
        return self._smoothed

    @cached_property
    def _smoothed(self) -> SoftFrequency:
        return SoftFrequency(self.body)


def _soft_frequency(values: Any) -> Any:
    """Of numbers or of taped numbers. Ratios keep the powers from overflowing."""
    lowest = values[0]
    soft = lowest * sum((lowest / value) ** POWER for value in values) ** (-1 / POWER)
    return soft**0.5 / (2 * np.pi)
