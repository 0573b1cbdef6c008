"""Changes to Firedrake and pyadjoint. Each holds only within its `with` statement."""

import logging
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from pyadjoint import Block, annotate_tape, get_working_tape, stop_annotating

from lemopt.core.cones import Cones
from lemopt.core.internals.meshes import parent_of
from lemopt.core.internals.support import has, lookup
from lemopt.core.internals.taping import is_a
from lemopt.errors import SolveError

SOLVE_BLOCKS = (
    "firedrake.adjoint_utils.solving:SolveVarFormBlock",
    "firedrake.adjoint_utils.solving:SolveLinearSystemBlock",
)
PROJECTION_SWITCHES = (
    "firedrake.adjoint_utils.projection:annotate_tape",
    "firedrake.adjoint_utils.projection:stop_annotating",
)
COMPARISONS = ("__lt__", "__le__", "__gt__", "__ge__")
UPDATES: dict[str, Callable] = {
    "firedrake:Function.__iadd__": operator.add,
    "firedrake:Function.__isub__": operator.sub,
    "firedrake:Function.__imul__": operator.mul,
    "firedrake:Function.__itruediv__": operator.truediv,
    "firedrake:Cofunction.__iadd__": operator.add,
    "firedrake:Cofunction.__isub__": operator.sub,
    "firedrake:Cofunction.__imul__": lambda cofunction, factor: factor * cofunction,
}


def recording_solves_with(block: type) -> AbstractContextManager:
    """Have `fd.solve` record this block. If it cannot, `require_own_block` refuses Firedrake's."""
    return _substituted(dict.fromkeys(SOLVE_BLOCKS, block)) if has(*SOLVE_BLOCKS) else nullcontext()


def require_own_block(block: Block) -> None:
    """Refuse Firedrake's block for a solve or a projection, if a missing name has let it in."""
    names = (*SOLVE_BLOCKS, *PROJECTION_SWITCHES)
    if not has(*names) and is_a(block, "GenericSolveBlock"):
        for name in names:
            lookup(name)


def recording_projections_with(block: Any) -> AbstractContextManager:
    """Have each projection within a mesh record `block(projector, keywords)`.

    Firedrake tapes `project` without its options, and a Projector not at all. So `project` is made
    to leave the taping to the Projector that it builds, which knows them. If it cannot be,
    `require_own_block` refuses what it records.
    """
    calls: list[dict | None] = [{}]  # the tape's keywords; None for a call that is not to be taped

    def begin(is_taped: Callable, options: dict) -> bool:
        calls.append(block.pop_kwargs(options) if is_taped(options) else None)
        return False

    @contextmanager
    def meanwhile(untaped: Callable) -> Iterator[None]:
        try:
            with untaped() if calls[-1] is None else nullcontext():
                yield
        finally:
            calls.pop()

    def project(original: Callable, projector: Any) -> fd.Function:
        if not annotate_tape():
            return original(projector)
        source, target = projector.source, projector.target
        if isinstance(projector, lookup("firedrake.projection:BasicProjector")):
            made = block(projector, calls[-1])
        else:
            between_meshes = lookup("firedrake.adjoint_utils.blocks:SupermeshProjectBlock")
            made = between_meshes(source, target.function_space(), target)
        get_working_tape().add_block(made)
        with stop_annotating():
            original(projector)
        made.add_output(target.create_block_variable())
        return target

    def project_onto(_: Callable, target: fd.Function, b: Any, *rest: Any, **options: Any) -> Any:
        return fd.project(b, target, *rest, **options)

    changes: dict[str, Callable] = {
        "firedrake:Function.project": project_onto,
        "firedrake.projection:ProjectorBase.project": project,
    }
    if has(*PROJECTION_SWITCHES):
        changes |= zip(PROJECTION_SWITCHES, (begin, meanwhile))
    return _routed(changes)


def solving_through(solve: Callable) -> AbstractContextManager:
    """Have every solver call `solve(original, solver, **keywords)` in place of its own method."""
    return _routed({"firedrake:NonlinearVariationalSolver.solve": solve})


def solving_equations_through(solve: Callable) -> AbstractContextManager:
    """Have `fd.solve(equation, ...)` call `solve(original, equation, ...)` after taping it."""
    return _for_speed({"firedrake.solving:_solve_varproblem": solve})


def watching_comparisons(tell: Callable[[bool], None]) -> AbstractContextManager:
    """Tell the outcome of each comparison of a taped number."""

    def compare(original: Callable, number: float, other: Any) -> Any:
        outcome = original(number, other)
        if outcome is not NotImplemented:
            tell(outcome)
        return outcome

    return _routed({f"pyadjoint:AdjFloat.{name}": compare for name in COMPARISONS})


def watching_constants(tell: Callable[[fd.Constant], None]) -> AbstractContextManager:
    """Tell of each Constant whose value is read, and keep assignments to Constants off the tape.

    Firedrake can neither annotate t + dt or a tuple, nor differentiate through a Constant.
    """

    def read(original: Callable, constant: fd.Constant, *arguments: Any) -> Any:
        tell(constant)
        return original(constant, *arguments)

    def assign(original: Callable, constant: fd.Constant, value: Any, **options: Any) -> Any:
        if isinstance(value, fd.Constant):
            tell(value)
        return original(constant, value, **options | {"annotate": False})

    return _routed(
        {
            "firedrake:Constant.evaluate": read,
            "firedrake:Constant.values": read,
            "firedrake:Constant.assign": assign,
        }
    )


