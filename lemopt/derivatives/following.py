"""Putting on the tape what moves with a mesh's vertices, and Firedrake takes as fixed."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from lemopt.core.internals import facet_tags, node_numbers, parent_of, parent_vertices, patches
from lemopt.core.parallel import Halo
from lemopt.core.tags import allow_tags
from lemopt.derivatives.solves import interpolated_on

LinearMap = Callable[[np.ndarray], np.ndarray]  # to owned rows


class Follow(pyadjoint.Block):
    """One mesh's points as a linear function of another's, whose halo `forward` is given too."""

    def __init__(
        self, leader: fd.MeshGeometry, forward: LinearMap, transpose: LinearMap, causes: Sequence
    ) -> None:
        super().__init__()
        self._forward, self._transpose = forward, transpose
        for dependency in (leader, *causes):
            self.add_dependency(dependency)

    def recompute_component(self, inputs: list, variable: Any, *_: Any) -> fd.Function:
        points = fd.Function(variable.output.function_space())
        points.dat.data_wo[:] = self._forward(inputs[0].coordinates.dat.data_ro_with_halos)
        return points

    def prepare_evaluate_adj(self, inputs: list, adj_inputs: list, *_: Any) -> np.ndarray:
        """This runs for a derivative by the causes too, which `transpose` may take note of."""
        return self._transpose(adj_inputs[0].dat.data_ro)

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
        block = Follow(leader, forward, transpose, causes)
        pyadjoint.get_working_tape().add_block(block)
        block.add_output(points.create_block_variable())
        mesh.coordinates.assign(points)


@contextmanager
def following_vertices() -> Iterator[None]:
    """Within this, interpolated formulas, Dirichlet data and submeshes follow the vertices."""
    with (
        patches.rewriting_interpolations(_through_points),
        patches.rewriting_conditions(_taped_data),
        patches.watching_submeshes(_follow_parent),
    ):
        yield


def _follow_parent(submesh: fd.MeshGeometry) -> None:
    parent, rows = parent_of(submesh), parent_vertices(submesh)
    numbers, owned = node_numbers(parent.coordinates.function_space())
    halo = Halo(parent.comm, numbers, owned)

    def transpose(loads: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(numbers), loads.shape[1]))
        whole[rows] = loads
        return halo.combine(whole)[:owned]

    follow(submesh, parent, lambda points: points[rows], transpose)
    allow_tags(submesh, facet_tags(parent))


def _taped_data(space: fd.FunctionSpace, value: Any) -> Any:
    """Dirichlet data that are a formula of x or of Functions, as a Function on the tape."""
    data = fd.as_tensor(value) if isinstance(value, list | tuple) else value
    varying = (ufl.classes.GeometricQuantity, ufl.Coefficient)
    formula = isinstance(data, Expr) and not isinstance(data, fd.Function)
    if pyadjoint.annotate_tape() and formula and extract_type(data, varying):
        return interpolated_on(space, data)
    return value


def _through_points(field: Any) -> Any:
    """Write x as the Function X of the mesh's points, and ∇f as ∇f (∇X)⁻¹, which is the same."""
    if not pyadjoint.annotate_tape() or not isinstance(field, Expr):
        return field
    field = expand_derivatives(field)
    changes = {
        x: extract_unique_domain(x).coordinates for x in extract_type(field, ufl.SpatialCoordinate)
    }
    for gradient in extract_type(field, ufl.classes.Grad):
        (function,) = gradient.ufl_operands
        if isinstance(function, fd.Function):
            points = function.function_space().mesh().unique().coordinates
            changes[gradient] = fd.dot(gradient, fd.inv(fd.grad(points)))
    return ufl.replace(field, changes)
