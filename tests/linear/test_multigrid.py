"""The multigrid of large 3D problems, forced on small ones."""

from functools import partial

import firedrake as fd
import pytest

import lemopt
from lemopt.core.boxes import box_mesh
from lemopt.derivatives.last_fitting import sharp_phases
from lemopt.linear import solver as linear
from lemopt.linear.multigrid import PLAIN_AGGREGATION


@pytest.fixture
def multigrid(monkeypatch):
    monkeypatch.setattr(linear, "DIRECT_LIMIT_3D", 100)
    monkeypatch.setitem(PLAIN_AGGREGATION, "pc_gamg_coarse_eq_limit", 200)  # more levels


def perforated(cells, radius=0.31):
    mesh = box_mesh([2 * cells, cells, cells], [2, 1, 1])
    x, y, z = fd.SpatialCoordinate(mesh)
    holes = [fd.sqrt((x - a) ** 2 + (y - b) ** 2) - radius for a, b in [(0.5, 0.52), (1.4, 0.47)]]
    return lemopt.Envelope.from_shapes(mesh, [[*holes, 0.37 - abs(z - 0.51) + 0.02 * x**4]])


def beam(mesh, void=1e-4):
    return lemopt.Structure(mesh, [1, void], 0.3, [{2: (0, -1, 0)}], clamped=1)


def iterations(physics, phases, void):
    if physics == "elasticity":
        problem = beam(phases.mesh, void).compliance()
        solver = problem.body.solver
    else:
        problem = lemopt.HeatSink(phases.mesh, [1, void], [1, 1], 1)
        solver = problem._solver
    problem.value(phases)
    assert solver._ksp.pc.getMGLevels() > 1
    return solver._ksp.getIterationNumber()


@pytest.mark.parametrize("physics", ["elasticity", "heat"])
def test_iterations_stay_bounded_at_a_high_contrast_and_on_the_fitted_mesh(physics, multigrid):
    coarse, fine = perforated(6), perforated(12)
    uniform = iterations(physics, coarse, 1.0)
    counts = [iterations(physics, p, 1e-4) for e in (coarse, fine) for p in (e, sharp_phases(e))]
    assert max(counts) <= 3 * uniform


def test_a_compliance_is_exact_to_the_square_of_the_tolerance(monkeypatch):
    phases = perforated(4)
    x = fd.SpatialCoordinate(phases.mesh)
    near = phases.transported(x, 1e-8)
    exact = beam(phases.mesh).compliance()
    expected = exact.value(near) - exact.value(phases)
    monkeypatch.setattr(linear, "DIRECT_LIMIT_3D", 100)
    problem = beam(phases.mesh).compliance()
    change = -problem.value(phases) + problem.value(near)  # from the first solution as a guess
    assert problem.body.solver.iterative and change == pytest.approx(expected, rel=1e-2)


@pytest.mark.parametrize(
    ("poisson", "cases", "pays"), [(0.3, 1, True), (0.3, 9, False), (0.4999, 1, False)]
)
def test_multigrid_gives_way_to_factors_where_it_is_slow(poisson, cases, pays, monkeypatch):
    phases = perforated(6)
    loads = [{2: (k, -1, 0)} for k in range(cases)]
    compliance = partial(lemopt.Compliance, phases.mesh, [1, 1e-4], poisson, loads, 1)
    exact = compliance()
    monkeypatch.setattr(linear, "BULKY", 10)
    monkeypatch.setitem(PLAIN_AGGREGATION, "pc_gamg_coarse_eq_limit", 200)
    tried = compliance()
    for each in (phases, perforated(6, 0.2).transferred(phases.mesh)):
        assert tried.value(each) == pytest.approx(exact.value(each), rel=1e-9)
        assert tried.body.solver.iterative == pays and not exact.body.solver.iterative


def test_a_users_tolerance_and_multigrid_options_win(multigrid):
    phases = perforated(4)
    options = {"ksp_rtol": 1e-11, "mg_levels_pc_type": "sor"}
    problem = lemopt.Compliance(
        phases.mesh, [1, 1e-4], 0.3, [{2: (0, -1, 0)}], 1, solver_options=options
    )
    problem.value(phases)
    ksp = problem.body.solver._ksp
    assert ksp.rtol == 1e-11 and ksp.pc.getMGSmoother(1).pc.getType() == "sor"


def warmth(phases, **parameters):
    space = fd.FunctionSpace(phases.mesh, "CG", 1)
    u, v, t = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)
    balance = phases.mix([1, 1e-4]) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx == v * fd.dx
    parameters = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10} | parameters
    fd.solve(balance, t, bcs=fd.DirichletBC(space, 0, 1), solver_parameters=parameters)
    return fd.assemble(t * fd.dx)


def test_a_taped_multigrid_converges_among_slivers():
    phases = perforated(4)  # where PETSc's own smoother is indefinite
    direct = partial(warmth, ksp_type="preonly", pc_type="lu")
    found, expected = (lemopt.TapedProblem(f, fitted=True).value(phases) for f in (warmth, direct))
    assert found == pytest.approx(expected, rel=1e-7)
