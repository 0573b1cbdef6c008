"""Eigenvalues on the tape, against exact spectra, difference quotients and Hadamard's formula."""

import json
import sys

import eigen_cases
import firedrake as fd
import numpy as np
import pytest
from eigen_cases import (
    drum,
    free_body,
    inclusion,
    laplacian,
    membrane,
    mixed_space,
    mostly_negative,
)
from scipy.linalg import eigh
from scipy.special import jn_zeros

import lemopt
from lemopt import InputError, SolveError, TapedProblem

from commands import launch
from helpers import applied, ball, rate, unit_mesh

slow = pytest.mark.slow
DISC = jn_zeros(0, 1)[0] ** 2


@pytest.mark.parametrize(
    "held, potential, exact",
    [(True, 0, [2, 5, 5, 8]), (False, 0, [0, 1, 1, 2]), (True, -700, [2, 5, 5, 8])],
    ids=["Dirichlet", "singular", "indefinite"],
)
def test_the_squares_eigenvalues_converge_at_second_order(held, potential, exact):
    cells, errors = [8, 16, 32], []
    for count in cells:
        stiffness, mass, space = laplacian(fd.UnitSquareMesh(count, count, diagonal="crossed"))
        wall = fd.DirichletBC(space, 0, "on_boundary") if held else None
        values = lemopt.eigenvalues(stiffness + fd.Constant(potential) * mass, mass, 4, wall)
        errors.append(np.array(values) - potential - np.pi**2 * np.array(exact))
        assert held or abs(values[0]) < 1e-10
    assert rate(cells, np.array(errors)[:, 1:]) == pytest.approx([2] * 3, abs=0.06)


@slow
def test_intervals_and_extruded_meshes():
    line = fd.UnitIntervalMesh(8)
    for mesh, exact in ((line, [0, 1, 4]), (fd.ExtrudedMesh(line, 8), [0, 1, 1])):
        values = lemopt.eigenvalues(*laplacian(mesh, degree=2)[:2], count=3)
        assert np.array(values) / np.pi**2 == pytest.approx(exact, rel=1e-3, abs=1e-10)


@pytest.mark.parametrize("held", [True, False], ids=["definite", "singular"])
@pytest.mark.parametrize("edge", [0.3, 0.55, 0.9, 0.93, 1.1])
def test_a_mass_that_changes_sign_gives_the_eigenvalues_of_dense_matrices(edge, held):
    stiffness, mass, space = laplacian(mesh := fd.UnitSquareMesh(8, 8, diagonal="crossed"))
    (v, u), x = mass.arguments(), fd.SpatialCoordinate(mesh)
    mass = (x[0] - fd.Constant(edge)) * u * v * fd.dx
    wall = fd.DirichletBC(space, 0, "on_boundary") if held else None
    free = np.setdiff1d(np.arange(space.dim()), wall.nodes if held else [])
    K, M = (fd.assemble(form).petscmat[:, :][np.ix_(free, free)] for form in (stiffness, mass))
    shift = 0 if held else 0.1 * np.sign(0.5 - edge)  # which makes the stiffness definite
    inverses = eigh(M, K + shift * M)[0][::-1]
    exact = 1 / inverses[inverses > 1e-12] - shift
    if held and edge == 0.9:
        assert exact[0] == pytest.approx(34064.78, abs=0.01)
    for count in (1, 8, 9):
        if count <= len(exact):
            values = lemopt.eigenvalues(stiffness, mass, count, wall)
            assert values == pytest.approx(exact[:count], rel=1e-9, abs=1e-10)
        else:
            with pytest.raises(SolveError, match="too few"):
                lemopt.eigenvalues(stiffness, mass, count, wall)


def test_a_mixed_space_with_an_indefinite_stiffness():
    stiffness, mass, space = laplacian(mesh := unit_mesh(2, 8))
    plain = lemopt.eigenvalues(stiffness, mass, 2, fd.DirichletBC(space, 0, "on_boundary"))
    assert mixed_space(mesh) == pytest.approx(np.array(plain) - 50, rel=1e-10)


