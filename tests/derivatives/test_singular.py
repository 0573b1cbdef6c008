"""Default solves with a nullspace or a multiplier, against exact solutions.

As a script, this checks them on several ranks.
"""

import sys

import firedrake as fd
import pytest

import lemopt

from commands import launch
from helpers import applied

slow = pytest.mark.slow


def layers(cells):
    mesh = fd.UnitSquareMesh(cells, cells)
    return lemopt.Envelope.from_shapes(mesh, [0.4 - fd.SpatialCoordinate(mesh)[0]])


def conduction(phases, conductivities, u, v):
    """A unit current from one side to the other."""
    sigma = phases.mix([fd.Constant(value) for value in conductivities])
    return sigma * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, v * fd.ds(2) - v * fd.ds(1)


def by_a_nullspace(phases, conductivities):
    space = fd.FunctionSpace(phases.mesh, "CG", 1)
    a, load = conduction(phases, conductivities, fd.TrialFunction(space), fd.TestFunction(space))
    u, constants = fd.Function(space), fd.VectorSpaceBasis(constant=True, comm=space.comm)
    fd.solve(a == load, u, nullspace=constants)
    return fd.assemble(u * fd.ds(2) - u * fd.dx)


def with_a_real(mesh):
    return fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)


def by_a_multiplier(phases, conductivities):
    space = with_a_real(phases.mesh)
    (u, r), (v, s), both = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
    a, load = conduction(phases, conductivities, u, v)
    fd.solve(a + (r * v + s * u) * fd.dx == load, both)
    return fd.assemble(both[0] * fd.ds(2))


def by_newton(phases, conductivities):
    space = with_a_real(phases.mesh)
    both, (v, s) = fd.Function(space), fd.TestFunctions(space)
    a, load = conduction(phases, conductivities, both[0], v)
    fd.solve(a + (both[1] * v + s * both[0]) * fd.dx - load == 0, both)
    return fd.assemble(both[0] * fd.ds(2))


METHODS = [by_a_nullspace, *(pytest.param(f, marks=slow) for f in (by_a_multiplier, by_newton))]


@pytest.mark.parametrize("method", METHODS)
def test_neither_exact_pivots_nor_units_matter(method):
    """The potential at x = 1 lies ∫ x / σ above its mean. One cell's last pivot is exactly zero."""
    for cells in (1, 2, 4):
        phases = layers(cells)
        for sigma in (1, 3, 1e11, 1e-12):
            problem = lemopt.TapedProblem(lambda p, s=sigma: s * method(p, [s, s]))
            assert problem.value(phases) == pytest.approx(0.5, rel=1e-11)


@slow
@pytest.mark.parametrize("method", [by_a_nullspace, by_a_multiplier, by_newton])
@pytest.mark.parametrize("sigmas", [(1, 5), (1, 1e-6), (1e11, 3e11)])
def test_layers_on_the_fitted_mesh_have_the_exact_value_and_slope(method, sigmas):
    phases, (left, right) = layers(4), sigmas
    problem = lemopt.TapedProblem(lambda p: method(p, sigmas), fitted=True)
    assert problem.value(phases) == pytest.approx(0.08 / left + 0.42 / right, rel=1e-8, abs=0)
    x = fd.SpatialCoordinate(phases.mesh)[0]
    slope = applied(problem.cut_cell_derivative(phases), fd.as_vector([x, 0]))
    assert slope == pytest.approx(0.16 * (1 / left - 1 / right), rel=1e-7, abs=0)


@slow
def test_a_free_body_with_a_multiplier_for_each_rigid_motion():
    def stretch(phases):
        mesh, real = phases.mesh, fd.FunctionSpace(phases.mesh, "R", 0)
        space = fd.VectorFunctionSpace(mesh, "CG", 1) * real * real * real
        (u, *r), (v, *s) = fd.TrialFunctions(space), fd.TestFunctions(space)
        (x, y), state = fd.SpatialCoordinate(mesh), fd.Function(space)

        def rigid(a):
            return fd.as_vector([a[0] - a[2] * y, a[1] + a[2] * x])

        a = phases.mix([2e11, 2e11]) * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v)))
        a += fd.inner(rigid(r), v) + fd.inner(rigid(s), u)
        fd.solve(a * fd.dx == v[0] * fd.ds(2) - v[0] * fd.ds(1), state)
        return 2e11 * fd.assemble(state[0] * fd.ds(2))

    for cells in (1, 6):
        assert lemopt.TapedProblem(stretch).value(layers(cells)) == pytest.approx(0.5, rel=1e-10)


@slow
@pytest.mark.parametrize("cells", [1, 2, 6])
def test_a_real_that_leaves_the_matrix_singular_is_an_error(cells):
    def function(phases):
        space = with_a_real(phases.mesh)
        (u, r), (v, s), both = fd.TrialFunctions(space), fd.TestFunctions(space), fd.Function(space)
        fd.solve(conduction(phases, [1, 1], u, v)[0] + r * s * fd.dx == v * fd.dx, both)
        return fd.assemble(both[0] * fd.ds(2))

    with pytest.raises(lemopt.SolveError):
        lemopt.TapedProblem(function).value(layers(cells))


@slow
def test_on_two_ranks():
    result = launch([sys.executable, "-m", "mpi4py", __file__], ranks=2)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    for each in (by_a_nullspace, by_a_multiplier):
        test_layers_on_the_fitted_mesh_have_the_exact_value_and_slope(each, (1e11, 3e11))
