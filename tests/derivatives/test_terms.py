"""check_derivative finds the wrong term, inside the domain and on its boundary."""

from functools import cache
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Tensors

from helpers import unit_mesh

MESH = unit_mesh(2, 8)
X = fd.SpatialCoordinate(MESH)
SEEDS = [[0.2, 0.3], [0.8, 0.4], [0.5, 0.9]]
PHASES = lemopt.Envelope.from_seeds(MESH, SEEDS)
K, F, A = [1, 5, 0.2], [1, 10, -4], [2, 20, 0.1]
EYE = fd.Identity(2)
slow = pytest.mark.slow


def heat(phases, flux=0):
    """J = ∫ u², with −div(k∇u) = f and k ∂u/∂n + a u = flux."""
    mesh = phases.mesh
    space = fd.FunctionSpace(mesh, "CG", 1)

    def solve(phases, name, source, flux):
        u, v = fd.Function(space, name=name), fd.TestFunction(space)
        inner = phases.mix(K) * fd.inner(fd.grad(u), fd.grad(v)) - source * v
        fd.solve(inner * fd.dx + (phases.mix(A) * u - flux) * v * fd.ds == 0, u)
        return u

    problem = lemopt.TapedProblem(lambda p: fd.assemble(solve(p, "u", p.mix(F), flux) ** 2 * fd.dx))
    k, f = phases.mix(K), phases.mix(F)
    u = solve(phases, "u", f, flux)
    p = solve(phases, "p", -2 * u, 0)
    du, dp, eye = fd.grad(u), fd.grad(p), fd.Identity(mesh.geometric_dimension)
    theta, n = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1)), fd.FacetNormal(mesh)
    stretch = fd.div(theta) - fd.dot(fd.grad(theta) * n, n)
    terms = {
        "misfit": Tensors(S1=u**2 * eye),
        "energy": Tensors(S1=k * fd.inner(du, dp) * eye),
        "shear": Tensors(S1=-k * fd.outer(du, dp)),
        "mirror": fd.inner(-k * fd.outer(dp, du), fd.grad(theta)) * fd.dx,
        "source": Tensors(S1=-f * p * eye),
        "robin": phases.mix(A) * u * p * stretch * fd.ds,
    }
    return SimpleNamespace(**locals())


@cache
def rod():
    return heat(PHASES)


def scaled(case, **factors):
    """The terms as Cofunctions, which need no further kernels."""
    terms = {}
    for name, term in case.terms.items():
        whole = term.distributed(case.phases) if isinstance(term, Tensors) else fd.assemble(term)
        whole.dat.data[:] *= factors.get(name, 1)
        terms[name] = whole
    return terms


def checked(case, terms, wrong, *words, **options):
    report = lemopt.check_derivative(case.problem, case.phases, terms, **options)
    print(report)
    said = " ".join(report.causes)
    assert not report and {name for name in terms if name in said} == set(wrong)
    assert all(word in said for word in words)
    return report


def test_right_terms_of_mixed_kinds_pass():
    terms = rod().terms | {"misfit": lambda phases: scaled(rod())["misfit"]}
    report = lemopt.check_derivative(rod().problem, PHASES, terms)
    assert report and not report.untested and report.boundary_error < 1e-12


@pytest.mark.parametrize(
    "factors, words",
    [
        ({"source": -1}, ["wrong sign"]),
        ({"robin": -1}, ["wrong sign"]),
        ({"energy": 1.00001}, ["1.00001 times"]),
        ({"shear": 2, "robin": 0.5, "misfit": 1.001}, ["is 2 times", "is 0.5 times", "1.001"]),
    ],
)
def test_wrong_factors_are_found(factors, words):
    checked(rod(), scaled(rod(), **factors), factors, *words)


def test_a_term_that_is_zero_is_missing_and_untested():
    report = checked(rod(), scaled(rod(), source=0), [], "missing")
    assert any('"source"' in note for note in report.untested)


def test_terms_that_are_alike_are_not_told_apart():
    terms = scaled(rod(), source=0.5) | {"twin": scaled(rod(), source=2)["source"]}
    checked(rod(), terms, ["source", "twin"], "cannot be told apart")


def test_no_term_is_blamed_where_any_would_fit():
    case = heat(lemopt.Envelope.from_seeds(unit_mesh(2, 2), SEEDS))
    checked(case, scaled(case, source=-1), [], "finer mesh")


def test_a_transposed_term_is_found():
    terms = scaled(rod()) | {"mirror": rod().terms["mirror"], "shear": Tensors()}
    checked(rod(), terms, ["mirror"], "1 times itself plus 1 times its transpose")


