"""The phases as users see them: a stack, its geometry and its motion."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from lemopt.core.aliases import Field, Shape, Tags
from lemopt.core.fields import level_of, mixture
from lemopt.core.parallel import anywhere, largest
from lemopt.core.sampling import resampled
from lemopt.core.simplices import Simplices
from lemopt.core.tags import cell_numbers
from lemopt.errors import InputError
from lemopt.geometry import fitting, interfaces, starts
from lemopt.geometry.interfaces import Interface
from lemopt.geometry.junctions import Junction, find_junctions
from lemopt.geometry.mixture import Mixture
from lemopt.geometry.regularity import RegularityReport, regularity
from lemopt.geometry.stack import Stack
from lemopt.limits import MAX_PHASES
from lemopt.motion import redistancing, topology, transport


class Envelope:
    """A partition of a mesh: phase k is where φ_k is the lowest of the given functions.

    `functions` are numbers, UFL expressions or Functions. They are stored as CG1, less the first
    one, so φ_0 ≡ 0. An Envelope never changes; its methods return new ones. Under MPI, call
    every method on all ranks.
    """

    _stack: Stack

    def __init__(self, mesh: fd.MeshGeometry, functions: Sequence[Field]) -> None:
        grid = Simplices.of(mesh)
        _require_count(len(functions))
        self._stack = _checked(grid, np.column_stack([grid.nodal(phi) for phi in functions]))

    @staticmethod
    def from_shapes(mesh: fd.MeshGeometry, shapes: Sequence[Shape | None]) -> Envelope:
        """Put phase k where `shapes[k − 1]` is negative; phase 0 fills the rest.

        Later phases cover earlier ones. A list of shapes is their union, and None is nowhere.
        """
        grid = Simplices.of(mesh)
        _require_count(len(shapes) + 1)
        levels = [level_of(grid, shape) for shape in shapes]
        return envelope_of(Stack(grid, starts.from_levels(grid, levels)))

    @staticmethod
    def from_seeds(mesh: fd.MeshGeometry, seeds: ArrayLike) -> Envelope:
        """Make phase k the Voronoi cell of the point `seeds[k]`."""
        grid = Simplices.of(mesh)
        points = np.atleast_1d(np.asarray(seeds, dtype=float))
        _require_count(len(points))
        return envelope_of(_checked(grid, starts.from_seeds(grid, points)))

    @staticmethod
    def from_cell_tags(mesh: fd.MeshGeometry, tags: Sequence[Tags]) -> Envelope:
        """Put phase k in the cells with the tag or tags `tags[k − 1]`; 0 fills the rest."""
        grid = Simplices.of(mesh)
        _require_count(len(tags) + 1)
        phases = np.zeros(len(grid.cells), dtype=int)
        for phase, tag in enumerate(tags, start=1):
            phases[cell_numbers(grid, tag)] = phase
        return envelope_of(Stack(grid, starts.from_cell_phases(grid, phases, len(tags) + 1)))

    @staticmethod
    def from_image(mesh: fd.MeshGeometry, labels: ArrayLike) -> Envelope:
        """Read phase numbers from an array that fills the mesh's bounding box.

        Row 0 is on top; in 3D the first axis runs up z. Negative labels take the nearest phase.
        """
        grid = Simplices.of(mesh)
        return envelope_of(Stack(grid, starts.from_image(grid, np.asarray(labels))))

    def __len__(self) -> int:
        return self._stack.count

    def __repr__(self) -> str:
        return f"<Envelope of {len(self)} phases on {self._stack.grid.cell_count} cells>"

    def _repr_png_(self) -> bytes | None:
        """For notebooks."""
        if self.mesh.comm.size > 1:  # one rank alone cannot draw
            return None
        from lemopt.rendering import png_of  # late, since matplotlib is slow to load

        return png_of(self._stack)

    @property
    def mesh(self) -> fd.MeshGeometry:
        return self._stack.grid.mesh

    @property
    def relaxed(self) -> bool:
        """Whether the fractions are free mixtures, as they are while Multilevel seeks a start."""
        return isinstance(self._stack, Mixture)

    @cached_property
    def functions(self) -> tuple[fd.Function, ...]:
        """The stack φ_0 ≡ 0, φ_1, …, as CG1 Functions."""
        stack = self._stack
        return tuple(stack.grid.function(phi, f"phi_{k}") for k, phi in enumerate(stack.values.T))

    @cached_property
    def fractions(self) -> tuple[fd.Function, ...]:
        """For each phase, a DG0 Function with the exact share of each cell that it holds."""
        grid, shares = self._stack.grid, self._stack.fractions
        return tuple(grid.cell_function(share, f"fraction_{k}") for k, share in enumerate(shares.T))

    def lower_envelope(self) -> Expr:
        """The minimum of the stack, as UFL."""
        lowest, *others = self.functions
        for phi in others:
            lowest = fd.min_value(lowest, phi)
        return lowest

    def mix(self, values: Sequence[Field]) -> Expr:
        """The UFL sum of value × fraction. Values may be numbers, fields or tensors."""
        return mixture(values, self.fractions)

    def volumes(self) -> np.ndarray:
        """The area or volume of each phase."""
        return self._stack.volumes.copy()

    def interface_measure(self, first: int, second: int) -> float:
        """The length or area of the interface between two phases."""
        return float(self._stack.interface_measures[self._numbers((first, second))])

    def interface(self, *phases: int) -> Interface:
        """E_I, the boundary that these phases share: for three in 3D, their triple line."""
        return interfaces.shared_boundary(self._stack, self._numbers(phases))

    def coincidence_set(self, *phases: int) -> Interface:
        """M_I, where the functions of these phases agree, whether or not they are lowest."""
        return interfaces.coincidence_set(self._stack, self._numbers(phases))

    def ghost_interface(self, *phases: int) -> Interface:
        """M_I less E_I: where these functions agree, but another is lower."""
        return interfaces.ghost_part(self._stack, self._numbers(phases))

    def junctions(self) -> list[Junction]:
        """The points where at least three phases meet in 2D, or four in 3D."""
        return find_junctions(self._stack)

    def regularity(self, *phases: int) -> RegularityReport:
        """Test the rank conditions on all interfaces; or, given phases, among those alone."""
        if not phases:
            return regularity(self._stack, tuple(range(len(self))))
        names = self._numbers(phases)
        return regularity(self._stack.with_values(self._stack.values[:, names]), names)

    def fitted_mesh(self) -> fd.MeshGeometry:
        """A new mesh, whose cells are those of `mesh` split along the interfaces.

        Phase k has the cell tag k + 1. Facets keep their tags, and get those of `interface_tag`.
        """
        return fitting.Fitting(self._stack).mesh

    def interface_tag(self, first: int, second: int) -> int:
        """The tag of the facets between two phases in the fitted mesh, for dS and DirichletBC."""
        return fitting.interface_tag(self._stack.grid, *self._numbers((first, second)))

    def transported(
        self, velocity: Field, time: float = 1.0, *, narrow_band: bool = False
    ) -> Envelope:
        """Move the phases with a steady velocity, given as UFL, a Function or a tuple.

        With `narrow_band`, only values near the interfaces are computed.
        """
        grid = self._stack.grid
        displacement = float(time) * grid.nodal(velocity, grid.vector_space)
        return self._with(transport.transport(self._stack, displacement, narrow_band))

    def redistanced(self) -> Envelope:
        """The same phases, with |∇(φ_k − φ_l)| near one on their interfaces."""
        return self._with(redistancing.redistance(self._stack))

    def inserted(self, phase: int, shape: Shape | None) -> Envelope:
        """Let a phase also cover the set where `shape` is negative."""
        (phase,) = self._numbers((phase,), least=1)
        level = level_of(self._stack.grid, shape)
        return self if level is None else self._with(topology.insert(self._stack, phase, level))

    def transferred(self, mesh: fd.MeshGeometry) -> Envelope:
        """The same phases on another mesh of the same domain."""
        grid, stack = Simplices.of(mesh), self._stack
        if grid is stack.grid:
            return self
        if grid.dim != stack.grid.dim:
            raise InputError(f"Phases in {stack.grid.dim}D cannot go onto a {grid.dim}D mesh.")
        values = resampled(stack.grid, stack.values, grid)
        return envelope_of(Stack(grid, grid.with_halo(values)))

    def _with(self, values: np.ndarray) -> Envelope:
        return envelope_of(self._stack.with_values(values))

    def _numbers(self, phases: tuple[int, ...], least: int = 2) -> tuple[int, ...]:
        known = all(isinstance(k, int | np.integer) and 0 <= k < len(self) for k in phases)
        if not known or len(set(phases)) != len(phases) or len(phases) < least:
            raise InputError(
                f"Expected {least} or more different phase numbers from 0 to {len(self) - 1}, "
                f"but got {phases}."
            )
        return phases


def envelope_of(stack: Stack) -> Envelope:
    phases = object.__new__(Envelope)
    phases._stack = stack
    return phases


def stack_of(phases: Envelope) -> Stack:
    """The arrays behind an Envelope. They are for lemopt's own layers and may change."""
    if not isinstance(phases, Envelope):
        raise InputError(f"Expected an Envelope, but got {type(phases).__name__}.")
    return phases._stack


