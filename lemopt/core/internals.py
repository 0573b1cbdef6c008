"""What lemopt uses of Firedrake, PyOP2 and pyadjoint beyond their public interfaces.

Any release may change these. To use another one, wrap it in a function under `@internal()`, which
names the Firedrake to use if it is missing. List it in NAMES or ATTRIBUTES instead if it is
subclassed, replaced or read with a default, where its absence could otherwise go unnoticed.
"""

import ctypes
import inspect
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pkgutil import resolve_name
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from lemopt.errors import TESTED_FIREDRAKE, SetupError, dotted, firedrake_version, release, warn

PACKAGES = ("firedrake", "pyop2", "pyadjoint", "loopy", "ufl")

# Classes, functions and methods, as "module:name".
NAMES = (
    "firedrake.adjoint_utils.blocks:AssembleBlock",
    "firedrake.adjoint_utils.blocks:DirichletBCBlock",
    "firedrake.adjoint_utils.blocks:FunctionAssignBlock",
    "firedrake.adjoint_utils.blocks:FunctionMergeBlock",
    "firedrake.adjoint_utils.blocks:GenericSolveBlock",
    "firedrake.adjoint_utils.blocks:MeshOutputBlock",
    "firedrake.adjoint_utils.blocks.function:CofunctionAssignBlock",
    "firedrake.cython.dmcommon:submesh_create",
    "firedrake.mesh:Mesh",
    "firedrake.mesh:_Facets.subset",
    "firedrake.projection:BasicProjector.project",
    "pyadjoint.block_variable:BlockVariable",
    "pyadjoint.enlisting:Enlist",
    "pyadjoint:Tape.marked_control_dependents",
    "pyop2.types.dataset:DataSet.lgmap",
)
# Attributes that only instances have, by the module that sets them.
ATTRIBUTES = {
    "firedrake.adjoint_utils.blocks.solving": ("forward_kwargs", "_ad_solvers", "forward_nlvs"),
    "firedrake.adjoint_utils.variational_solver": ("_ad_kwargs",),
    "firedrake.bcs": ("_original_arg", "_indices"),
    "firedrake.mesh": ("submesh_parent", "unique_markers"),
    "firedrake.variational_solver": ("_problem", "_constant_jacobian"),
}


@cache
def require_supported() -> None:
    """Refuse a Firedrake that lemopt cannot work with, and warn once of an untested one."""
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        _refuse_scalars("complex numbers")
    if np.dtype(PETSc.ScalarType) != np.float64:
        _refuse_scalars(f"numbers of the type {np.dtype(PETSc.ScalarType)}")
    for name in NAMES:
        try:
            resolve_name(name)
        except (ImportError, AttributeError) as error:
            raise _lacking(f"{name.replace(':', '.')} is missing") from error
    for module, attributes in ATTRIBUTES.items():
        with internal():
            words = set(re.findall(r"\w+", inspect.getsource(resolve_name(f"{module}:"))))
        if missing := set(attributes) - words:
            raise _lacking(f"{module} has no {min(missing)}")
    version = firedrake_version()
    if release(version) > TESTED_FIREDRAKE and fd.COMM_WORLD.rank == 0:
        warn(
            f"Firedrake {version} is newer than {dotted(TESTED_FIREDRAKE)}, which lemopt was "
            "tested with and whose internals it uses. Check a derivative before you trust a "
            "result, with `lemopt check` or lemopt.check_derivative."
        )


@contextmanager
def internal() -> Iterator[None]:
    """Turn a name that one of PACKAGES lacks into an error that says which version to use."""
    try:
        yield
    except (ImportError, AttributeError) as error:
        if _module_at_fault(error).partition(".")[0] not in PACKAGES:
            raise
        raise _lacking(str(error)) from error


def _module_at_fault(error: ImportError | AttributeError) -> str:
    if isinstance(error, ImportError):
        return error.name or ""
    if inspect.ismodule(error.obj):
        return error.obj.__name__
    return getattr(error.obj, "__module__", "")


def _lacking(what: str) -> SetupError:
    return SetupError(
        f"lemopt relies on an internal that this Firedrake ({firedrake_version() or 'unnumbered'}) "
        f"does not have: {what}. Use Firedrake {dotted(TESTED_FIREDRAKE)}. Outside any Firedrake "
        "environment, ./run in a checkout of lemopt builds that version."
    )


def _refuse_scalars(scalars: str) -> None:
    raise SetupError(
        f"This PETSc was built for {scalars}, but lemopt needs real numbers in double precision. "
        "Use a Firedrake with PETSc's default scalars, or leave this environment so that ./run "
        "builds its own."
    )


# Compiling and assembling


@internal()
def compiled_library(source: str, flags: tuple[str, ...]) -> ctypes.CDLL:
    """Compile C on this rank alone, with Firedrake's compiler and its cache."""
    from pyop2.compilation import load

    return load(source, "c", cppargs=flags, ldargs=("-lm",), comm=MPI.COMM_SELF)


@internal()
def on_each_compilation(tell: Callable[[], None]) -> None:
    """Call `tell` whenever PyOP2 starts its compiler, which it reveals only in its log."""
    # The first mesh would otherwise initialize PyOP2, and so reset the logger's level.
    fd.op2.init(**fd.parameters["pyop2_options"])
    logger = logging.getLogger("pyop2")
    level = logger.getEffectiveLevel()

    def note(record: logging.LogRecord) -> bool:
        if record.getMessage().endswith("Compiling wrapper..."):
            tell()
        return record.levelno >= level

    logger.addFilter(note)
    logger.setLevel(min(level, logging.INFO))


