"""A taped function has the values and the slope that it has with no tape and none of its patches.

As a script, this checks some of the cases on any number of ranks.
"""

import sys

import firedrake as fd
import pytest

import lemopt

import idioms
from commands import launch
from helpers import applied, ball, unit_mesh

QUICK = {
    "a_formula-linear-fitted",
    "project_with_a_degree-fixed",
    "checkpoint_schedule-fixed",
    "gradient_on_an_interface-fitted",
}


class PlainlyFitted:
    """The argument of a function of the fitted mesh, made from that mesh's tags."""

    def __init__(self, phases):
        self.mesh, self.interface_tag = phases.fitted_mesh(), phases.interface_tag
        self.inside = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
        self.inside.dat.data_with_halos[self.mesh.cell_subset(2).indices] = 1

    def mix(self, values):
        return values[0] * (1 - self.inside) + values[1] * self.inside

    def volumes(self):
        return [fd.assemble(share * fd.dx) for share in (1 - self.inside, self.inside)]


def assert_plain(function, fitted, dim=2):
    mesh = unit_mesh(dim, 6 if dim == 2 else 3)
    x = fd.SpatialCoordinate(mesh)
    start = lemopt.Envelope.from_shapes(mesh, [ball(mesh, (0.57, 0.21, 0.4)[:dim], 0.36)])
    velocity = fd.as_vector([0.3 + x[1], x[0] * x[1], 0.2][:dim])
    moved = start.transported(velocity, 0.04)

    def plain(phases):
        return function(PlainlyFitted(phases) if fitted else phases)

    problem = lemopt.TapedProblem(function, fitted=fitted)
    assert problem.value(start) == pytest.approx(plain(start), rel=1e-9)
    ahead, behind = (plain(moved.transported(velocity, step)) for step in (1e-5, -1e-5))
    assert problem.value(moved) == pytest.approx((ahead + behind) / 2, rel=1e-7)
    slope = applied(problem.cut_cell_derivative(moved), velocity)
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)
    assert abs(slope) > 1e-3 * abs(ahead)


def case(function, fitted):
    name = f"{function.__name__}-{'fitted' if fitted else 'fixed'}"
    return pytest.param(function, fitted, id=name, marks=() if name in QUICK else pytest.mark.slow)


@pytest.mark.parametrize(
    "function, fitted",
    [case(function, fitted) for function in idioms.ON_BOTH_MESHES for fitted in (False, True)]
    + [case(function, True) for function in idioms.ON_THE_FITTED_MESH],
)
def test_values_and_slopes_are_those_of_plain_firedrake(function, fitted):
    assert_plain(function, fitted)


@pytest.mark.slow
def test_a_gradient_on_a_surface():
    assert_plain(idioms.gradient_on_an_interface, fitted=True, dim=3)


@pytest.mark.slow
def test_the_sharp_value_is_that_of_plain_firedrake():
    function = idioms.time_loop(idioms.a_formula, idioms.linear)
    phases = lemopt.Envelope.from_seeds(unit_mesh(2, 6), [[0.2, 0.3], [0.8, 0.45]])
    expected = function(PlainlyFitted(phases))
    assert lemopt.TapedProblem(function).sharp_value(phases) == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [idioms.time_loop(idioms.a_formula, idioms.linear), idioms.the_coordinates]
)
def test_dirichlet_data_count_when_the_fixed_mesh_slides_along_the_boundary(function):
    mesh = fd.UnitSquareMesh(4, 4)
    phases = lemopt.Envelope.from_seeds(mesh, [[0.2, 0.3], [0.8, 0.45]])
    x, _ = fd.SpatialCoordinate(mesh)
    slide = fd.Function(mesh.coordinates.function_space()).interpolate(fd.as_vector([x - x**2, 0]))
    slope = applied(lemopt.TapedProblem(function).distributed_derivative(phases), slide)
    values = []
    for step in (1e-5, -2e-5):
        mesh.coordinates.assign(mesh.coordinates + step * slide)
        values.append(function(phases))
    assert slope == pytest.approx((values[0] - values[1]) / 2e-5, rel=1e-5)


def within_a_form(p):
    return fd.assemble(p.kappa * fd.interpolate(p.x * p.y, p.space) * fd.dx)


def applied_by_hand(p):
    u = p.state()
    fd.DirichletBC(p.space, 3 * p.x**2, idioms.WALL).apply(u)
    return idioms.energy(u)


def degree_beside_the_form(p):
    form = p.kappa * (p.x * p.state()) ** 4 * fd.dx
    return fd.assemble(form, form_compiler_parameters={"quadrature_degree": 1})


@pytest.mark.slow
@pytest.mark.parametrize(
    "function, fitted, message",
    [
        (within_a_form, True, "Put it into a Function first"),
        (applied_by_hand, False, "bc.apply"),
        (applied_by_hand, True, "cannot follow"),
        (degree_beside_the_form, False, "degrees in the measures"),
        (degree_beside_the_form, True, "give its forms a degree"),
    ],
)
def test_what_is_not_followed_is_refused(function, fitted, message):
    with pytest.raises(lemopt.InputError, match=message):
        assert_plain(lambda phases: function(idioms.Plate(phases)), fitted)


@pytest.mark.slow
def test_on_two_ranks():
    result = launch([sys.executable, "-m", "mpi4py", __file__], ranks=2)
    assert result.returncode == 0, result.stderr


if __name__ == "__main__":
    for fitted in (False, True):
        assert_plain(idioms.time_loop(idioms.function_arg, idioms.linear_solver), fitted)
        assert_plain(idioms.data_on_subspaces, fitted)
    assert_plain(idioms.data_on_a_submesh, fitted=True)