@pytest.mark.parametrize("dim, cells", [(2, 8), pytest.param(3, 4, marks=slow)])
@pytest.mark.parametrize(
    "function, fitted",
    [
        (lambda phases: np.divide(*membrane(phases)), False),
        pytest.param(free_body, False, marks=slow),
        pytest.param(mostly_negative, False, marks=slow),
        pytest.param(lambda phases: drum(phases, 2)[1] * phases.volumes()[1], True, marks=slow),
    ],
    ids=["ratio", "free body", "indefinite mass", "submesh"],
)
def test_derivatives_pass_their_checks(function, fitted, dim, cells):
    problem = TapedProblem(function, fitted=fitted)
    lemopt.check_derivative(problem, inclusion(dim, cells)).assert_correct()


@slow
def test_a_buckling_load_is_differentiated_through_its_state():
    def load_factor(phases):
        stiffness, _, space = laplacian(phases.mesh)
        (v, u), state = stiffness.arguments(), fd.Function(space)
        wall = fd.DirichletBC(space, 0, 1)
        fd.solve(stiffness == phases.mix([1, -4]) * v * fd.dx, state, bcs=wall)
        return lemopt.eigenvalues(stiffness, (state + 0.25) * u * v * fd.dx, bcs=wall)[0]

    problem, phases = TapedProblem(load_factor), inclusion(2, 8)
    lemopt.check_derivative(problem, phases).assert_correct()
    assert problem.value(phases) > 0


@slow
def test_an_inexact_quadrature_is_named():
    def wavy(phases):
        stiffness, mass, _ = laplacian(phases.mesh)
        (v, u), x = mass.arguments(), fd.SpatialCoordinate(phases.mesh)
        potential = fd.exp(3 * fd.sin(40 * x[0])) * phases.fractions[1] * u * v * fd.dx
        return lemopt.eigenvalues(stiffness + potential, mass)[0]

    report = lemopt.check_derivative(TapedProblem(wavy), inclusion(2, 8))
    assert "Quadrature" in report.causes[0]


def test_a_disc_follows_hadamards_formula_and_shows_its_mode():
    mesh, radius = unit_mesh(2, 24), 0.4
    phases = lemopt.Envelope.from_shapes(mesh, [ball(mesh, [0.5, 0.5], radius)])
    problem = TapedProblem(lambda phases: drum(phases)[0], fitted=True)
    assert problem.value(phases) == pytest.approx(DISC / radius**2, rel=4e-3)
    # λ′ = −∫ (∂u/∂n)² θ·n, and on a disc (∂u/∂n)² = λ / area.
    x, y = fd.SpatialCoordinate(mesh)
    slope = applied(problem.cut_cell_derivative(phases), fd.as_vector([x * y, y]))
    assert slope == pytest.approx(-1.5 * DISC / radius**2, rel=0.01)
    mode = problem.result_fields(phases)["mode_1"].dat.data_ro
    assert np.nanmax(mode) == pytest.approx(1 / (np.sqrt(np.pi) * radius * 0.51915), rel=0.02)


@pytest.mark.parametrize("dim, cells", [(2, 8), pytest.param(3, 4, marks=slow)])
def test_slivers_change_no_eigenvalue(dim, cells):
    def both(phases):
        stiffness, mass, _ = laplacian(fd.Submesh(phases.mesh, subdomain_id=2), degree=2)
        return drum(phases, 2)[1] + lemopt.eigenvalues(stiffness, mass, 2)[1]

    mesh, problem = unit_mesh(dim, cells, regular=True), TapedProblem(both, fitted=True)
    values = []
    for gap in (1e-6, 1e-7, 1e-8, 4e-9):  # by which the ball passes some vertices
        shape = ball(mesh, [0.5] * dim, np.sqrt(2) / 4 + gap)
        values.append(problem.value(lemopt.Envelope.from_shapes(mesh, [shape])))
    assert values == pytest.approx([values[0]] * 4, rel=1e-4)


def centred_disc(cells):
    mesh = fd.UnitSquareMesh(cells, cells, diagonal="crossed")
    return lemopt.Envelope.from_shapes(mesh, [ball(mesh, [0.5, 0.5], 0.26)])


