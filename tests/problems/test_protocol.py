"""A built-in problem reaches the strategy only in ways that a subclass and a sum keep."""

import warnings
from functools import cache

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Constraint, Envelope, Multilevel, Volume

from helpers import ball, unit_mesh

pytestmark = pytest.mark.filterwarnings("ignore::lemopt.errors.Caveat")

BRIEF = {"tolerance": 0.5, "nucleation": False}  # which still ends with steps on the fitted mesh


def empty(mesh, count=2):
    return Envelope.from_shapes(mesh, [None] * (count - 1))


def heat_sink(kind):
    mesh, limit = unit_mesh(2, 16, regular=True), Constraint(Volume(1), at_most=0.2)
    options = {"constraints": [limit], "coarse_meshes": [unit_mesh(2, 12)]} | BRIEF
    return kind(mesh, [1, 100], [1, 1], [1]), empty(mesh), options


def compliance(kind):
    mesh = unit_mesh(2, 16, regular=True)
    options = {"constraints": [Constraint(Volume(0), at_most=0.5)]} | BRIEF
    return kind(mesh, [1, 1e-4], 0.3, [{2: (0, -1)}], 1), empty(mesh), options


def boundary_data(kind, **keywords):
    mesh = unit_mesh(2, 16, regular=True)
    currents = [{1: 1, 2: -1}, {3: 1, 4: -1}]
    truth = Envelope.from_shapes(mesh, [ball(mesh, (0.6, 0.4), 0.2)])
    data = lemopt.simulate_measurements(truth, [1, 3], currents, mesh, noise=0.005)
    options = {"coarse_meshes": [unit_mesh(2, 12)], "iterations": 12}
    return kind(mesh, [1, 4], currents, data, **keywords), empty(mesh), options


@cache
def tank_recordings():
    tank = lemopt.Electrodes.on_disc(radius=1, count=8, width=0.3, cells=20)
    protocol, mesh = lemopt.Protocol.named("adjacent", 8), tank.mesh
    truth = Envelope.from_shapes(mesh, [ball(mesh, (0.4, 0.2), 0.3), ball(mesh, (-0.4, 0), 0.25)])
    return (tank, protocol) + tuple(
        lemopt.simulate_readings(truth, sigmas, tank, protocol, 0.02, noise=1e-3, seed=seed)
        for seed, sigmas in enumerate(([1, 0.01, 100], [1, 1, 1]))
    )


def electrode_fit(kind):
    fit = kind(*tank_recordings())
    return fit, empty(fit.electrodes.mesh, 3), {"method": lemopt.GaussNewton}


def perimeter(kind):
    mesh = unit_mesh(2, 12)
    thirds = [Constraint(Volume(k), equals=1 / 3) for k in range(3)]
    start = Envelope.from_seeds(mesh, [(0.2, 0.3), (0.7, 0.2), (0.5, 0.8)])
    return kind(), start, {"constraints": thirds, "iterations": 12}


def volume(kind):
    mesh = unit_mesh(2, 16, regular=True)
    beam, solid = compliance(lemopt.Compliance)[0], empty(mesh)
    limit = Constraint(beam, at_most=2 * beam.value(solid))
    return kind(0), solid, {"constraints": [limit], "iterations": 8}


def wetted_area(kind):
    mesh = unit_mesh(2, 12)
    start = Envelope.from_shapes(mesh, [ball(mesh, (0.4, 0.1), 0.3)])
    rules = [Constraint(Volume(1), equals=0.2), Constraint(lemopt.Perimeter(), at_most=1.3)]
    return kind(1), start, {"constraints": rules, "iterations": 4}


def taped(kind):
    def weight(phases):
        height = fd.SpatialCoordinate(phases.mesh)[1]
        return fd.assemble(phases.fractions[1] * height * fd.dx)

    options = {"constraints": [Constraint(Volume(1), equals=0.3)], "iterations": 4}
    return kind(weight), empty(unit_mesh(2, 12)), options


def misfit(kind):
    mesh = unit_mesh(2, 12)
    data = Envelope.from_shapes(mesh, [ball(mesh, (0.6, 0.4), 0.25)]).fractions[1]

    def mean_square(phases):
        return fd.assemble((phases.fractions[1] - data) ** 2 * fd.dx)

    return kind(mean_square, noise=0.05, readings=300), empty(mesh), {"iterations": 4}


