"""Forms that are built once and assembled many times."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc
from pyadjoint import stop_annotating
from ufl.algorithms import extract_type
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from lemopt.core.internals import reusable_assembly
from lemopt.core.sampling import resampled
from lemopt.core.simplices import Simplices

TAPED_SOLVER = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MOST_CONSTANTS = 30  # for one formula; each is an argument of its kernel


class Constant(fd.Constant):
    """UFL sorts terms by their repr. With the value in it, each value could give a new kernel."""

    def __repr__(self) -> str:
        return f"Constant(count={self.count():012d})"


class Assembler:
    """Assembles one form into the same storage each time."""

    def __init__(self, form: ufl.Form) -> None:
        self._assemble = reusable_assembly(form)

    def array(self) -> np.ndarray:
        """The owned rows of a linear form."""
        with stop_annotating():
            return np.array(self._assemble().dat.data_ro)

    def matrix(self) -> PETSc.Mat:
        with stop_annotating():
            return self._assemble().petscmat


def volume_measure(mesh: fd.MeshGeometry, degree: int | None) -> ufl.Measure:
    return fd.dx(domain=mesh, degree=degree)


def is_uniform(field: Expr) -> bool:
    """Tell whether a UFL expression is the same everywhere."""
    return not extract_type(field, (ufl.classes.GeometricQuantity, ufl.Coefficient))


def uniform_value(field: Expr) -> np.ndarray:
    values = [float(field[index] if index else field) for index in np.ndindex(field.ufl_shape)]
    return np.reshape(values, field.ufl_shape)


def with_constants(field: Expr) -> Expr:
    """Make the numbers in a formula Constants, so that other values reuse the compiled kernels."""
    nodes = list(unique_pre_traversal(field))
    # A whole exponent suits a negative base, and a Bessel function's order must be a number.
    kept = {node.ufl_operands[1] for node in nodes if isinstance(node, ufl.classes.Power)}
    kept |= {node.ufl_operands[0] for node in nodes if isinstance(node, ufl.classes.BesselFunction)}
    numbers = [n for n in nodes if isinstance(n, ufl.classes.RealValue) and n not in kept]
    if not 0 < len(numbers) <= MOST_CONSTANTS:
        return field
    return ufl.replace(field, {number: Constant(float(number)) for number in numbers})


def cell_means(grid: Simplices, field: Expr, degree: int = 4) -> np.ndarray:
    """Average a UFL expression over each cell."""
    shape = field.ufl_shape
    if is_uniform(field):
        return np.broadcast_to(uniform_value(field), (len(grid.cells), *shape))
    test = fd.TestFunction(_space(grid.mesh, "DG", 0, shape))
    form = fd.inner(field, test) * volume_measure(grid.mesh, degree)
    return (Assembler(form).array().T / grid.volumes).T


def transplanted(field: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Rebuild a UFL expression on another mesh of the same domain.

    Functions keep their element on a finer mesh, and become CG1 on a coarser one.
    """
    quantities = extract_type(field, ufl.classes.GeometricQuantity)
    replacements = {quantity: type(quantity)(mesh) for quantity in quantities}
    for function in sorted(extract_type(field, ufl.Coefficient), key=lambda f: f.count()):
        source, target = Simplices.of(function.function_space().mesh()), Simplices.of(mesh)
        element = function.ufl_element()
        linear = element == cg1(source.mesh, function.ufl_shape).ufl_element()
        if target.cell_count >= source.cell_count and not linear and element.family() != "Real":
            with stop_annotating():
                replacements[function] = fd.Function(fd.FunctionSpace(mesh, element))
                replacements[function].interpolate(function, allow_missing_dofs=True)
            continue
        values = source.nodal(function, cg1(source.mesh, function.ufl_shape))
        replacements[function] = fd.Function(cg1(mesh, function.ufl_shape))
        replacements[function].dat.data_wo[:] = resampled(source, values, target)
    return ufl.replace(field, replacements)


def fixed_in_space(field: Expr, mesh: fd.MeshGeometry) -> Expr:
    """Make the Functions in an expression stay put, to first order, when the mesh moves."""
    functions = extract_type(field, ufl.Coefficient)
    if not functions:
        return field
    with stop_annotating():
        original = mesh.coordinates.copy(deepcopy=True)
    shift = fd.SpatialCoordinate(mesh) - original
    return ufl.replace(field, {f: f + fd.dot(fd.grad(f), shift) for f in functions})


def function_of(grid: Simplices, values: np.ndarray, on_cells: bool = False) -> fd.Function:
    """A vertex array of any shape as a CG1 Function, or a cell array as a DG0 one."""
    family, degree = ("DG", 0) if on_cells else ("CG", 1)
    function = fd.Function(_space(grid.mesh, family, degree, values.shape[1:]))
    owned = function.dat.data_wo
    owned[:] = values[: len(values) if on_cells else grid.owned].reshape(owned.shape)
    return function


def numbered(name: str, fields: Sequence[fd.Function]) -> dict[str, fd.Function]:
    """Name some fields. Several are counted from 1, as currents and load cases are."""
    if len(fields) == 1:
        return {name: fields[0]}
    return {f"{name}_{number}": field for number, field in enumerate(fields, start=1)}


def cg1(mesh: fd.MeshGeometry, shape: tuple[int, ...]) -> fd.FunctionSpace:
    return _space(mesh, "CG", 1, shape)


def dg0(mesh: fd.MeshGeometry, shape: tuple[int, ...]) -> fd.FunctionSpace:
    return _space(mesh, "DG", 0, shape)


def _space(
    mesh: fd.MeshGeometry, family: str, degree: int, shape: tuple[int, ...]
) -> fd.FunctionSpace:
    if shape:
        return fd.TensorFunctionSpace(mesh, family, degree, shape=shape)
    return fd.FunctionSpace(mesh, family, degree)