def updating_by_assignment() -> AbstractContextManager:
    """Firedrake annotates f += g after the fact, and so takes the new f for the old one."""

    def updating(combine: Callable) -> Callable:
        def update(original: Callable, target: Any, other: Any) -> Any:
            if annotate_tape():
                return target.assign(combine(target, other))
            return original(target, other)

        return update

    return _routed({name: updating(combine) for name, combine in UPDATES.items()})


def recording_assemblies_as(rewrite: Callable[[Any], Any]) -> AbstractContextManager:
    """Have `fd.assemble` put `rewrite(form)` on the tape. What the call returns is unchanged."""

    def make(original: Callable, form: Any, **options: Any) -> Block:
        return original(rewrite(form), **options)

    return _routed({"firedrake.adjoint_utils.assembly:AssembleBlock": make})


def numbering_by_arrays() -> AbstractContextManager:
    """Spare `fd.Mesh` its walks from point to point, for simplices that use all their vertices.

    On one rank, which owns them all, the points also stay in the plex's order.
    """

    def count(original: Callable, plex: PETSc.DMPlex) -> np.ndarray:
        if plex.comm.size > 1:
            return original(plex)
        sizes = [np.ptp(plex.getDepthStratum(depth)) for depth in range(plex.getDimension() + 1)]
        return np.column_stack([sizes] * 3)  # up to the core, the owned and the halo points

    def renumber(original: Callable, plex: PETSc.DMPlex, *rest: Any) -> PETSc.IS:
        if plex.comm.size > 1:
            return original(plex, *rest)
        points = np.arange(plex.getChart()[1], dtype=PETSc.IntType)
        return PETSc.IS().createGeneral(points, plex.comm)

    def order(_: Callable, plex: PETSc.DMPlex, *numberings: Any) -> np.ndarray:
        cones = Cones(plex)
        ranks, rows = (
            np.fromiter(map(section.getOffset, range(*plex.getDepthStratum(depth))), int)
            for section, depth in zip(numberings, (0, cones.dim))
        )
        ranks = np.where(ranks < 0, -1 - ranks, ranks)  # as PETSc marks another rank's vertices
        return cones.closures(ranks)[np.argsort(rows)].astype(PETSc.IntType)

    def complete(original: Callable, plex: PETSc.DMPlex) -> None:
        """Add to the labels of facets their edges and vertices. The inner facets are the many."""
        if plex.comm.size > 1:
            original(plex)
            return
        label, cones = plex.getLabel("interior_facets"), Cones(plex)
        members = np.zeros(plex.getChart()[1], dtype=bool)
        members[label.getStratumIS(1).indices if label.getStratumSize(1) else []] = True
        for depth in range(cones.dim - 1, 0, -1):
            points = cones.points(depth)
            members[cones.of(points[members[points]], depth)] = True
        label.clearStratum(1)
        original(plex)
        inner = np.flatnonzero(members).astype(PETSc.IntType)
        label.setStratumIS(1, PETSc.IS().createGeneral(inner, PETSc.COMM_SELF))

    return _for_speed(
        {
            "firedrake.cython.dmcommon:validate_mesh": lambda original, plex: None,
            "firedrake.cython.dmcommon:complete_facet_labels": complete,
            "firedrake.cython.dmcommon:get_entity_classes": count,
            "firedrake.cython.dmcommon:plex_renumbering": renumber,
            "firedrake.cython.dmcommon:closure_ordering": order,
        }
    )


def watching_submeshes(made: Callable[[fd.MeshGeometry], None]) -> AbstractContextManager:
    """Call `made` with each new Submesh."""

    def make(original: Callable, *arguments: Any, **options: Any) -> fd.MeshGeometry:
        mesh = original(*arguments, **options)
        if parent_of(mesh) is not None:
            made(mesh)
        return mesh

    return _routed({"firedrake.mesh:Mesh": make})


@contextmanager
def refusing_empty_submeshes(message: str) -> Iterator[None]:
    """Raise a SolveError for a Submesh with no cells, in place of Firedrake's obscure one."""
    try:
        yield
    except RuntimeError as failure:
        if "subplex dim" not in str(failure):
            raise
        raise SolveError(message) from None


@contextmanager
def hiding_empty_subdomains(digits: int) -> Iterator[None]:
    """Drop Firedrake's warning that no facet has a tag, for tags of at least so many digits."""

    def is_shown(record: logging.LogRecord) -> bool:
        return not re.search(rf"\d{{{digits}}}.* is empty", record.getMessage())

    logger = logging.getLogger("firedrake")
    logger.addFilter(is_shown)
    try:
        yield
    finally:
        logger.removeFilter(is_shown)


def _for_speed(changes: Mapping[str, Callable]) -> AbstractContextManager:
    """Make all of these changes, or none if a name is missing."""
    return _routed(changes) if has(*changes) else nullcontext()


def _routed(changes: Mapping[str, Callable]) -> AbstractContextManager:
    """Route each named function through another, which is given the original first."""
    return _substituted({name: _method(change, lookup(name)) for name, change in changes.items()})


@contextmanager
def _substituted(values: Mapping[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in values.items():
            module, _, path = name.partition(":")
            within, _, attribute = path.rpartition(".")
            owner = lookup(f"{module}:{within}")
            stack.callback(setattr, owner, attribute, lookup(name))
            setattr(owner, attribute, value)
        yield


def _method(change: Callable, original: Callable) -> Callable:
    return lambda *arguments, **keywords: change(original, *arguments, **keywords)
