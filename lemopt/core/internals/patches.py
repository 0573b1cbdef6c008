"""Changes to Firedrake and pyadjoint. Each holds only within its `with` statement."""

import logging
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from importlib import import_module
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.blocks import AssembleBlock, SupermeshProjectBlock
from firedrake.cython import dmcommon
from firedrake.mesh import _Facets
from firedrake.projection import BasicProjector, ProjectorBase
from petsc4py import PETSc
from pyadjoint import AdjFloat, annotate_tape, get_working_tape, stop_annotating

from lemopt.core.cones import Cones
from lemopt.core.internals.meshes import parent_of
from lemopt.errors import SolveError

COMPARISONS = ("__lt__", "__le__", "__gt__", "__ge__")
UPDATES = (
    (fd.Function, "__iadd__", operator.add),
    (fd.Function, "__isub__", operator.sub),
    (fd.Function, "__imul__", operator.mul),
    (fd.Function, "__itruediv__", operator.truediv),
    (fd.Cofunction, "__iadd__", operator.add),
    (fd.Cofunction, "__isub__", operator.sub),
    (fd.Cofunction, "__imul__", lambda cofunction, factor: factor * cofunction),
)


@contextmanager
def recording_solves_with(block: type) -> Iterator[None]:
    """Have `fd.solve` record this block in place of Firedrake's."""
    owner = import_module("firedrake.adjoint_utils.solving")
    with (
        _substituted(owner, "SolveVarFormBlock", block),
        _substituted(owner, "SolveLinearSystemBlock", block),
    ):
        yield


def recording_projections_with(block: Any) -> AbstractContextManager:
    """Have each projection within a mesh record `block(projector, keywords)`.

    Firedrake tapes `project` without its options, and a Projector not at all. So `project` is made
    to leave the taping to the Projector that it builds, which knows them.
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

    def project(original: Callable, projector: ProjectorBase) -> fd.Function:
        if not annotate_tape():
            return original(projector)
        source, target = projector.source, projector.target
        if isinstance(projector, BasicProjector):
            made = block(projector, calls[-1])
        else:
            made = SupermeshProjectBlock(source, target.function_space(), target)
        get_working_tape().add_block(made)
        with stop_annotating():
            original(projector)
        made.add_output(target.create_block_variable())
        return target

    def project_onto(_: Callable, target: fd.Function, b: Any, *rest: Any, **options: Any) -> Any:
        return fd.project(b, target, *rest, **options)

    wrapper = import_module("firedrake.adjoint_utils.projection")
    return _routed(
        (wrapper, "annotate_tape", begin),
        (wrapper, "stop_annotating", meanwhile),
        (fd.Function, "project", project_onto),
        (ProjectorBase, "project", project),
    )


def solving_through(solve: Callable) -> AbstractContextManager:
    """Have every solver call `solve(original, solver, **keywords)` in place of its own method."""
    return _routed((fd.NonlinearVariationalSolver, "solve", solve))


def solving_equations_through(solve: Callable) -> AbstractContextManager:
    """Have `fd.solve(equation, ...)` call `solve(original, equation, ...)` after taping it."""
    return _routed((import_module("firedrake.solving"), "_solve_varproblem", solve))


def watching_comparisons(tell: Callable[[bool], None]) -> AbstractContextManager:
    """Tell the outcome of each comparison of a taped number."""

    def compare(original: Callable, number: float, other: Any) -> Any:
        outcome = original(number, other)
        if outcome is not NotImplemented:
            tell(outcome)
        return outcome

    return _routed(*((AdjFloat, name, compare) for name in COMPARISONS))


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
        (fd.Constant, "evaluate", read),
        (fd.Constant, "values", read),
        (fd.Constant, "assign", assign),
    )


def updating_by_assignment() -> AbstractContextManager:
    """Firedrake annotates f += g after the fact, and so takes the new f for the old one."""

    def updating(combine: Callable) -> Callable:
        def update(original: Callable, target: Any, other: Any) -> Any:
            if annotate_tape():
                return target.assign(combine(target, other))
            return original(target, other)

        return update

    return _routed(*((owner, name, updating(combine)) for owner, name, combine in UPDATES))


def recording_assemblies_as(rewrite: Callable[[Any], Any]) -> AbstractContextManager:
    """Have `fd.assemble` put `rewrite(form)` on the tape. What the call returns is unchanged."""

    def make(form: Any, **options: Any) -> AssembleBlock:
        return AssembleBlock(rewrite(form), **options)

    return _substituted(import_module("firedrake.adjoint_utils.assembly"), "AssembleBlock", make)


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

    return _routed(
        (dmcommon, "validate_mesh", lambda original, plex: None),
        (dmcommon, "complete_facet_labels", complete),
        (dmcommon, "get_entity_classes", count),
        (dmcommon, "plex_renumbering", renumber),
        (dmcommon, "closure_ordering", order),
    )


def watching_submeshes(made: Callable[[fd.MeshGeometry], None]) -> AbstractContextManager:
    """Call `made` with each new Submesh."""

    def make(original: Callable, *arguments: Any, **options: Any) -> fd.MeshGeometry:
        mesh = original(*arguments, **options)
        if parent_of(mesh) is not None:
            made(mesh)
        return mesh

    return _routed((import_module("firedrake.mesh"), "Mesh", make))


def refusing_empty_submeshes(message: str) -> AbstractContextManager:
    """Raise a SolveError for a Submesh with no cells, in place of Firedrake's obscure one."""

    def create(original: Callable, *arguments: Any, **options: Any) -> Any:
        try:
            return original(*arguments, **options)
        except RuntimeError as failure:
            if "subplex dim" not in str(failure):
                raise
            raise SolveError(message) from None

    return _routed((dmcommon, "submesh_create", create))


def watching_facet_tags(tell: Callable[[Any, Any, bool, int], None]) -> AbstractContextManager:
    """Call `tell(topology, tag, exterior, count)` for each tag that an integral over facets has.

    `count` is the number of this rank's facets of the integral's kind that have the tag.
    """

    def subset(original: Callable, facets: _Facets, tag: Any) -> Any:
        found = original(facets, tag)
        tell(facets.mesh, tag, facets.kind == "exterior", found.size)
        return found

    return _routed((_Facets, "subset", subset))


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


@contextmanager
def _routed(*changes: tuple[Any, str, Callable]) -> Iterator[None]:
    """Route the named function of each owner through another, which is given the original first."""
    with ExitStack() as stack:
        for owner, name, change in changes:
            stack.enter_context(_substituted(owner, name, _method(change, getattr(owner, name))))
        yield


@contextmanager
def _substituted(owner: Any, name: str, value: Any) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _method(change: Callable, original: Callable) -> Callable:
    return lambda *arguments, **keywords: change(original, *arguments, **keywords)