CASES = {
    lemopt.HeatSink: heat_sink,
    lemopt.Compliance: compliance,
    lemopt.VoltageFit: lambda kind: boundary_data(kind, unknown=[1]),
    lemopt.KohnVogelius: boundary_data,
    lemopt.ElectrodeFit: electrode_fit,
    lemopt.Perimeter: perimeter,
    lemopt.Volume: volume,
    lemopt.WettedArea: wetted_area,
    lemopt.TapedProblem: taped,
    lemopt.Misfit: misfit,
}


def test_every_built_in_problem_has_a_case():
    public = [getattr(lemopt, name) for name in lemopt.__all__]
    problems = {p for p in public if isinstance(p, type) and issubclass(p, lemopt.Problem)}
    assert problems - {lemopt.Problem, lemopt.LeastSquares} == set(CASES)


@pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.__name__)
def test_a_subclass_a_multiple_and_a_sum_end_at_the_same_phases(kind):
    def end(made, wrapped=lambda problem: problem):
        problem, start, options = CASES[kind](made)
        step = Multilevel(wrapped(problem), start, **options).run()
        return step.iteration, np.array([chi.dat.data_ro for chi in step.phases.fractions])

    iterations, fractions = end(kind)
    assert iterations > 2 and 0 < fractions[1].mean() < 1
    for other_iterations, other in (
        end(type("Subclass", (kind,), {})),
        end(kind, lambda problem: 2 * problem),
        end(kind, lambda problem: problem + 0 * Volume(1)),
    ):
        assert other_iterations == iterations and other == pytest.approx(fractions, abs=1e-9)


def test_a_subclass_keeps_its_own_value_on_other_meshes():
    class Costly(lemopt.HeatSink):
        def value(self, phases):
            return super().value(phases) + phases.volumes()[1]

    plain, costly = (heat_sink(kind)[0] for kind in (lemopt.HeatSink, Costly))
    mesh, coarse = unit_mesh(2, 16, regular=True), unit_mesh(2, 12)
    disc = Envelope.from_shapes(mesh, [ball(mesh, (0.3, 0.5), 0.2)])
    moved = disc.transferred(coarse)
    assert costly.sharp_value(disc) - plain.sharp_value(disc) == pytest.approx(disc.volumes()[1])
    gap = costly.on(coarse).value(moved) - plain.on(coarse).value(moved)
    assert gap == pytest.approx(moved.volumes()[1])


def test_a_subclass_that_is_tied_to_its_mesh_stays_there_with_a_warning():
    mesh = unit_mesh(2, 16, regular=True)

    class Tied(lemopt.HeatSink):
        def value(self, phases):
            return super().value(phases) + np.zeros(mesh.num_cells()) @ phases.fractions[1].dat.data

    problem, start, options = heat_sink(Tied)
    with warnings.catch_warnings(record=True, action="always") as caught:
        optimizer = Multilevel(problem, start, **options)
    assert optimizer.meshes == [mesh] and "No coarser mesh" in str(caught[0].message)
    assert optimizer.run().objective < 0.4 * problem.value(start)


def test_a_compliance_limit_keeps_the_solid_under_its_load():
    problem, start, options = volume(Volume)
    optimizer = Multilevel(problem, start, **options)
    end = optimizer.run().phases
    loaded = fd.assemble(end.fractions[0] * fd.ds(2))
    assert loaded == pytest.approx(1) and end.volumes()[0] < 0.7


def test_a_sharp_derivative_is_the_slope_of_the_sharp_value():
    problem, mesh = heat_sink(lemopt.HeatSink)[0], unit_mesh(2, 16, regular=True)
    whole = 3 * problem + 0.1 * lemopt.Perimeter()
    disc = Envelope.from_shapes(mesh, [ball(mesh, (0.43, 0.51), 0.23)])
    swell = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    swell.interpolate(fd.SpatialCoordinate(mesh) - fd.Constant((0.4, 0.5)))
    behind, ahead = (whole.sharp_value(disc.transported(swell, t)) for t in (-1e-5, 1e-5))
    slope = np.vdot(whole.sharp_derivative(disc).dat.data_ro, swell.dat.data_ro)
    assert slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)
