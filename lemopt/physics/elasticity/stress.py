"""The von Mises stress in one phase: its peak, and a p-norm that a descent can follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
from ufl.core.expr import Expr

from lemopt.core.forms import TAPED_SOLVER, Assembler, Constant, cg1, dg0, fixed_in_space
from lemopt.core.parallel import anywhere, largest, total
from lemopt.derivatives.tape import NoFunctional, untaped
from lemopt.envelope import Envelope, stack_of
from lemopt.geometry.fitting import fitted_stack
from lemopt.physics.elasticity.body import Body, assign_columns
from lemopt.physics.elasticity.response import Response, sum_of
from lemopt.physics.elasticity.singularities import (
    ball_around,
    clamped,
    concentrated,
    free_corners,
    ramp,
    singular_corners,
)
from lemopt.problems.base import Problem
from lemopt.problems.guidance import Guidance

# The norm's power on mixtures, on mixed cells and on the fitted mesh. A higher one is nearer to the
# peak, and harder to descend on.
RELAXED_POWER, MIXED_POWER, FITTED_POWER = 6, 12, 32
STRESSED_SHARE = 0.05  # the norm is a mean over this share of the domain, and so near the peak
SLIVER = 0.06  # where the phase has less than this share of a vertex's cells, its stress is noise
AT_VERTICES = fd.dx(scheme="KMV", degree=1)
MARGIN_IN_CELLS = 3.0  # nearer to a singular point, the stress depends on the mesh
RESOLVED_CELLS = 3.0  # a thinner member has a notched outline, which doubles its peak
CORNER_CELLS = 1.25  # the void at a corner: a larger one narrows the part, and its stress rises
# Linear elements miss a fifth of the stress at a fillet. In 3D, quadratic ones are affordable only
# if the fixed mesh has at most this many cells.
MOST_QUADRATIC_CELLS = {2: np.inf, 3: 8_000}


@dataclass(frozen=True)
class NodalStress:
    """Arrays of owned nodes. `deviators` and `sizes` have the load cases in front."""

    volumes: np.ndarray  # of the phase around each node
    wholes: np.ndarray  # of all phases
    divisors: np.ndarray  # the phase's, but larger at slivers
    deviators: np.ndarray
    sizes: np.ndarray


class StressNorm(Response):
    """J = (Σ volume × σ_vM^p / V)^(1/p) over the nodes and the load cases.

    On the fixed mesh the nodes are the cells. On a fitted one, whose slivers have noisy stresses,
    they are the vertices, with the mean of the stresses that the phase's cells have there. A stress
    counts with a weight that rises from 0 at concentrated loads to 1 at the distance `margin`.
    """

    _grows_with_part = True

    def __init__(self, body: Body, phase: int, margin: float) -> None:
        super().__init__(body)
        self.phase, self.margin = phase, margin

    def value(self, phases: Envelope) -> float:
        return self._norm(self._nodal(phases), self._power(phases)) * self._severance(phases)

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        grid, share, power = self.body.grid, phases.fractions[self.phase], self._power(phases)
        weight = fixed_in_space(self._weight, grid.mesh)

        def density(moment: Expr) -> fd.Function:
            field = fd.Function(self._space(moment.ufl_shape))
            trial, test = (f(field.function_space()) for f in (fd.TrialFunction, fd.TestFunction))
            mass, load = fd.inner(trial, test) * AT_VERTICES, fd.inner(moment, test) * AT_VERTICES
            fd.solve(mass == load, field, solver_parameters=TAPED_SOLVER)
            return field

        filled = density(share)
        scale, integral = self._scale, 0.0
        for deviator in self._deviators(self.body.taped_states(phases)):
            mean = density(share * weight * deviator / Constant(scale))
            square = 1.5 * fd.inner(mean, mean) / (filled**2 + self._sliver**2 + 1e-100)
            integral += fd.assemble(filled * square ** (power // 2) * AT_VERTICES)
        return scale * (integral / (STRESSED_SHARE * grid.volume)) ** (1 / power)

    def tensors(self, phases: Envelope) -> None:  # type: ignore[override]
        """No one pair will do, since the sums at the nodes have a quadrature of their own."""

    def distributed_derivative(self, phases: Envelope) -> fd.Cofunction:
        through_states = super().tensors(phases).distributed(phases).dat.data_ro
        return self.body.grid.cofunction(through_states + self._by_motion.array())

    def fraction_derivative(self, phases: Envelope) -> np.ndarray:
        slopes = super().fraction_derivative(phases)
        slopes[:, self.phase] += self._by_share.array()
        return slopes

    def guidance(self, phases: Envelope) -> Guidance:
        """At a re-entrant corner of the domain the stress is infinite, so a void is kept there."""
        body, resolution = self.body, {self.phase: RESOLVED_CELLS * self.body.grid.spacing}
        guidance = replace(super().guidance(phases), resolution=resolution)
        void, corners = int(body.materials.moduli.argmin()), free_corners(body)
        if body.materials.is_solid[void] or not anywhere(body.grid.comm, corners):
            return guidance
        kept = {void: body.grid.function(ball_around(body.grid, corners, CORNER_CELLS))}
        return replace(guidance, frozen={**guidance.frozen, **kept})

    def at_vertices(self, phases: Envelope) -> np.ndarray:
        """On a fitted mesh, the stress as it counts for the peak, in the worst load case."""
        grid = self.body.grid
        sizes = grid.with_halo(self._nodal(phases).sizes.max(axis=0))
        return sizes * ramp(grid, clamped(self.body), self.margin)

    def peak(self, phases: Envelope) -> float:
        return largest(self.body.grid.comm, self.at_vertices(phases)) * self._severance(phases)

    def _nodal(self, phases: Envelope) -> NodalStress:
        last = self._last
        self.body.solve(phases)
        if last.get("phases") is not phases:
            self._share.dat.data_wo[:] = stack_of(phases).fractions[:, self.phase]
            volumes, wholes = self._volume_sums.array().T
            divisors = np.hypot(volumes, self._sliver * wholes) + 1e-100
            sums = np.array([each.array().reshape(-1, 3, 3) for each in self._stress_sums])
            deviators = sums / divisors[:, None, None]
            sizes = np.sqrt(1.5 * np.sum(deviators**2, axis=(2, 3)))
            last.update(
                phases=phases, nodal=NodalStress(volumes, wholes, divisors, deviators, sizes)
            )
        return last["nodal"]

    def _norm(self, nodal: NodalStress, power: int) -> float:
        grid = self.body.grid
        top = largest(grid.comm, nodal.sizes) or 1.0  # whose power could overflow
        integral = total(grid.comm, np.sum((nodal.sizes / top) ** power @ nodal.volumes))
        return float(top * (integral / (STRESSED_SHARE * grid.volume)) ** (1 / power))

    def _severance(self, phases: Envelope) -> float:
        """1, unless the loads rest on the void. Such a part has no stress, and must not win."""
        if phases.relaxed:
            return 1.0
        solid, void = self.body.energies()
        return max(1.0, void / solid) if solid else 1.0

    def _prepare(self, phases: Envelope) -> None:
        """Find ∂J by the sums at the nodes: of the stresses, the phase's volume and all volume."""
        grid, nodal, power = self.body.grid, self._nodal(phases), self._power(phases)
        norm = self._norm(nodal, power) or 1.0
        factors = self._severance(phases) * (nodal.sizes / norm) ** (power - 2) / norm
        factors /= STRESSED_SHARE * grid.volume
        shares = nodal.volumes / nodal.divisors
        terms = np.sum(factors * nodal.sizes**2, axis=0)
        self._by_volumes.dat.data_wo[:] = terms * (1 / power - shares**2)
        self._by_wholes.dat.data_wo[:] = -terms * (1 - shares**2) * nodal.volumes / nodal.wholes
        by_sums = 1.5 * (factors * shares)[:, :, None, None] * nodal.deviators
        assign_columns(self._by_sums, by_sums.reshape(len(by_sums), -1).T)
        loads = np.column_stack([load.array().ravel() for load in self._adjoint_loads])
        assign_columns(self._adjoints, self.body.solver.solve(loads))

    def _power(self, phases: Envelope) -> int:
        if self._is_fitted:
            return FITTED_POWER
        return RELAXED_POWER if untaped(phases).relaxed else MIXED_POWER

    def _space(self, shape: tuple[int, ...]) -> fd.FunctionSpace:
        return (cg1 if self._is_fitted else dg0)(self.body.grid.mesh, shape)

    @property
    def _is_fitted(self) -> bool:
        return fitted_stack(self.body.grid.mesh) is not None

    @property
    def _sliver(self) -> float:
        return SLIVER if self._is_fitted else 0.0

    def _deviators(self, states: Sequence[Expr]) -> list[Expr]:
        body, material = self.body, self.body.materials.constants[self.phase]
        return [fd.dev(body.stress(material, case, u)) for case, u in zip(body.cases, states)]

    def _deviator(self, gradient: Expr) -> Expr:
        """The change of a deviator with Du."""
        materials = self.body.materials
        return fd.dev(materials.full_stress(materials.constants[self.phase], gradient))

    def _pairing(self, changes: Sequence[Expr] | None = None) -> Expr:
        """∂J for a unit of volume and weight, if the deviators change so, or by themselves."""
        pairs = zip(changes or self._deviators(self.body.states), self._by_sums)
        return sum_of([fd.inner(change, slope) for change, slope in pairs])

    def _degree_on(self, mesh: fd.MeshGeometry) -> int:
        stack = fitted_stack(mesh)
        return 2 if stack and stack.grid.cell_count <= MOST_QUADRATIC_CELLS[stack.grid.dim] else 1

    @cached_property
    def _by_motion(self) -> Assembler:
        grid, weight = self.body.grid, self._weight
        theta = fd.TestFunction(grid.vector_space)
        turned = [self._deviator(fd.grad(u) * fd.grad(theta)) for u in self.body.states]
        stresses = self._pairing() * fd.div(weight * theta) - weight * self._pairing(turned)
        volumes = (self._share * self._by_volumes + self._by_wholes) * fd.div(theta)
        return Assembler((self._share * stresses + volumes) * AT_VERTICES)

    @cached_property
    def _by_share(self) -> Assembler:
        grid = self.body.grid
        density = self._weight * self._pairing() + self._by_volumes
        return Assembler(density * fd.TestFunction(grid.cell_space) * AT_VERTICES)

    @cached_property
    def _adjoint_loads(self) -> list[Assembler]:
        change = (
            self._share * self._weight * self._deviator(fd.grad(fd.TestFunction(self.body.space)))
        )
        return [Assembler(fd.inner(change, slope) * AT_VERTICES) for slope in self._by_sums]

    @cached_property
    def _stress_sums(self) -> list[Assembler]:
        test = self._share * self._weight * fd.TestFunction(self._space((3, 3)))
        deviators = self._deviators(self.body.states)
        return [Assembler(fd.inner(deviator, test) * AT_VERTICES) for deviator in deviators]

    @cached_property
    def _volume_sums(self) -> Assembler:
        test = fd.TestFunction(self._space((2,)))
        return Assembler((self._share * test[0] + test[1]) * AT_VERTICES)

    @cached_property
    def _weight(self) -> fd.Function:
        body, grid = self.body, self.body.grid
        weights = ramp(grid, concentrated(body), self.margin)
        if self._is_fitted:  # with the whole margin, members would taper towards their clamps
            weights *= ramp(grid, clamped(body), self.margin / MARGIN_IN_CELLS)
        return grid.function(weights)

    @cached_property
    def _scale(self) -> float:
        """A stress of the right order, without which its power could overflow on the tape."""
        body, grid = self.body, self.body.grid
        gravity = sum(np.abs(case.gravity).sum() for case in body.cases)
        weight = gravity * body.materials.densities.max() * grid.volume
        force = total(grid.comm, np.abs(body.forces).sum()) + weight
        warming = max(abs(case.temperature) for case in body.cases)
        thermal = warming * np.abs(body.materials.table[:, 3]).max()
        return float(force / grid.length ** (grid.dim - 1) + thermal)

    @cached_property
    def _share(self) -> fd.Function:
        return fd.Function(self.body.grid.cell_space)

    @cached_property
    def _by_sums(self) -> list[fd.Function]:
        return [fd.Function(self._space((3, 3))) for _ in self.body.cases]

    @cached_property
    def _by_volumes(self) -> fd.Function:
        return fd.Function(self._space(()))

    @cached_property
    def _by_wholes(self) -> fd.Function:
        return fd.Function(self._space(()))

    @cached_property
    def _last(self) -> dict[str, Any]:
        return {}


