"""The matrices of taped equations and their factors, which each mesh keeps for later solves.

Equal forms share them: the steps of a time loop, a state and its adjoint, and an objective and its
constraints. A matrix is assembled again only when a value in its form has changed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type, preprocess_form
from ufl.domain import extract_domains

from lemopt.core.internals import attach, attached, matrix_assembler, parent_of
from lemopt.core.parallel import anywhere
from lemopt.derivatives.values import set_values, values_of
from lemopt.linear.factors import Factors
from lemopt.linear.krylov import PRECONDITIONERS, Krylov
from lemopt.linear.multigrid import definite_smoother
from lemopt.linear.residuals import FACTORIZATIONS

# Beside the last matrix, a mesh keeps earlier ones up to these totals:
KEPT_MATRICES, KEPT_ENTRIES = 8, 3_000_000
FACTOR_OPTIONS = ("pc_factor_", "mat_mumps_")
KRYLOV_OPTIONS = ("ksp_", "pc_", "mg_", "sub_")


@dataclass
class _Stored:
    """A matrix, the system that last assembled it, and the values that its form had then."""

    matrix: Any
    factors: Factors
    entries: int
    system: System
    assembler: Any
    inputs: np.ndarray | None = None


class System:
    """A bilinear form with Dirichlet conditions. `free` flags the rows that have none."""

    @staticmethod
    def of(
        form: Any,
        bcs: Sequence,
        free: np.ndarray,
        compiler_parameters: dict | None,
        options: dict | None,
        near_nullspace: Any = None,
    ) -> System | None:
        """None unless there are options, and Firedrake would assemble a plain square matrix."""
        if options is None or not isinstance(form, ufl.Form) or form.base_form_operators():
            return None
        form = preprocess_form(form, complex_mode=False)
        if not _is_plain(form) or not isinstance(near_nullspace, fd.VectorSpaceBasis | None):
            return None
        return System(form, bcs, free, compiler_parameters, options, near_nullspace)

    def __init__(
        self,
        form: ufl.Form,
        bcs: Sequence,
        free: np.ndarray,
        compiler_parameters: dict | None,
        options: dict,
        near_nullspace: fd.VectorSpaceBasis | None = None,
    ) -> None:
        self._form, self._bcs, self._options = form, bcs, options
        self._near_nullspace = near_nullspace
        self._compiler_parameters = compiler_parameters
        self._space = form.arguments()[0].function_space()
        (self._mesh,) = extract_domains(form)
        # In the order in which the form's signature numbers them.
        constants = sorted(extract_type(form, fd.Constant), key=lambda constant: constant.count())
        self._holders = [*form.coefficients(), *constants, self._mesh.coordinates]
        compiler = fd.parameters["form_compiler"] | (compiler_parameters or {})
        rows = self._mesh.comm.allgather(hash(free.tobytes()))
        solver = repr(options), near_nullspace is None
        self._key = self._mesh.ufl_id(), form.signature(), repr(compiler), *solver, *rows

    def factors(self) -> Factors:
        """Those for the present values of the form's Functions and Constants."""
        stored = self._stored()
        inputs = np.concatenate([values_of(holder) for holder in self._holders])
        same = stored.inputs is not None and np.array_equal(inputs, stored.inputs)
        if anywhere(self._mesh.comm, not same):
            stored.inputs = None  # in case this is interrupted
            if stored.system is not self:
                stored.system, stored.assembler = self, self._assembler()
            stored.assembler.assemble(tensor=stored.matrix)
            if self._near_nullspace is not None:
                stored.factors.matrix.setNearNullSpace(self._near_nullspace.nullspace())
            stored.factors.update()
            stored.inputs = inputs
        return stored.factors

    def _stored(self) -> _Stored:
        kept = _kept_by(self._mesh)
        stored = kept.pop(self._key) if self._key in kept else self._allocated()
        kept[self._key] = stored
        *earlier, _ = kept
        while len(earlier) > KEPT_MATRICES or sum(kept[k].entries for k in earlier) > KEPT_ENTRIES:
            kept.pop(earlier.pop(0)).factors.release()
        return stored

    def _allocated(self) -> _Stored:
        assembler = self._assembler()
        matrix, dim = assembler.allocate(), self._mesh.topological_dimension
        if self._options.get("pc_type") in PRECONDITIONERS:
            factors: Factors = Krylov(matrix.petscmat, self._options, dim)
        else:
            # A mixed space may have a block whose transpose is missing from the pattern.
            placeable = len(self._space) == 1 and dim > 1 and not self._mesh.extruded
            points = _row_points(self._space, self._mesh) if placeable else None
            factors = Factors(matrix.petscmat, self._options, dim, points)
        return _Stored(matrix, factors, matrix.petscmat.getInfo()["nz_allocated"], self, assembler)

    def _assembler(self) -> Any:
        return matrix_assembler(self._form, self._bcs, self._compiler_parameters)