def stack_on(phases: Envelope, grid: Simplices, count: int) -> Stack:
    """The stack of phases that must be on a problem's mesh, and as many as its materials."""
    stack = stack_of(phases)
    if stack.grid is not grid:
        raise InputError(
            "The phases are on another mesh than the problem, or the mesh has moved since. "
            "Use phases.transferred(mesh)."
        )
    if stack.count != count:
        raise InputError(
            f"The problem has materials for {count} phases, not {stack.count}. Give one for each."
        )
    return stack


def _require_count(count: int) -> None:
    if not 2 <= count <= MAX_PHASES:
        raise InputError(f"An Envelope takes 2 to {MAX_PHASES} phases, but got {count}.")


def _checked(grid: Simplices, values: np.ndarray) -> Stack:
    for k, phi in enumerate(values.T):
        if anywhere(grid.comm, ~np.isfinite(phi)):
            raise InputError(
                f"The function of phase {k} is NaN or infinite at some vertices. "
                "Look for a root of a negative number or a division by zero."
            )
    stack = Stack(grid, values)
    # Only functions with the same sum can be identical, which spares most comparisons.
    sums = [grid.dot(phi, grid.vertex_volumes) / grid.volume for phi in stack.values.T]
    for first, second in combinations(range(stack.count), 2):
        tolerance = stack.tolerances[[first, second]].max()
        if abs(sums[first] - sums[second]) > 1e3 * tolerance:
            continue
        if (
            largest(grid.comm, np.abs(stack.values[:, first] - stack.values[:, second]))
            <= tolerance
        ):
            raise InputError(
                f"The functions of phases {first} and {second} are identical, so the phases "
                "overlap. Drop one, or add a constant to one."
            )
    return stack