def test_boundary_terms_may_be_left_out():
    terms = {name: term for name, term in rod().terms.items() if name != "robin"}
    report = lemopt.check_derivative(rod().problem, PHASES, terms)
    assert report and "Not tested: velocities on the boundary" in str(report)


@pytest.mark.parametrize("terms, message", [({}, "is empty"), ({"load": X}, 'term "load"')])
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(lemopt.InputError, match=message):
        lemopt.check_derivative(rod().problem, PHASES, terms)


def whole(c, source=1, robin=1):
    s1 = (c.u**2 + c.k * fd.inner(c.du, c.dp) - source * c.f * c.p) * c.eye
    s1 -= c.k * (fd.outer(c.du, c.dp) + fd.outer(c.dp, c.du))
    return fd.inner(s1, fd.grad(c.theta)) * fd.dx + robin * c.terms["robin"]


@slow
@pytest.mark.parametrize("slip, text", [({"source": -1}, "10*fraction_1"), ({"robin": -1}, "*ds")])
def test_a_summand_of_an_unnamed_formula_is_found(slip, text):
    report = lemopt.check_derivative(rod().problem, PHASES, whole(rod(), **slip))
    print(report)
    [cause] = report.causes
    assert text in cause and "wrong sign" in cause and "outer" not in cause


@slow
@pytest.mark.parametrize(
    "name, term, words",
    [
        ("shear", lambda c: Tensors(S1=-c.k * fd.outer(c.dp, c.du)), "should be transposed"),
        ("energy", lambda c: Tensors(S1=fd.inner(c.du, c.dp) * EYE), "5 in phase 1"),
        ("source", lambda c: Tensors(S1=-PHASES.mix([1, 10, 4]) * c.p * EYE), "4*fraction_2"),
        ("robin", lambda c: c.u * c.p * c.stretch * fd.ds, "20 in phase 1"),
        ("robin", lambda c: PHASES.mix(A) * c.u * c.p * fd.div(c.theta) * fd.ds, "Dθ n·n"),
        (None, lambda c: Tensors(S1=-c.f * c.u * EYE), "wrong in more than a factor"),
    ],
)
def test_a_term_that_is_wrong_in_more_than_a_factor(name, term, words):
    terms = rod().terms | {name or "source": term(rod())}
    if name == "shear":  # else either of the two could be the transposed one
        terms["mirror"] = scaled(rod())["mirror"]
    checked(rod(), terms, [name] if name else [], words)


@slow
def test_s1_is_not_blamed_for_the_s0_that_would_balance_it():
    problem = lemopt.TapedProblem(lambda phases: fd.assemble(phases.mix([1, 2, 5]) * X[0] * fd.dx))
    terms = {"density": Tensors(S1=PHASES.mix([1, 2, 5]) * X[0] * EYE)}
    checked(SimpleNamespace(problem=problem, phases=PHASES), terms, [], "S0 is missing")


@slow
def test_a_boundary_term_beside_one_that_is_left_out_is_named_as_untested():
    case = heat(PHASES, flux=X[0])
    report = lemopt.check_derivative(case.problem, PHASES, case.terms)
    assert report and '"robin"' in report.untested[0]
    flux = -(X[0] * case.stretch + case.theta[0]) * case.p * fd.ds
    report = lemopt.check_derivative(case.problem, PHASES, case.terms | {"flux": flux})
    assert report and not report.untested
    checked(case, case.terms | {"flux": -flux}, ["flux"], "wrong sign")


@slow
@pytest.mark.parametrize("mesh", [lambda: fd.UnitDiskMesh(2), lambda: unit_mesh(3, 4)])
def test_a_boundary_term_is_tested_on_curved_boundaries_and_in_3d(mesh):
    mesh = mesh()
    seeds = np.column_stack([SEEDS, [0.3, 0.6, 0.5]])[:, : mesh.geometric_dimension]
    case = heat(lemopt.Envelope.from_seeds(mesh, seeds))
    assert lemopt.check_derivative(case.problem, case.phases, case.terms)
    checked(case, scaled(case, robin=-1), ["robin"], "wrong sign")


@slow
def test_sliding_velocities_test_a_formula_that_is_wrong_for_normal_ones():
    terms = rod().terms | {"offset": Tensors(S1=EYE)}
    report = lemopt.check_derivative(rod().problem, PHASES, terms)
    assert report and report.boundary_error < 1e-12 and '"offset"' in report.untested[0]
    checked(rod(), terms | {"robin": -terms["robin"]}, ["robin"], "wrong sign")


