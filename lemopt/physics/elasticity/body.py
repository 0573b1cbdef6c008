"""The equilibrium of a linear elastic body, which all its responses share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.core.expr import Expr

from lemopt.core.aliases import PetscOptions, Tags
from lemopt.core.fields import mixture
from lemopt.core.forms import TAPED_SOLVER, Assembler, Constant
from lemopt.core.parallel import anywhere, largest, total
from lemopt.core.simplices import Simplices
from lemopt.core.stiffness import Stiffness
from lemopt.core.tags import boundary_vertices, tags_and_node_sets
from lemopt.envelope import Envelope, stack_on
from lemopt.errors import InputError
from lemopt.geometry.fitting import carried_onto
from lemopt.linear.solver import LinearSolver
from lemopt.physics.boundary_parts import HOLD, Parts
from lemopt.physics.elasticity.loads import LoadCase, Loads
from lemopt.physics.elasticity.materials import Materials, energy
from lemopt.physics.elasticity.ports import Port
from lemopt.physics.elasticity.supports import Supports, require_no_rigid_motion, rigid_modes

STATE_TOLERANCE = 1e-7  # for multigrid; a compliance's error is about its square
NEGLIGIBLE_LOAD = 1e-3  # of the largest force on a vertex in the same load case


class Body:
    """Its Functions hold the materials and the displacements of the phases that it last saw.

    Arrays have a row for each owned unknown, and a column for each load case.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        materials: Materials,
        loads: Sequence[Loads],
        clamped: Tags | None,
        supports: Parts,
        springs: Sequence[Mapping[str, Any]] = (),
        masses: Sequence[Mapping[str, Any]] = (),
        solver_options: PetscOptions | None = None,
        degree: int = 1,
    ) -> None:
        grid = self.grid = Simplices.of(mesh)
        self.materials, self.degree, self._options = materials, degree, solver_options
        self.space = fd.VectorFunctionSpace(mesh, "CG", degree)
        self._clamped, pins = tags_and_node_sets(mesh, clamped)
        self.supports = Supports(grid, supports, pins)
        self.held = self.supports.held | boundary_vertices(grid, self._clamped)[:, None]
        self.springs = [Port(grid, entry, "stiffness", "spring") for entry in springs]
        self.masses = [Port(grid, entry, "mass", "point mass") for entry in masses]
        self.restrained = self.held.copy()
        for port in self.springs:
            self.restrained |= port.vertices[:, None] & (port.amount > 0)
        if not anywhere(grid.comm, self.restrained):
            raise InputError("The body needs a clamped boundary or supports.")
        require_no_rigid_motion(grid, self.restrained)
        self.cases = [LoadCase(grid, case, n) for n, case in enumerate(loads)]
        self.mixed = [fd.Function(grid.cell_space) for _ in materials.table.T]  # as its columns
        self.states = [fd.Function(self.space, name=f"u_{i}") for i in range(len(loads))]
        self._applied = self._vectors(self._test)
        points = self._at_nodes(grid.points)
        self.fixed = self._at_nodes(1.0 * self.held).ravel() > 0.99
        self.solver = LinearSolver(
            grid,
            self.fixed,
            options=solver_options,
            rigid_modes=rigid_modes(grid, points),
            nodes=points,
        )
        self._factorized: Envelope | None = None
        self._solved: Envelope | None = None
        self._solution: np.ndarray | None = None

    def on(self, mesh: fd.MeshGeometry, degree: int = 1) -> Body:
        """An objective and its constraints get the same one, and so share its solves."""
        known = Simplices.of(mesh).shared(_moved_bodies).setdefault(self, {})
        if degree not in known:
            known[degree] = Body(
                mesh,
                self.materials,
                [case.on(mesh) for case in self.cases],
                self._clamped,
                self.supports.on(mesh),
                [port.on(mesh) for port in self.springs],
                [port.on(mesh) for port in self.masses],
                self._options,
                degree,
            )
            if degree == self.degree == 1:
                known[degree]._solution = self._solution_on(mesh)
        return known[degree]

    def _solution_on(self, mesh: fd.MeshGeometry) -> np.ndarray | None:
        """As a first guess on a fitted mesh, it saves a quarter of multigrid's iterations."""
        if self._solution is None or not self.solver.iterative:
            return None
        rows = self._solution.reshape(self.grid.owned, self.grid.dim * len(self.cases))
        carried = carried_onto(mesh, self.grid, rows)
        return None if carried is None else carried.reshape(-1, len(self.cases))

    def factorize(self, phases: Envelope) -> PETSc.Mat:
        """Make `solver` ready for these phases, and return their stiffness matrix."""
        if phases is not self._factorized:
            fractions = stack_on(phases, self.grid, len(self.materials)).fractions
            self._factorized = self._solved = None
            for field, values in zip(self.mixed, (fractions @ self.materials.table).T):
                field.dat.data_wo[:] = values
            self._matrix = self._stiffness.matrix()
            if self.springs:
                self._matrix.axpy(1.0, self._spring_matrix, PETSc.Mat.Structure.UNKNOWN_NZ)
            self.solver.update(self._matrix)
            self._factorized = phases
        return self._matrix

    def solve(self, phases: Envelope) -> np.ndarray:
        """Return the displacements, and put them into `states`."""
        self.factorize(phases)
        if phases is not self._solved or self._solution is None:
            self._solution = self.solver.solve(
                self.loads(), guess=self._solution, tolerance=STATE_TOLERANCE
            )
            assign_columns(self.states, self._solution)
            self._solved = phases
        return self._solution

    def loads(self) -> np.ndarray:
        """With the weight and the expansion of the phases that it last saw."""
        weights = (0 if weight is None else weight.array().ravel() for weight in self._weights)
        return np.column_stack([load + weight for load, weight in zip(self._applied, weights)])

    def stress(self, material: Sequence[Expr], case: LoadCase, u: Expr) -> Expr:
        """The 3 × 3 stress of a displacement in a load case."""
        elastic = self.materials.full_stress(material, fd.grad(u))
        if not case.temperature:
            return elastic
        return elastic + case.warming * self.materials.thermal_stress(material[3])

    def energies(self) -> tuple[float, float]:
        """Twice the elastic energy of `states`: in the cells with some solid, and in the void."""
        softest = self.materials.moduli[~self.materials.is_solid].max(initial=0)
        empty, energies = self.mixed[1].dat.data_ro <= 1.01 * softest, self._energies.array()
        return tuple(total(self.grid.comm, np.bincount(empty, energies, 2).astype(float)))

    @cached_property
    def forces(self) -> np.ndarray:
        """The loads that do not depend on the material, as load cases × owned vertices × axes."""
        test = fd.TestFunction(self.grid.vector_space)
        rows = self._applied if self.degree == 1 else self._vectors(test)
        return np.reshape(rows, (len(self.cases), self.grid.owned, self.grid.dim))

    @cached_property
    def loaded(self) -> np.ndarray:
        """Flags the vertices that need material: those under a load, a spring or a mass."""
        grid = self.grid
        flags = np.zeros(len(grid.points), dtype=bool)
        for case in self.forces:
            sizes = grid.with_halo(np.abs(case * ~self.held[: grid.owned]).sum(axis=1))
            flags |= sizes > NEGLIGIBLE_LOAD * largest(grid.comm, sizes)
        for port in self.springs + self.masses:
            flags |= port.vertices
        return flags

    def taped_materials(self, phases: Envelope) -> list[Expr]:
        """The columns of the materials' table, mixed by the fractions."""
        return [mixture(column, phases.fractions) for column in zip(*self.materials.constants)]

    def taped_stiffness(self, phases: Envelope) -> tuple[ufl.Form, list[fd.DirichletBC]]:
        grid, space = self.grid, self.space
        form = self._elastic_form(self.taped_materials(phases)) + self._spring_form()
        if anywhere(grid.comm, self.supports.held):  # a DirichletBC holds whole tags only
            stiffness = HOLD * self.materials.table[:, :2].max() / grid.spacing**2
            pull = fd.elem_mult(grid.function(stiffness * self.supports.held), self._trial)
            form += fd.inner(pull, self._test) * fd.dx(scheme="KMV", degree=1)
        return form, [fd.DirichletBC(space, 0, self._clamped)] if self._clamped else []

    def taped_states(self, phases: Envelope) -> list[fd.Function]:
        """The displacements by plain Firedrake, for the tape."""
        (stiffness, clamps), material = self.taped_stiffness(phases), self.taped_materials(phases)
        states = [fd.Function(self.space) for _ in self.cases]
        for case, u in zip(self.cases, states):
            load = case.work(self._test, material)
            fd.solve(stiffness == load, u, bcs=clamps, solver_parameters=TAPED_SOLVER)
        return states

    def mass_form(self, density: Expr) -> ufl.Form:
        product = fd.inner(self._trial, self._test)
        points = (port.mean(Constant(port.amount) * product) for port in self.masses)
        return sum(points, (density + self.materials.least_density) * product * fd.dx)

    @cached_property
    def _trial(self) -> Expr:
        return fd.TrialFunction(self.space)

    @cached_property
    def _test(self) -> Expr:
        return fd.TestFunction(self.space)

    @cached_property
    def _stiffness(self) -> Stiffness | Assembler:
        if self.degree == 1:
            return Stiffness(self.grid, partial(_columns, self.mixed[:2]), elastic=True)
        return Assembler(self._elastic_form(self.mixed))

    @cached_property
    def _spring_matrix(self) -> PETSc.Mat:
        return Assembler(self._spring_form()).matrix()

    @cached_property
    def _weights(self) -> list[Assembler | None]:
        return [
            Assembler(case.inner_work(self.mixed, self._test) * fd.dx) if case.acts_within else None
            for case in self.cases
        ]

    @cached_property
    def _energies(self) -> Assembler:
        density = sum(energy(self.mixed, u, u) for u in self.states)
        return Assembler(density * fd.TestFunction(self.grid.cell_space) * fd.dx)

    def _elastic_form(self, lame: Sequence[Expr]) -> ufl.Form:
        return energy(lame, self._trial, self._test) * fd.dx

    def _spring_form(self) -> ufl.Form | int:
        form: Any = 0
        for port in self.springs:
            pull = fd.elem_mult(Constant(port.amount * np.ones(self.grid.dim)), self._trial)
            form += port.mean(fd.inner(pull, self._test))
        return form

    def _vectors(self, test: Expr) -> list[np.ndarray]:
        return [case.vector(test, self.materials) for case in self.cases]

    def _at_nodes(self, vectors: np.ndarray) -> np.ndarray:
        """A vertex array of vectors at the owned nodes of the space."""
        if self.degree == 1:
            return vectors[: self.grid.owned]
        return np.array(self.grid.interpolated(self.grid.function(vectors), self.space).dat.data_ro)


def assign_columns(fields: Sequence[fd.Function], columns: np.ndarray) -> None:
    for field, values in zip(fields, columns.T):
        field.dat.data_wo[:] = values.reshape(-1, *field.ufl_shape)


def _columns(fields: Sequence[fd.Function]) -> np.ndarray:
    return np.column_stack([field.dat.data_ro for field in fields])


def _moved_bodies(grid: Simplices) -> WeakKeyDictionary[Body, dict[int, Body]]:
    return WeakKeyDictionary()
