"""Putting on the tape what moves with a mesh's vertices, and Firedrake takes as fixed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments, extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_domains, extract_unique_domain

from lemopt.core.internals import parent_of, parent_vertices, patches
from lemopt.core.periodic import Vertices
from lemopt.core.tags import allow_tags, facet_tags

LinearMap = Callable[[np.ndarray], np.ndarray]  # to owned rows


class Follow(pyadjoint.Block):
    """One mesh's vertices move by a linear function of another's moves, with their halo."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        leader: fd.MeshGeometry,
        forward: LinearMap,
        transpose: LinearMap,
        causes: Sequence,
    ) -> None:
        super().__init__()
        self._forward, self._transpose = forward, transpose
        self._own, self._leaders = Vertices(mesh), Vertices(leader)
        self._rest = np.array(mesh.coordinates.dat.data_ro)
        self._leaders_rest = np.array(leader.coordinates.dat.data_ro_with_halos)
        for dependency in (leader, *causes):
            self.add_dependency(dependency)

    def recompute_component(self, inputs: list, variable: Any, *_: Any) -> fd.Function:
        moves = inputs[0].coordinates.dat.data_ro_with_halos - self._leaders_rest
        following = self._own.copied(self._forward(self._leaders.least(moves)))
        points = fd.Function(variable.output.function_space())
        points.dat.data_wo[:] = self._rest + following
        return points

    def prepare_evaluate_adj(self, inputs: list, adj_inputs: list, *_: Any) -> np.ndarray:
        """This runs for a derivative by the causes too, which `transpose` may take note of."""
        return self._leaders.shared_out(
            self._transpose(self._own.summed(adj_inputs[0].dat.data_ro))
        )

    def evaluate_adj_component(
        self, inputs: list, adj_inputs: list, variable: Any, index: int, prepared: np.ndarray
    ) -> fd.Cofunction | None:
        if index:
            return None
        loads = fd.Cofunction(inputs[0].coordinates.function_space().dual())
        loads.dat.data_wo[:] = prepared
        return loads


def follow(
    mesh: fd.MeshGeometry,
    leader: fd.MeshGeometry,
    forward: LinearMap,
    transpose: LinearMap,
    causes: Sequence = (),
) -> None:
    """Record that `mesh` moves with `leader`, and was made from the Functions `causes`."""
    if pyadjoint.annotate_tape():
        with pyadjoint.stop_annotating():
            points = mesh.coordinates.copy(deepcopy=True)
        block = Follow(mesh, leader, forward, transpose, causes)
        pyadjoint.get_working_tape().add_block(block)
        block.add_output(points.create_block_variable())
        mesh.coordinates.assign(points)


@contextmanager
def following_vertices() -> Iterator[None]:
    """Within this, interpolated formulas and submeshes follow the vertices."""
    with following_interpolations(), patches.watching_submeshes(_follow_parent):
        yield


def _follow_parent(submesh: fd.MeshGeometry) -> None:
    parent, rows = parent_of(submesh), parent_vertices(submesh)
    vertices = Vertices(parent)
    numbers, owned, halo = vertices.numbers, vertices.owned, vertices.halo

    def transpose(loads: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(numbers), loads.shape[1]))
        whole[rows] = loads
        return halo.combine(whole)[:owned]

    follow(submesh, parent, lambda points: points[rows], transpose)
    allow_tags(submesh, facet_tags(parent))


def following_interpolations() -> AbstractContextManager:
    """Within this, the tape knows how an interpolation depends on the vertices."""
    return patches.recording_assemblies_as(_through_points)


def is_mapped(space: fd.FunctionSpace) -> bool:
    """Tell whether the space's coefficients stand for other values when the vertices move."""
    return space.ufl_element().pullback in (ufl.contravariant_piola, ufl.covariant_piola)


def _through_points(form: Any) -> Any:
    """The same interpolation, with its geometry written in the Function X of the mesh's points."""
    if not isinstance(form, fd.Interpolate) or extract_arguments(form.ufl_operands[0]):
        return form
    (operand,), space = form.ufl_operands, form.target_space
    field = expand_derivatives(operand)
    kinds = (ufl.SpatialCoordinate, ufl.classes.Grad, fd.Function)
    field = ufl.replace(field, {part: _moved(part) for part in extract_type(field, kinds)})
    if is_mapped(space) and set(extract_domains(field)) <= {space.mesh().unique()}:
        field = fd.dot(field, _piola(space, inverse=True).T)
    return fd.interpolate(field, form.argument_slots()[0], **vars(form.options))


def _moved(part: Expr) -> Expr:
    """What x, a Function or a gradient becomes when the vertices go to X."""
    if isinstance(part, ufl.SpatialCoordinate):
        return extract_unique_domain(part).coordinates
    if isinstance(part, ufl.classes.Grad):
        _, inverse, _ = _deformation(extract_unique_domain(part))
        return fd.dot(fd.grad(_moved(part.ufl_operands[0])), inverse)
    if isinstance(part, fd.Function) and is_mapped(space := part.function_space()):
        return fd.dot(part, _piola(space).T)
    return part


def _piola(space: fd.FunctionSpace, inverse: bool = False) -> Expr:
    """The matrix that turns a field of fluxes or of circulations when the vertices go to X."""
    forth, back, stretch = _deformation(space.mesh().unique())
    if space.ufl_element().pullback == ufl.covariant_piola:
        return forth.T if inverse else back.T
    return back * stretch if inverse else forth / stretch


def _deformation(mesh: fd.MeshGeometry) -> tuple[Expr, Expr, Expr]:
    """∇X, its inverse and its determinant. On an interface they act within its tangent space."""
    gradient = fd.grad(mesh.coordinates)
    if mesh.topological_dimension == mesh.geometric_dimension:
        return gradient, fd.inv(gradient), fd.det(gradient)
    before = ufl.Jacobian(mesh)
    after = gradient * before
    metric = after.T * after
    stretch = fd.sqrt(fd.det(metric) / fd.det(before.T * before))
    return gradient, before * fd.inv(metric) * after.T, stretch