@cache
def stream():
    """J = ∫ u², with −div(k∇u) + b·∇u + u³ = f(x), and u given on the left."""
    space, b, f = fd.FunctionSpace(MESH, "CG", 1), fd.as_vector([3, 1]), 9 * X[0] * X[1]
    v, options = fd.TestFunction(space), {"snes_rtol": 1e-14, "snes_atol": 1e-13}

    def state(phases):
        u = fd.Function(space, name="u")
        form = phases.mix(K) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
        form += (fd.dot(b, fd.grad(u)) + u**3 - f) * v * fd.dx + u * v * fd.ds(2)
        fd.solve(form == 0, u, fd.DirichletBC(space, X[1] ** 2, 1), solver_parameters=options)
        return u, form

    problem = lemopt.TapedProblem(lambda phases: fd.assemble(state(phases)[0] ** 2 * fd.dx))
    (u, form), p, k = state(PHASES), fd.Function(space, name="p"), PHASES.mix(K)
    adjoint = fd.adjoint(fd.derivative(form, u))
    fd.solve(adjoint == -2 * u * v * fd.dx, p, fd.DirichletBC(space, 0, 1))
    du, dp = fd.grad(u), fd.grad(p)
    terms = {
        "misfit": Tensors(S1=u**2 * EYE),
        "diffusion": Tensors(S1=k * (fd.inner(du, dp) * EYE - fd.outer(du, dp) - fd.outer(dp, du))),
        "convection": Tensors(S1=p * (fd.dot(b, du) * EYE - fd.outer(du, b))),
        "reaction": Tensors(S1=u**3 * p * EYE),
        "source": Tensors(S0=-p * fd.grad(f), S1=-f * p * EYE),
        "robin": u * p * fd.TestFunction(fd.VectorFunctionSpace(MESH, "CG", 1))[1].dx(1) * fd.ds(2),
    }
    return SimpleNamespace(phases=PHASES, **locals())


@slow
@pytest.mark.parametrize(
    "name, term, words",
    [
        (
            "convection",
            lambda c: Tensors(S1=c.p * (fd.dot(c.b, c.du) * EYE - fd.outer(c.b, c.du))),
            "should be transposed",
        ),
        (
            "diffusion",
            lambda c: Tensors(S1=c.k * (fd.inner(c.du, c.dp) * EYE - 2 * fd.outer(c.du, c.dp))),
            "0.5 times its transpose",
        ),
        ("reaction", lambda c: Tensors(S1=3 * c.u**3 * c.p * EYE), "is 3 times"),
        ("source", lambda c: Tensors(S0=c.p * fd.grad(c.f), S1=-c.f * c.p * EYE), "wrong sign"),
        ("robin", lambda c: 2 * c.terms["robin"], "is 2 times"),
        (None, lambda c: Tensors(S1=-c.f * c.p * EYE), "missing"),
    ],
)
def test_slips_in_a_nonlinear_flow(name, term, words):
    case = stream()
    report = lemopt.check_derivative(case.problem, PHASES, case.terms)
    assert report and not report.untested
    checked(case, case.terms | {name or "source": term(case)}, [name] if name else [], words)


@slow
@pytest.mark.parametrize(
    "slip, words",
    [("half", "is 0.5 times"), ("order", "transpose"), ("load", "wrong sign"), ("lame", "tr")],
)
def test_slips_in_elasticity(slip, words):
    space, load = fd.VectorFunctionSpace(MESH, "CG", 1), fd.as_vector([0.3, -1])

    def stress(phases, u, two=2, lame=1.5):
        strain = fd.sym(fd.grad(u))
        return phases.mix(K) * (two * strain + lame * fd.tr(strain) * EYE)

    def state(phases):
        u, v = fd.Function(space, name="u"), fd.TestFunction(space)
        form = (fd.inner(stress(phases, u), fd.grad(v)) - fd.dot(load, v)) * fd.dx
        fd.solve(form == 0, u, fd.DirichletBC(space, 0, 1))
        return u

    problem = lemopt.TapedProblem(lambda phases: fd.assemble(fd.dot(load, state(phases)) * fd.dx))
    u = state(PHASES)
    sigma = stress(PHASES, u, 1 if slip == "half" else 2, 1 if slip == "lame" else 1.5)
    work = (-2 if slip == "load" else 2) * fd.dot(load, u)
    shear = sigma * fd.grad(u) if slip == "order" else fd.grad(u).T * sigma
    formula = Tensors(S1=2 * shear + (work - fd.inner(sigma, fd.grad(u))) * EYE)
    report = lemopt.check_derivative(problem, PHASES, formula)
    print(report)
    [cause] = report.causes
    assert cause.startswith("In the formula") and words in cause