def release_systems(mesh: fd.MeshGeometry) -> None:
    """Free the factors of a mesh that is no longer in use, and those of its submeshes."""
    kept = _kept_by(mesh)
    while kept:
        kept.popitem()[1].factors.release()


def free_rows(space: fd.FunctionSpace, bcs: Sequence) -> np.ndarray:
    """Flag this rank's rows that have no Dirichlet condition."""
    flags = fd.Function(space)
    set_values(flags, values_of(flags) + 1)
    for condition in bcs:
        condition.zero(flags)
    return values_of(flags) > 0


def _kept_by(mesh: fd.MeshGeometry) -> dict[tuple, _Stored]:
    """In the order of their last use. A submesh shares its parent's."""
    if (parent := parent_of(mesh)) is not None:
        return _kept_by(parent)
    if attached(mesh, "systems") is None:
        attach(mesh, "systems", {})
    return attached(mesh, "systems")


def direct_options(parameters: dict) -> dict | None:
    """The user's options for a factorization, completed as by Firedrake. None for other solvers."""
    given = {key: value for key, value in parameters.items() if not key.startswith("snes_")}
    for key, value in given.items():
        allowed = {"ksp_type": ("preonly",), "pc_type": FACTORIZATIONS, "mat_type": ("aij",)}
        if value not in allowed.get(key, ()) and not key.startswith(FACTOR_OPTIONS):
            return None
    given.pop("mat_type", None)
    if not given:
        return {}
    defaults = dict(fd.LinearVariationalSolver.DEFAULT_KSP_PARAMETERS)
    if "pc_type" in given:
        del defaults["ksp_type"]
        defaults.pop("pc_factor_mat_solver_type", None)
    return defaults | given


def krylov_options(parameters: dict) -> dict | None:
    """The same for a Krylov method whose preconditioner needs nothing but the matrix."""
    given = {key: value for key, value in parameters.items() if not key.startswith("snes_")}
    iterates = given.get("ksp_type") not in ("preonly", "none")
    algebraic = given.get("pc_type") in PRECONDITIONERS and "python" not in given.values()
    assembled = given.pop("mat_type", "aij") == "aij"
    if not (
        iterates and algebraic and assembled and all(k.startswith(KRYLOV_OPTIONS) for k in given)
    ):
        return None
    defaults = {"ksp_rtol": fd.LinearVariationalSolver.DEFAULT_KSP_PARAMETERS["ksp_rtol"]}
    if (given.get("ksp_type"), given["pc_type"]) == ("cg", "gamg"):
        defaults |= definite_smoother(given)
    return defaults | given


def _is_plain(form: ufl.Form) -> bool:
    """Tell whether the form is square, on one mesh, and has a matrix row for each unknown."""
    spaces = [argument.function_space() for argument in form.arguments()]
    cells = [mesh.ufl_cell().cellname for mesh in extract_domains(form)]
    return (
        len(spaces) == 2
        and spaces[0] == spaces[1]
        and cells in (["triangle"], ["tetrahedron"])
        and not any(
            part.boundary_set or part.ufl_element().family() == "Real" for part in spaces[0]
        )
    )


def _row_points(space: fd.FunctionSpace, mesh: fd.MeshGeometry) -> np.ndarray:
    """Where each owned row lies: at its vertex, or else amid the cells that share it."""
    points, owned = mesh.coordinates.dat.data_ro_with_halos, len(fd.Function(space).dat.data_ro)
    corners, nodes = (part.cell_node_map().values_with_halo for part in (mesh.coordinates, space))
    if not np.array_equal(nodes, corners):
        centres = points[corners].mean(axis=1)
        weights = np.repeat(centres, nodes.shape[1], axis=0)
        sums = np.column_stack([np.bincount(nodes.ravel(), axis, owned) for axis in weights.T])
        points = sums / np.maximum(np.bincount(nodes.ravel(), minlength=owned), 1)[:, None]
    return np.repeat(points[:owned], space.block_size, axis=0)
