"""check_derivative names the slip that was made."""

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Tensors

from helpers import unit_mesh

MESH = unit_mesh(2, 8)
X, Y = fd.SpatialCoordinate(MESH)
PHASES = lemopt.Envelope.from_seeds(MESH, [[0.2, 0.3], [0.8, 0.4], [0.5, 0.9]])
FIELD = fd.Function(fd.FunctionSpace(MESH, "CG", 1)).interpolate(X - Y * Y)
EYE, DX = fd.Identity(2), fd.dx(degree=2)
PROBLEM = lemopt.TapedProblem(
    lambda phases: fd.assemble((phases.mix([1, 2, 5]) * fd.sin(4 * X) + FIELD) * DX)
)


def formula(s0=1, s1=1, last=5, field=FIELD, moving=0, degree=2):
    """Right by default. Constants let one kernel serve all slips."""
    s0, s1, last, moving = map(fd.Constant, (s0, s1, last, moving))
    weight = PHASES.mix([1, 2, last])
    return Tensors(
        S0=s0 * weight * fd.grad(fd.sin(4 * X)) + moving * fd.grad(FIELD),
        S1=s1 * (weight * fd.sin(4 * X) + field) * EYE,
        degree=degree,
    )


@pytest.mark.parametrize(
    "slip, cause",
    [
        (formula(s0=-1, s1=-1), "The formula has the wrong sign"),
        (formula(s0=2, s1=2), "it is 2 times"),
        (formula(s0=-1), "S0 has the wrong sign"),
        (formula(s1=0.5), "S1 is off by a constant factor: it is 0.5 times"),
        (Tensors(S1=formula().S1, degree=2), "S0 is missing"),
        (formula(last=4), "only in the region of phase 2"),
        (formula(degree=4), "Quadrature: the functional's is of degree 2"),
        (formula(moving=1), "A Function moves with the mesh"),
        (
            formula(field=fd.Function(FIELD.function_space(), name="p").assign(-FIELD)),
            "p, probably the adjoint, has the wrong sign",
        ),
    ],
)
def test_a_slip_is_named(slip, cause):
    report = lemopt.check_derivative(PROBLEM, PHASES, slip)
    assert not report and len(report.causes) == 1 and cause in str(report)


def test_s0_is_not_blamed_for_a_formula_of_x_on_the_boundary():
    problem = lemopt.TapedProblem(
        lambda phases: PROBLEM.functional(phases) + fd.assemble(X * fd.ds)
    )
    right = formula()
    assert lemopt.check_derivative(problem, PHASES, right)
    slip = Tensors(S0=right.S0, S1=right.S1 + X * EYE, degree=2)
    [cause] = lemopt.check_derivative(problem, PHASES, slip).causes
    assert "I*x[0] should be zero" in cause and "S0" not in cause
    [cause] = lemopt.check_derivative(problem, PHASES, slip.distributed(PHASES)).causes
    assert "not found" in cause and "S0" not in cause


def test_a_right_formula_has_no_cause():
    report = lemopt.check_derivative(PROBLEM, PHASES, formula())
    assert report and "cause" not in str(report)


def test_a_degree_that_is_left_to_firedrake_is_named():
    problem = lemopt.TapedProblem(
        lambda phases: fd.assemble(fd.conditional(X < 0.45, phases.fractions[0] * X, 0) * fd.dx)
    )
    report = lemopt.check_derivative(problem, PHASES)
    assert report.taylor_rate < 1.1 and "Quadrature" in str(report)


@pytest.mark.slow
def test_a_formula_that_differs_only_by_an_open_degree_is_told_so():
    problem = lemopt.TapedProblem(
        lambda phases: fd.assemble((phases.mix([1, 2, 5]) * fd.sin(4 * X) + FIELD) * fd.dx)
    )
    assert "same degree in both" in str(lemopt.check_derivative(problem, PHASES, formula()))


@pytest.mark.slow
def test_quadrature_is_not_blamed_where_a_fixed_degree_does_not_help():
    def one_newton_step(phases):
        u, v = fd.Function(FIELD.function_space()), fd.TestFunction(FIELD.function_space())
        residual = (phases.mix([1, 2, 5]) * u + 1e-3 * u**2 - 1) * v * fd.dx
        fd.solve(residual == 0, u, solver_parameters={"snes_type": "ksponly"})
        return fd.assemble(u * fd.dx)

    report = lemopt.check_derivative(lemopt.TapedProblem(one_newton_step), PHASES)
    assert not report and "not found" in str(report) and "uadrature" not in str(report)


def test_phases_with_no_interface_do_not_pass():
    report = lemopt.check_derivative(PROBLEM, lemopt.Envelope(MESH, [0, 1, 2]))
    assert not report and np.isnan(report.cut_cell_rate) and "no interface" in str(report)


def test_what_leaves_the_tape_is_named():
    problem = lemopt.TapedProblem(lambda p: fd.sqrt(p.volumes()[0]) + p.volumes()[1])
    report = lemopt.check_derivative(problem, PHASES)
    assert not report and "has left the tape" in str(report)
    with pytest.raises(lemopt.InputError, match="has left the tape"):
        problem.fraction_derivative(PHASES)


class Squares(lemopt.Problem):
    def __init__(self, factors):
        self.factors = np.array(factors)

    def value(self, phases):
        return phases.volumes() ** 2 @ [1, 2, 5]

    def fraction_derivative(self, phases):
        cells = lemopt.Volume(0).fraction_derivative(phases)[:, :1]
        return cells * 2 * phases.volumes() * [1, 2, 5] * self.factors


@pytest.mark.parametrize(
    "factors, cause",
    [
        (-1, "fraction_derivative has the wrong sign"),
        (0.5, "it is 0.5 times"),
        ([1, 3, 1], "column of phase 1"),
        ([2, 3, 0], "not the derivative of value"),
    ],
)
def test_a_problem_with_no_functional_is_checked(factors, cause):
    assert lemopt.check_derivative(Squares(1) + lemopt.Perimeter(), PHASES)
    report = lemopt.check_derivative(Squares(factors), PHASES)
    assert not report and report.cut_cell_rate < 1.1 and cause in str(report)


def test_a_formula_is_not_passed_unchecked():
    with pytest.raises(lemopt.InputError, match="needs a functional"):
        lemopt.check_derivative(Squares(1), PHASES, formula())