def test_a_repeated_eigenvalue_has_the_mean_derivative_of_its_modes():
    phases = centred_disc(8)
    second = TapedProblem(lambda phases: membrane(phases, 2)[1])
    mean = TapedProblem(lambda phases: sum(membrane(phases, 3)[1:]) / 2)
    assert second.value(phases) == pytest.approx(mean.value(phases), rel=1e-12)
    expected = mean.fraction_derivative(phases)
    assert second.fraction_derivative(phases) == pytest.approx(
        expected, abs=2e-4 * np.ptp(expected)
    )


def test_a_symmetric_start_does_not_stay_at_the_saddle_of_a_double_eigenvalue():
    def second(phases):
        stiffness, mass, space = laplacian(phases.mesh)
        v, u = mass.arguments()
        wall = fd.DirichletBC(space, 0, "on_boundary")
        return lemopt.eigenvalues(stiffness, phases.mix([1, 4]) * u * v * fd.dx, 2, wall)[1]

    start, problem = centred_disc(12), TapedProblem(second)
    area = lemopt.Constraint(lemopt.Volume(1), equals=start.volumes()[1])
    end = lemopt.LBFGS(problem, start, constraints=[area], iterations=6).run()
    assert end.objective < 0.93 * problem.value(start)  # no symmetric shape gains 1 %


@slow
def test_a_run_converges_where_two_eigenvalues_meet():
    """Krahn and Szegő: two equal discs have the least second eigenvalue for their area."""
    mesh = fd.RectangleMesh(24, 12, 2, 1, diagonal="crossed")
    x, y = fd.SpatialCoordinate(mesh)
    ellipses = [(0.5, 0.5, 0.4, 0.22), (1.45, 0.52, 0.25, 0.38)]
    levels = [fd.sqrt(((x - a) / c) ** 2 + ((y - b) / d) ** 2) - 1 for a, b, c, d in ellipses]
    start = lemopt.Envelope.from_shapes(mesh, [0.25 * fd.min_value(*levels)])
    problem = TapedProblem(lambda phases: drum(phases, 2)[1] * phases.volumes()[1], fitted=True)
    optimizer = lemopt.LBFGS(problem, start)
    assert optimizer.run().objective == pytest.approx(2 * np.pi * DISC, rel=1e-3)
    assert optimizer.stop_reason.startswith("converged")


def test_bad_input_is_named():
    stiffness, mass, space = laplacian(mesh := unit_mesh(2, 4))
    (v, u), other = mass.arguments(), laplacian(mesh, degree=2)
    elsewhere = fd.Function(fd.FunctionSpace(unit_mesh(2, 8), "DG", 0))
    for words, arguments in [
        ("whole number", (stiffness, mass, 0)),
        ("whole number", (stiffness, mass, 1.5)),
        ("free unknowns", (stiffness, mass, 1000)),
        ("bilinear", (stiffness, v * fd.dx)),
        ("bilinear", (fd.assemble(stiffness), mass)),
        ("one space", (stiffness, other[1])),
        ("one mesh", (stiffness, elsewhere * u * v * fd.dx(mesh))),
        ("stiffness is not symmetric", (stiffness + u.dx(0) * v * fd.dx, mass)),
        ("homogeneous", (stiffness, mass, 1, fd.DirichletBC(space, 1, 1))),
        ("forms' space", (stiffness, mass, 1, [fd.DirichletBC(other[2], 0, 1)])),
        ("DirichletBCs", (stiffness, mass, 1, "on_boundary")),
    ]:
        with pytest.raises(InputError, match=words):
            lemopt.eigenvalues(*arguments)
    for words, factors in [("not finite", (np.nan, 1)), ("no lower", (-1, 0)), ("mass", (1, 0))]:
        first, second = map(fd.Constant, factors)
        with pytest.raises(SolveError, match=words):
            lemopt.eigenvalues(stiffness + first * mass, second * mass)


@slow
def test_two_ranks_agree_with_one():
    result = launch([sys.executable, "-m", "mpi4py", eigen_cases.__file__], ranks=2)
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == pytest.approx(eigen_cases.figures(), rel=1e-7)
