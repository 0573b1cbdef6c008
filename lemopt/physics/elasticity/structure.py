"""An elastic part with its loads, from which objectives and constraints are taken."""

from collections.abc import Mapping, Sequence
from typing import Any

import firedrake as fd
from numpy.typing import ArrayLike

from lemopt.core.aliases import PetscOptions, Tags
from lemopt.errors import InputError
from lemopt.physics.boundary_parts import Parts
from lemopt.physics.elasticity.body import Body
from lemopt.physics.elasticity.compliance import Work
from lemopt.physics.elasticity.loads import Loads
from lemopt.physics.elasticity.materials import Materials
from lemopt.physics.elasticity.motion import Displacement
from lemopt.physics.elasticity.stress import MARGIN_IN_CELLS, PeakStress
from lemopt.physics.elasticity.vibration import LowestFrequency
from lemopt.problems.base import Problem, WeightedSum
from lemopt.problems.measures import Volume


class Structure:
    """A linear elastic part of several materials, with its supports and loads.

    Each method returns a Problem, to minimize or to bound with a Constraint. They share their
    solves. A *place* below is a dict's `point`, with a `radius` of two cells unless one is given;
    or its `boundary` tags, perhaps limited to where the shape `where` is negative.

    Parameters
    ----------
    mesh
        The design domain.
    young
        Young's modulus of each phase. For a void, use 1e-4 of the solid's.
    poisson
        One Poisson's ratio, or one for each phase.
    loads
        The load cases, which messages count from 0. Each is a dict, or a list of dicts that act
        together. A dict maps boundary tags to tractions, or has a place and the total `force`
        there, or has only the vector `gravity`, or only a uniform change of `temperature`.
    clamped
        The boundary tags on which the part is fixed.
    supports
        Dicts with the keys `boundary`, `where` and `axes`. Each holds those axes, or all, on the
        part of its boundary where the shape `where` is not positive.
    springs
        Dicts with a place and its total `stiffness` to the ground: one number, or one for each
        axis.
    masses
        Dicts with a place and its `mass`. They count in the frequencies alone.
    density
        The density of each phase. By default the softest phase has 0, and the others 1.
    expansion
        The strain of each phase for a unit of temperature. By default it is 0.
    plane_stress
        In 2D, whether the part is a thin plate. Otherwise it is in plane strain.
    solver_options
        PETSc's options for the linear solves.

    Raises
    ------
    InputError
        If a material or a load is invalid, or if the supports let the part slide or rotate.

    Examples
    --------
    >>> mesh = fd.RectangleMesh(16, 8, 2, 1)
    >>> tip_load = {"point": (2, 0.5), "force": (0, -1)}
    >>> part = lemopt.Structure(mesh, [1, 1e-4], 0.3, loads=[tip_load], clamped=1)
    >>> limits = [lemopt.Constraint(part.stress(0), at_most=40)]
    >>> solid = lemopt.Envelope.from_shapes(mesh, [None])
    >>> optimizer = lemopt.Multilevel(part.mass(), solid, constraints=limits)
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        young: Sequence[float],
        poisson: ArrayLike,
        loads: Sequence[Loads] = (),
        clamped: Tags | None = None,
        *,
        supports: Parts = (),
        springs: Sequence[Mapping[str, Any]] = (),
        masses: Sequence[Mapping[str, Any]] = (),
        density: Sequence[float | None] | None = None,
        expansion: Sequence[float] | None = None,
        plane_stress: bool = False,
        solver_options: PetscOptions | None = None,
    ) -> None:
        flat = plane_stress and mesh.geometric_dimension == 2
        materials = Materials(young, poisson, density, flat, expansion)
        self._body = Body(
            mesh, materials, loads, clamped, supports, springs, masses, solver_options
        )

    def compliance(self) -> Problem:
        """Return the work of the loads, summed over the load cases, as a Problem."""
        return Work(self._loaded_body("compliance"))

    def mass(self) -> Problem:
        """Return Σ density × volume, without the point masses, as a Problem."""
        densities = self._body.materials.densities
        if not densities.any():
            raise InputError("Every density is 0, so the part has no mass. Give a positive one.")
        return WeightedSum([(float(d), Volume(k)) for k, d in enumerate(densities) if d])

    def stress(self, phase: int, *, margin: float | None = None) -> Problem:
        """Give the von Mises stress in one phase, in the worst load case.

        Parameters
        ----------
        phase
            The number of the phase.
        margin
            A length, three cells by default. The exact stress is infinite at a clamp's edge, a pin,
            a point load and the end of a traction. Within this distance of them, the stress counts
            in proportion to the distance.

        Returns
        -------
        Problem
            Its `sharp_value` is the peak, which Multilevel bounds. Its `value` is a p-norm.

        Raises
        ------
        InputError
            If there is no load case or no such phase, or if the margin is negative.
        """
        body = self._loaded_body("stress")
        if phase not in range(len(body.materials)):
            raise InputError(
                f"stress({phase!r}): the phases are numbered 0 to {len(body.materials) - 1}."
            )
        if margin is not None and not margin >= 0:
            raise InputError(f"The margin cannot be negative, but is {margin}.")
        default = MARGIN_IN_CELLS * body.grid.spacing
        return PeakStress(body, phase, default if margin is None else margin)

    def frequency(self) -> Problem:
        """Give the lowest natural frequency, in cycles per unit of time. Minimize its negative.

        Returns
        -------
        Problem
            Its `sharp_value` is that frequency. Its `value` is a soft minimum of the lowest four.

        Raises
        ------
        InputError
            If every density is 0 and there is no point mass.
        """
        if not (self._body.materials.densities.any() or self._body.masses):
            raise InputError("A frequency needs a positive density or a point mass.")
        return LowestFrequency(self._body)

    def displacement(self, port: Mapping[str, Any]) -> Problem:
        """Give how far a place moves along a direction, summed over the load cases.

        Parameters
        ----------
        port
            A dict with a place and the vector `direction`.

        Returns
        -------
        Problem
            For a mechanism that moves the port as far as it can, minimize its negative.

        Raises
        ------
        InputError
            If there is no load case, or if the place is off the mesh.
        """
        return Displacement(self._loaded_body("displacement"), port)

    def _loaded_body(self, what: str) -> Body:
        if not self._body.cases:
            raise InputError(f"A {what} needs at least one load case.")
        return self._body


def body_of(structure: Structure) -> Body:
    return structure._body
