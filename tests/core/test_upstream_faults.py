"""The faults of plain Firedrake and pyadjoint that `core/internals/patches.py` mends.

A test that fails here is good news: its message names the patch that can go.
"""

import logging
import operator

import firedrake as fd
import pyadjoint
import pytest
from firedrake.adjoint import Control, ReducedFunctional

from helpers import applied

MESH = fd.UnitSquareMesh(2, 2)
SPACE, X = fd.FunctionSpace(MESH, "CG", 1), fd.SpatialCoordinate(MESH)
TRIAL, TEST = fd.TrialFunction(SPACE), fd.TestFunction(SPACE)
MASS = TRIAL * TEST * fd.dx


@pytest.fixture(autouse=True)
def taping():
    with pyadjoint.set_working_tape(pyadjoint.Tape()):
        pyadjoint.continue_annotation()
        try:
            yield
        finally:
            pyadjoint.pause_annotation()


def gone(patch):
    return f"The fault is gone, so patches.{patch} can go, unless another test here needs it."


def uniform(value):
    function = fd.Function(SPACE)
    function.dat.data[:] = value
    return function


def energy(u):
    return fd.assemble(u * u * fd.dx)


def is_taped_rightly(function):
    """Tell whether a replay and the derivative agree with plain calls of a function of a field."""
    field = uniform(2)
    control = Control(field)
    replay = ReducedFunctional(function(field), control)
    with pyadjoint.stop_annotating():
        value, ahead, behind = (function(uniform(3 + step)) for step in (0, 1e-4, -1e-4))
        if replay(uniform(3)) != pytest.approx(value, rel=1e-6):
            return False
        slope = applied(replay.derivative(), fd.Constant(1))
    return slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-3)


def with_data_on(solve, *sides):
    def function(field):
        u = fd.Function(SPACE)
        solve(field * TEST * fd.dx, u, [fd.DirichletBC(SPACE, field, side) for side in sides])
        return energy(u)

    return function


def test_a_corner_of_two_dirichlet_boundaries_counts_twice():
    def solve(load, u, bcs, mass=MASS):
        fd.solve(mass == load, u, bcs)

    assert is_taped_rightly(with_data_on(solve, 1, 2))  # which do not meet
    assert not is_taped_rightly(with_data_on(solve, 1, 3)), gone("recording_solves_with")


def test_a_solver_object_does_not_follow_its_dirichlet_data():
    def solve(load, u, bcs):
        fd.LinearVariationalSolver(fd.LinearVariationalProblem(MASS, load, u, bcs)).solve()

    assert is_taped_rightly(with_data_on(solve))
    assert not is_taped_rightly(with_data_on(solve, 1, 3)), gone("solving_through")


def test_a_solve_with_an_assembled_matrix_cannot_be_taped():
    load = fd.assemble(uniform(1) * TEST * fd.dx)
    with pytest.raises(AttributeError):
        fd.solve(fd.assemble(MASS), fd.Function(SPACE), load)
        pytest.fail(gone("recording_solves_with"))


@pytest.mark.parametrize("project", [lambda u, f, **k: fd.project(f, u, **k), fd.Function.project])
def test_a_projection_is_replayed_without_its_options(project):
    def with_options(**options):
        return lambda field: energy(project(fd.Function(SPACE), field * X[0] ** 4, **options))

    rough = with_options(form_compiler_parameters={"quadrature_degree": 2})
    assert is_taped_rightly(with_options())
    assert not is_taped_rightly(rough), gone("recording_projections_with")


def test_a_projector_cannot_be_taped():
    with pytest.raises(NotImplementedError):
        fd.Projector(uniform(1) * X[0] ** 4, fd.Function(SPACE)).project()
        pytest.fail(gone("recording_projections_with"))


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv"])
def test_an_update_of_a_function_takes_the_new_value_for_the_old(name):
    def assigned(u, number):
        return u.assign(getattr(operator, name)(u, number))

    def by(update):
        return lambda field: energy(field + update(uniform(5), 2.0))

    assert is_taped_rightly(by(assigned))
    assert not is_taped_rightly(by(getattr(operator, f"i{name}"))), gone("updating_by_assignment")


@pytest.mark.parametrize("update", [operator.iadd, operator.isub, operator.imul])
def test_an_update_of_a_cofunction_cannot_be_taped(update):
    load, other = (fd.assemble(uniform(value) * TEST * fd.dx) for value in (1, 2))
    with pytest.raises((AttributeError, TypeError)):
        update(load, 2 if update is operator.imul else other)
        pytest.fail(gone("updating_by_assignment"))


@pytest.mark.filterwarnings("ignore:Could not find overloaded class")
def test_a_sum_cannot_be_assigned_to_a_constant():
    time = fd.Constant(0)
    with pytest.raises((ValueError, AttributeError, TypeError)):
        time.assign(time + fd.Constant(1))
        pytest.fail(gone("watching_constants' change of assign"))


def stretched(function):
    """The tape's slope of a function of a new unit square, as that is stretched along x."""
    mesh = fd.UnitSquareMesh(2, 2)
    shift = fd.Function(mesh.coordinates.function_space())
    control = Control(shift)
    mesh.coordinates.assign(mesh.coordinates + shift)
    result = function(mesh)
    with pyadjoint.stop_annotating():
        derivative = ReducedFunctional(result, control).derivative()
        return applied(derivative, fd.as_vector([fd.SpatialCoordinate(mesh)[0], 0]))


def test_an_interpolated_formula_does_not_follow_the_vertices():
    def interpolated(mesh):
        x = fd.SpatialCoordinate(mesh)[0]
        return energy(fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(x))

    # The integral of x² over a width of w is w³ / 3.
    assert stretched(lambda mesh: energy(fd.SpatialCoordinate(mesh)[0])) == pytest.approx(1)
    assert stretched(interpolated) != pytest.approx(1), gone("recording_assemblies_as")


def test_a_submesh_does_not_follow_its_parent():
    def on_a_submesh(mesh):
        return energy(fd.SpatialCoordinate(fd.Submesh(mesh))[0])

    assert stretched(on_a_submesh) != pytest.approx(1), gone("watching_submeshes")


def test_an_empty_submesh_gives_an_obscure_error():
    with pytest.raises(RuntimeError, match="subplex dim"):
        fd.Submesh(MESH, 1, subdomain_id=7)
        pytest.fail(gone("refusing_empty_submeshes"))


def test_an_empty_stratum_comes_too_late_for_facets():
    mesh = fd.UnitSquareMesh(2, 2)
    mesh.topology_dm.getLabel("Face Sets").addStratum(7)
    with pytest.raises(LookupError, match="valid marker"):
        fd.assemble(1 * fd.ds(7, domain=mesh))
        pytest.fail("The fault is gone, so internals.allow_facet_tags can go.")


def test_an_empty_subdomain_is_taken_for_a_mistake(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("firedrake"), "propagate", True)
    assert fd.assemble(1 * fd.dS(1, domain=MESH)) == 0
    assert "is empty" in caplog.text, gone("hiding_empty_subdomains")