class PeakStress(StressNorm):
    """Its sharp value is the true peak, and its value on mixed cells the norm."""

    def sharp_value(self, phases: Envelope) -> float:
        sharp, moved = self.on_fitted_mesh(phases)
        return moved.peak(sharp)

    def on_fitted_mesh(self, phases: Envelope) -> tuple[Envelope, StressNorm]:
        sharp, moved = self._smoothed._on_fitted_mesh(phases)
        assert isinstance(moved, StressNorm)
        return sharp, moved

    def sharp_derivative(self, phases: Envelope) -> fd.Cofunction:
        raise NoFunctional("The peak stress has no derivative. Use that of problem.smoothed().")

    def result_warnings(self, phases: Envelope) -> list[str]:
        found, grid = super().result_warnings(phases), self.body.grid
        corners = singular_corners(self.body) & (stack_of(phases).lowest == self.phase)
        if anywhere(grid.comm, corners):
            _, point, _ = grid.peak(1.0 * corners)
            found.append(
                "The part has a sharp inner corner of the domain, or the end of a roller, at "
                f"({', '.join(f'{x:.4g}' for x in point)}). The true stress is infinite there, and "
                "the reported peak depends on the mesh. Round it in the geometry."
            )
        if self.on_fitted_mesh(phases)[1].body.degree != 2:
            found.append(
                "This mesh is too large for quadratic elements, so the peak stress comes from "
                "linear ones. At fillets and in thin members that bend, the true stress is higher. "
                "Leave a margin, or check the exported part."
            )
        return found

    def smoothed(self) -> Problem:
        return self._smoothed

    @cached_property
    def _smoothed(self) -> StressNorm:
        return StressNorm(self.body, self.phase, self.margin)
