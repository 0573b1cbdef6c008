"""The phases as users see them: a stack, its geometry and its motion."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from lemopt.core.aliases import Field, Shape, Tags
from lemopt.core.fields import OnDemand, as_numbers, level_of, mixture
from lemopt.core.forms import function_of
from lemopt.core.simplices import Simplices
from lemopt.core.tags import cell_numbers
from lemopt.errors import InputError
from lemopt.geometry import fitting, interfaces, starts
from lemopt.geometry.interfaces import Interface
from lemopt.geometry.junctions import Junction, find_junctions
from lemopt.geometry.mixture import Mixture
from lemopt.geometry.regularity import RegularityReport, regularity
from lemopt.geometry.stack import Stack
from lemopt.geometry.wrapping import wrapping_phases
from lemopt.limits import MAX_COLUMNS, MAX_PHASES
from lemopt.motion import redistancing, renewal, topology, transport


class Envelope:
    """A partition of a mesh into phases: phase k is where the function φ_k is the lowest.

    An Envelope never changes; its methods return new ones. `len(phases)` is the number of phases.
    Under MPI, call every method on all ranks. The mesh may be periodic. Among many phases, each
    function is kept only within a few cells of its phase, so that their number costs little.

    Parameters
    ----------
    mesh
        A mesh of triangles or tetrahedra.
    functions
        One number, UFL expression or Function for each of 2 to 32,000 phases. They are interpolated
        into CG1, and the first is subtracted from all, so that φ_0 ≡ 0.

    Raises
    ------
    InputError
        If a function is not finite, if two are identical, or if the mesh is of another kind.

    Examples
    --------
    >>> mesh = fd.UnitSquareMesh(8, 8)
    >>> x, y = fd.SpatialCoordinate(mesh)
    >>> phases = lemopt.Envelope(mesh, [0, y - x, 1 - x - y])
    >>> print(phases.volumes().round(3))
    [0.25  0.375 0.375]
    """

    _stack: Stack

    def __init__(self, mesh: fd.MeshGeometry, functions: Sequence[Field]) -> None:
        grid = Simplices.of(mesh)
        _require_count(len(functions))
        self._stack = starts.from_functions(grid, functions)

    @staticmethod
    def from_shapes(mesh: fd.MeshGeometry, shapes: Sequence[Shape | None]) -> Envelope:
        """Put each phase where its shape is negative, and phase 0 everywhere else.

        Parameters
        ----------
        mesh
            The mesh.
        shapes
            The shapes of the phases 1, 2, …; later ones cover earlier ones. A shape is a UFL
            expression or a Function, or a list of them for their union. None leaves a phase empty,
            so that Multilevel finds a start for it.

        Returns
        -------
        Envelope
            It has one phase more than there are shapes.

        Raises
        ------
        InputError
            If a shape is NaN or infinite at a vertex.

        Examples
        --------
        >>> mesh = fd.UnitSquareMesh(8, 8)
        >>> x, y = fd.SpatialCoordinate(mesh)
        >>> print(lemopt.Envelope.from_shapes(mesh, [y - 0.3, None]).volumes().round(3))
        [0.7 0.3 0. ]
        """
        grid = Simplices.of(mesh)
        _require_count(len(shapes) + 1)
        levels = OnDemand(len(shapes), lambda k: level_of(grid, shapes[k]))
        return envelope_of(starts.from_levels(grid, levels))

    @staticmethod
    def from_seeds(mesh: fd.MeshGeometry, seeds: ArrayLike) -> Envelope:
        """Divide the mesh into the Voronoi cells of some points.

        Parameters
        ----------
        mesh
            The mesh.
        seeds
            One point for each phase, from phase 0 on.

        Returns
        -------
        Envelope
            Phase k is where `seeds[k]` is the nearest point.

        Raises
        ------
        InputError
            If two seeds are the same, if they do not have the mesh's dimension, or if a cell
            touches its own periodic image.
        """
        grid = Simplices.of(mesh)
        points = np.atleast_1d(np.asarray(seeds, dtype=float))
        _require_count(len(points))
        stack = starts.from_seeds(grid, points)
        if wrapping := wrapping_phases(stack):
            raise InputError(
                f"The cell of seed {wrapping[0]} touches its own periodic image, and that face "
                "cannot be counted. Use a larger periodic cell, with the seeds repeated in it. For "
                "layers, use from_shapes."
            )
        return envelope_of(stack)

    @staticmethod
    def from_cell_tags(mesh: fd.MeshGeometry, tags: Sequence[Tags]) -> Envelope:
        """Take the phases from the mesh's cell tags, such as Gmsh's physical groups.

        Parameters
        ----------
        mesh
            A mesh with cell tags.
        tags
            For each of the phases 1, 2, …, a tag's number or name, or a list of them.

        Returns
        -------
        Envelope
            Phase 0 has the cells that are not listed.

        Raises
        ------
        InputError
            If the mesh lacks one of the tags.
        """
        grid = Simplices.of(mesh)
        _require_count(len(tags) + 1)
        phases = np.zeros(len(grid.cells), dtype=int)
        for phase, tag in enumerate(tags, start=1):
            phases[cell_numbers(grid, tag)] = phase
        return envelope_of(starts.from_cell_phases(grid, phases, len(tags) + 1))

    @staticmethod
    def from_image(mesh: fd.MeshGeometry, labels: ArrayLike) -> Envelope:
        """Take the phases from an array of phase numbers that fills the mesh's bounding box.

        Parameters
        ----------
        mesh
            The mesh.
        labels
            Whole numbers, laid out as by `label_image`: row 0 is on top, and in 3D the first axis
            runs up z. A pixel with a negative number takes the nearest phase.

        Returns
        -------
        Envelope
            It has the phases from 0 to the largest label.

        Raises
        ------
        InputError
            If the array has another dimension than the mesh, or fewer than two phase numbers.
        """
        grid = Simplices.of(mesh)
        return envelope_of(starts.from_image(grid, np.asarray(labels)))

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
        """The mesh on which the phases lie."""
        return self._stack.grid.mesh

    @property
    def relaxed(self) -> bool:
        """Whether the phases mix freely in every cell, as while Multilevel seeks a start."""
        return isinstance(self._stack, Mixture)

    @cached_property
    def functions(self) -> Sequence[fd.Function]:
        """The functions φ_0 ≡ 0, φ_1, …, as CG1 Functions."""
        stack = self._stack
        return _for_each(len(self), lambda k: stack.grid.function(stack.function(k), f"phi_{k}"))

    @cached_property
    def fractions(self) -> Sequence[fd.Function]:
        """For each phase, a DG0 Function with the exact share of each cell that it holds."""
        stack, make = self._stack, self._stack.grid.cell_function
        return _for_each(len(self), lambda k: make(stack.fraction(k), f"fraction_{k}"))

    def lower_envelope(self) -> Expr:
        """Return the pointwise minimum of the functions φ_k, as UFL."""
        stack = self._stack
        if stack.count <= MAX_COLUMNS:
            return reduce(fd.min_value, self.functions)
        columns = stack.margins - stack.margin(0)[:, None]
        return reduce(fd.min_value, map(stack.grid.function, columns.T))

    def mix(self, values: Sequence[Field]) -> Expr:
        """Make a coefficient that takes one value in each phase.

        Parameters
        ----------
        values
            For each phase a number, a UFL expression, a Function, a vector or a matrix. Beside
            matrices, a scalar stands for that multiple of the identity.

        Returns
        -------
        Expr
            Σ value × fraction. A cell that an interface cuts gets the mean by volume.

        Raises
        ------
        InputError
            If there is not one value for each phase, or if their shapes differ.
        """
        stack = self._stack
        if stack.is_shared and (numbers := as_numbers(values, len(self))) is not None:
            return function_of(stack.grid, stack.mixed(numbers), on_cells=True)
        return mixture(values, self.fractions)

    def volumes(self) -> np.ndarray:
        """Return the area or volume of each phase, as an array."""
        return self._stack.volumes.copy()

    def interface_measure(self, first: int, second: int) -> float:
        """Measure the interface between two phases.

        Parameters
        ----------
        first
            The number of one phase.
        second
            The number of another.

        Returns
        -------
        float
            Its length in 2D or its area in 3D, and 0 if the phases do not touch.

        Raises
        ------
        InputError
            If the numbers are not those of two different phases.
        """
        return float(self._stack.interface_measures[self._numbers((first, second))])

    def interface(self, *phases: int) -> Interface:
        """Find the boundary that some phases share, which is the paper's E_I.

        Parameters
        ----------
        *phases
            The numbers of two or more phases. Three in 3D give their triple line.

        Returns
        -------
        Interface
            Triangles, segments or points, whole on every rank. Its `points` have the shape
            (simplices, corners, axes), and `measure` is their area, length or count. For two
            phases, its `normals` point from the first into the second.

        Raises
        ------
        InputError
            If the numbers are not those of two or more different phases.
        """
        return interfaces.shared_boundary(self._stack, self._numbers(phases))

    def coincidence_set(self, *phases: int) -> Interface:
        """Find where the functions of some phases are equal, lowest or not: the paper's M_I.

        Parameters
        ----------
        *phases
            The numbers of two or more phases.

        Returns
        -------
        Interface
            As for `interface`.
        """
        return interfaces.coincidence_set(self._stack, self._numbers(phases))

    def ghost_interface(self, *phases: int) -> Interface:
        """Find where the functions of some phases are equal but another is lower: M_I less E_I.

        Parameters
        ----------
        *phases
            The numbers of two or more phases.

        Returns
        -------
        Interface
            As for `interface`.
        """
        return interfaces.ghost_part(self._stack, self._numbers(phases))

    def junctions(self) -> list[Junction]:
        """Find the points where at least three phases meet in 2D, or four in 3D.

        Returns
        -------
        list of Junction
            Each has its `point` and its `phases`. In 2D, `angles[i]` is the angle that `phases[i]`
            fills, in radians.
        """
        return find_junctions(self._stack)

    def regularity(self, *phases: int) -> RegularityReport:
        """Test the paper's rank conditions, under which the interfaces are smooth and thin.

        Kinks and features as small as a cell fail the test too.

        Parameters
        ----------
        *phases
            The numbers of two or more phases, to test as if there were no others. By default all
            are tested.

        Returns
        -------
        RegularityReport
            It is true if the conditions hold. Printed, it lists its `defects`, each of which has a
            `kind`, `phases` and `points`.
        """
        if not phases:
            return regularity(self._stack.unshared, tuple(range(len(self))))
        names = self._numbers(phases)
        return regularity(self._stack.of_phases(names), names)

    def fitted_mesh(self) -> fd.MeshGeometry:
        """Split the cells along the interfaces, so that each lies in one phase.

        Returns
        -------
        MeshGeometry
            A new, conforming mesh. Phase k has the cell tag k + 1. Tagged facets keep their tags,
            and the interfaces get those of `interface_tag`.
        """
        return fitting.Fitting(self._stack).mesh

    def interface_tag(self, first: int, second: int) -> int:
        """Give the tag that an interface has in the fitted mesh, for `dS` and `DirichletBC`.

        Parameters
        ----------
        first
            The number of one phase.
        second
            The number of another. Their order does not matter.

        Returns
        -------
        int
            The tag. If the phases do not touch, it is valid and has no facets.
        """
        return fitting.interface_tag(self._stack, *self._numbers((first, second)))

    def transported(
        self, velocity: Field, time: float = 1.0, *, narrow_band: bool = False
    ) -> Envelope:
        """Move the phases with a steady velocity θ, by solving ∂φ/∂t + θ·∇φ = 0.

        Parameters
        ----------
        velocity
            A vector, as UFL, a Function or a tuple. It is interpolated into CG1.
        time
            How long they move. A negative time moves them backwards.
        narrow_band
            Whether to update the functions only near the interfaces.

        Returns
        -------
        Envelope
            The moved phases, on the same mesh.

        Raises
        ------
        InputError
            If velocity × time is NaN, or crosses far too many cells.
        """
        grid = self._stack.grid
        displacement = float(time) * grid.nodal(velocity, grid.vector_space)
        return envelope_of(transport.transport(self._stack, displacement, narrow_band))

    def redistanced(self) -> Envelope:
        """Return the same phases, with |∇(φ_k − φ_l)| near one on their interfaces."""
        return envelope_of(redistancing.redistanced(self._stack))

    def inserted(self, phase: int, shape: Shape | None) -> Envelope:
        """Add a shape to a phase.

        Parameters
        ----------
        phase
            The number of the phase.
        shape
            The phase also covers the set where this is negative. A list is a union.

        Returns
        -------
        Envelope
            The new phases. The others have lost that set.
        """
        (phase,) = self._numbers((phase,), least=1)
        level = level_of(self._stack.grid, shape)
        if level is None:
            return self
        return envelope_of(self._stack.with_values(topology.insert(self._stack, phase, level)))

    def transferred(self, mesh: fd.MeshGeometry) -> Envelope:
        """Interpolate the phases onto another mesh of the same domain.

        Parameters
        ----------
        mesh
            The other mesh. It may be finer or coarser, and need not be nested.

        Returns
        -------
        Envelope
            The phases on that mesh.

        Raises
        ------
        InputError
            If the mesh has another dimension.
        """
        grid, stack = Simplices.of(mesh), self._stack
        if grid is stack.grid:
            return self
        if grid.dim != stack.grid.dim:
            raise InputError(f"Phases in {stack.grid.dim}D cannot go onto a {grid.dim}D mesh.")
        return envelope_of(renewal.transferred(stack, grid))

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
        raise InputError(f"An Envelope takes 2 to {MAX_PHASES:,} phases, but got {count}.")


def _for_each(count: int, make: Callable[[int], fd.Function]) -> Sequence[fd.Function]:
    """Thousands of Functions would not fit into the memory at once."""
    return tuple(map(make, range(count))) if count <= MAX_COLUMNS else OnDemand(count, make)
