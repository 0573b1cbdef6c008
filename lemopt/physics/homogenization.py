"""The effective properties of a periodic composite, in plain Firedrake."""

from collections.abc import Callable, Sequence
from itertools import combinations_with_replacement

import firedrake as fd
import numpy as np
import pyadjoint
from ufl.core.expr import Expr

from lemopt.core.aliases import Field
from lemopt.core.fields import as_numbers
from lemopt.core.forms import Constant
from lemopt.core.simplices import Simplices
from lemopt.derivatives.tape import untaped
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError

ANCHOR = 1e-8  # a spring that rules out translations; it changes the result by about this share
SHEARS = {2: [(0, 1)], 3: [(1, 2), (0, 2), (0, 1)]}  # in Voigt's order


def effective_tensor(phases: Envelope, materials: Sequence[Field]) -> np.ndarray:
    """Solve the periodic cell problems, and give the composite's conductivity or stiffness.

    Call it within a TapedProblem's function to design a composite. On an Envelope, the cells that
    an interface cuts mix the materials; `sharp_value` of such a problem does not.

    Parameters
    ----------
    phases
        On a mesh that is periodic along every axis.
    materials
        For each phase, a conductivity as a number or a symmetric d × d matrix. Or a stiffness C in
        Voigt's notation with engineering shears, which is 3 × 3 in 2D and 6 × 6 in 3D. For thermal
        expansion, border C by a row and a column that hold the stress −Cα for a unit of
        temperature, with 0 in the corner. A void needs a small stiffness.

    Returns
    -------
    ndarray
        The effective matrix, laid out as the materials are. Within a taped function its entries are
        assembled numbers, so use them by arithmetic and not by `numpy.linalg`.

    Raises
    ------
    InputError
        If the mesh is not periodic, or the materials have another shape or are not symmetric.

    Examples
    --------
    >>> mesh = fd.PeriodicUnitSquareMesh(8, 8)
    >>> x, y = fd.SpatialCoordinate(mesh)
    >>> layers = lemopt.Envelope.from_shapes(mesh, [abs(y - 0.5) - 0.25])
    >>> print(lemopt.effective_tensor(layers, [1, 4]).diagonal().round(3))
    [2.5 1.6]
    """
    grid, mesh = stack_of(untaped(phases)).grid, phases.mesh
    material = _mixed(phases, materials, grid)
    size = material.ufl_shape[0]
    space, strain = _kinematics(mesh, grid.dim, size)
    trial, test, dx = fd.TrialFunction(space), fd.TestFunction(space), fd.dx(domain=mesh)
    spring = Constant(ANCHOR / grid.length**2) * material[0, 0] * fd.inner(trial, test)
    form = (fd.inner(material * strain(trial), strain(test)) + spring) * dx
    fields = []
    for number, mean in enumerate(map(Constant, np.eye(size))):
        corrector = fd.Function(space, name=f"corrector_{number}")
        fd.solve(form == -fd.inner(material * mean, strain(test)) * dx, corrector)
        fields.append(mean + strain(corrector))
    box = float(grid.period.lengths.prod())  # any holes in the mesh count as void
    tensor = np.empty((size, size), dtype=object if pyadjoint.annotate_tape() else float)
    for i, j in combinations_with_replacement(range(size), 2):
        energy = fd.assemble(fd.inner(material * fields[i], fields[j]) * dx)
        tensor[i, j] = tensor[j, i] = energy / box
    return tensor


def _mixed(phases: Envelope, materials: Sequence[Field], grid: Simplices) -> Expr:
    if not grid.period.lengths.all():
        raise InputError(
            "An effective tensor needs a mesh that is periodic along every axis, such as "
            "PeriodicUnitSquareMesh."
        )
    material, voigt = phases.mix(materials), grid.dim + len(SHEARS[grid.dim])
    if not material.ufl_shape:
        return material * fd.Identity(grid.dim)
    if material.ufl_shape not in [(size, size) for size in (grid.dim, voigt, voigt + 1)]:
        raise InputError(
            f"In {grid.dim}D a material is a number, or a square matrix of {grid.dim} rows for "
            f"conduction, {voigt} for elasticity or {voigt + 1} with thermal expansion. These have "
            f"the shape {material.ufl_shape}."
        )
    for phase, given in enumerate(materials):
        matrix = as_numbers([given], 1)
        if matrix is not None and not np.allclose(
            matrix[0], matrix[0].T, 0, 1e-9 * abs(matrix).max()
        ):
            raise InputError(f"The material of phase {phase} must be a symmetric matrix.")
    return material


def _kinematics(
    mesh: fd.MeshGeometry, dim: int, size: int
) -> tuple[fd.FunctionSpace, Callable[[Expr], Expr]]:
    """The space of the correctors, and the strain of one as a vector of this size."""
    if size == dim:
        return fd.FunctionSpace(mesh, "CG", 1), fd.grad

    def strain(u: Expr) -> Expr:
        entries = [u[i].dx(i) for i in range(dim)]
        entries += [u[i].dx(j) + u[j].dx(i) for i, j in SHEARS[dim]]
        return fd.as_vector(entries + [0] * (size - len(entries)))

    return fd.VectorFunctionSpace(mesh, "CG", 1), strain