@internal()
def reusable_assembly(form: ufl.Form) -> Callable[[], Any]:
    """Return a function that assembles a form into the same storage at each call."""
    from firedrake.assemble import get_assembler

    assembler = get_assembler(form, mat_type="aij")
    tensor, assemble = assembler.allocate(), assembler.assemble
    return lambda: assemble(tensor=tensor)


# Meshes and their numbering. A "point" is PETSc's name for a cell, facet, edge or vertex of a plex.


@internal()
def plex_on_first_rank(points: np.ndarray, cells: np.ndarray, comm: MPI.Comm) -> PETSc.DMPlex:
    """A plex in which rank 0 has all the cells."""
    from firedrake.mesh import plex_from_cell_list

    return plex_from_cell_list(points.shape[1], cells, points, comm)


def mark_as_owned(plex: PETSc.DMPlex) -> None:
    """Give a serial plex PyOP2's labels of ownership, which Firedrake would set point by point."""
    for name in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
        plex.createLabel(name)
    everything = PETSc.IS().createStride(plex.getChart()[1], 0, 1, PETSc.COMM_SELF)
    plex.getLabel("pyop2_core").setStratumIS(1, everything)


@internal()
def plex_vertices(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for each row of the coordinates, halo included."""
    nodes = mesh.coordinates.cell_node_map().values_with_halo
    points = np.empty(mesh.coordinates.node_set.total_size, dtype=int)
    points[nodes] = mesh.cell_closure[:, : nodes.shape[1]]
    return points


@internal()
def plex_cells(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for each owned cell."""
    return mesh.cell_closure[: mesh.cell_set.size, -1]


@internal()
def plex_sides(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for the facet opposite each corner of each owned cell."""
    return mesh.cell_closure[: mesh.cell_set.size, -2 - mesh.topological_dimension : -1]


@internal()
def plex_boundary(mesh: fd.MeshGeometry) -> np.ndarray:
    """The plex's point for each owned facet of the boundary."""
    return mesh.exterior_facets.facets[: mesh.exterior_facets.set.size]


@internal()
def points_before_halo(mesh: fd.MeshGeometry) -> np.ndarray:
    """For each point of a distributed mesh's plex, its number before Firedrake added the halo."""
    _, leaves, roots = mesh.sfBC.getGraph()
    before = np.empty(len(roots), dtype=int)
    before[slice(None) if leaves is None else leaves] = roots[:, 1]
    return before


@internal()
def node_numbers(space: fd.FunctionSpace) -> tuple[np.ndarray, int]:
    """The global number of each node of a scalar space, halo included, and how many are owned."""
    return np.array(space.dof_dset.lgmap.indices), space.node_set.size


@internal()
def facet_neighbours(mesh: fd.MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The two cells of each inner facet, or −1 beyond the halo, and their corners opposite it."""
    facets = mesh.interior_facets
    opposite = facets.local_facet_dat.data_ro_with_halos
    return facets.facet_cell.reshape(-1, 2), opposite.reshape(-1, 2).astype(np.intp)


class BoundaryFacets(NamedTuple):
    """Facets of the boundary, halo included, and the cell that each belongs to."""

    nodes: np.ndarray  # the cell's nodes in some space
    opposite: np.ndarray  # the cell's corner that is opposite the facet
    owned: np.ndarray  # whether this rank owns the facet


@internal()
def boundary_of(space: fd.FunctionSpace, tag: int | None) -> BoundaryFacets:
    """The facets of the boundary that have a tag, or all of them."""
    facets = space.mesh().exterior_facets
    rows = np.arange(facets.set.total_size) if tag is None else facets.subset(tag).indices
    return BoundaryFacets(
        space.exterior_facet_node_map().values_with_halo[rows],
        facets.local_facet_dat.data_ro_with_halos.reshape(-1)[rows],
        rows < facets.set.size,
    )


# Tags


@internal()
def facet_tags(mesh: fd.MeshGeometry) -> list[int]:
    """The tags of facets, inner ones too, that Firedrake accepts on this mesh."""
    return [int(tag) for tag in mesh.exterior_facets.unique_markers]


@internal()
def tagged_cells(mesh: fd.MeshGeometry, tag: int) -> np.ndarray:
    """The owned cells that have a tag."""
    cells = mesh.cell_subset(tag).indices
    return cells[cells < mesh.cell_set.size]


@internal()
def allow_facet_tags(mesh: fd.MeshGeometry, tags: Sequence[int]) -> None:
    """Have Firedrake take these tags for empty sets if no facet has them."""
    for facets in (mesh.exterior_facets, mesh.interior_facets):
        facets.unique_markers = np.union1d(facets.unique_markers, tags).astype(PETSc.IntType)


@internal()
def allow_cell_tags(mesh: fd.MeshGeometry, absent: Sequence[int]) -> None:
    """Have Firedrake take these tags, which no cell has, for empty sets."""
    cell_subset, cell_set = mesh.topology.cell_subset, mesh.cell_set
    no_cells = fd.op2.Subset(cell_set, np.zeros(0, dtype=PETSc.IntType))

    def lenient(tag: Any, named: tuple[int, ...] | None = None) -> Any:
        """The tag "otherwise" stands for the cells outside those that a form has `named`."""
        if tag in absent:
            return no_cells
        present = tuple(other for other in named or () if other not in absent)
        if tag == "otherwise" and named and not present:
            return fd.op2.Subset(cell_set, np.arange(cell_set.total_size, dtype=PETSc.IntType))
        return cell_subset(tag, present or None)

    mesh.topology.cell_subset = lenient
