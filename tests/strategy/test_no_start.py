"""Runs that begin with no interface, or far from their constraints."""

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Constraint, Envelope, Multilevel, Perimeter, Volume
from lemopt.core.meshes import disc_mesh
from lemopt.motion.topology import components

from conduction_cases import reference_problem
from helpers import ball, unit_mesh


def empty(mesh, count):
    return Envelope.from_shapes(mesh, [None] * (count - 1))


def test_a_layer_is_told_from_inclusions_with_no_start():
    problem, _, truth = reference_problem(48, noise=0.005, kind=lemopt.VoltageFit)
    result = Multilevel(problem, empty(truth.mesh, 3)).run().phases
    assert sorted(piece.phase for piece in components(result._stack)) == [0, 1, 2, 2]
    assert lemopt.error_percent(result, truth, [1, 3, 15]) < 4


def test_a_misfit_with_no_jacobian_finds_an_inclusion_beside_a_frozen_one():
    mesh = unit_mesh(2, 24, True)
    known, currents = ball(mesh, (0.25, 0.3), 0.12), lemopt.paper_currents(mesh)
    truth = Envelope.from_shapes(mesh, [[known, ball(mesh, (0.65, 0.65), 0.18)]])
    data = lemopt.simulate_measurements(truth, [1, 3], currents, mesh)
    problem = lemopt.KohnVogelius(mesh, [1, 3], currents, data)
    frozen = {1: ball(mesh, (0.25, 0.3), 0.04)}
    result = Multilevel(problem, empty(mesh, 2), frozen=frozen, iterations=25).run().phases
    assert lemopt.error_percent(result, truth, [1, 3]) < 4


@pytest.mark.slow
def test_a_partition_needs_no_seeds_and_repeats():
    start = empty(disc_mesh(32), 6)
    equal = [Constraint(Volume(k), equals=start.volumes().sum() / 6) for k in range(6)]
    first, second = (Multilevel(Perimeter(), start, constraints=equal) for _ in range(2))
    assert first.run().objective == pytest.approx(5.4068, rel=0.005)  # Cox and Flikkema's
    assert first.objective == pytest.approx(second.run().objective, rel=1e-6)


def test_a_phase_that_a_constraint_needs_is_brought_in():
    mesh = unit_mesh(2, 24)
    halves = Envelope.from_shapes(mesh, [fd.SpatialCoordinate(mesh)[0] - 0.5, None])
    thirds = [Constraint(Volume(k), equals=1 / 3) for k in range(3)]
    result = Multilevel(Perimeter(), halves, constraints=thirds).run()
    assert result.objective == pytest.approx(2 / 3 + np.sqrt(3) / 4 + np.pi / 6, rel=0.003)


def test_a_volume_limit_is_met_within_five_iterations():
    mesh = unit_mesh(2, 32)
    x, y = fd.SpatialCoordinate(mesh)
    holes = Envelope(mesh, [0, 0.8 + fd.cos(4 * fd.pi * x) * fd.cos(4 * fd.pi * y)])
    beam = lemopt.Compliance(mesh, [1, 1e-4], 0.3, [{2: (0, -1)}], 1)
    limit = [Constraint(Volume(0), at_most=0.6)]
    assert holes.volumes()[0] > 0.9
    result = Multilevel(beam, holes, constraints=limit, iterations=5).run()
    assert result.phases.volumes()[0] == pytest.approx(0.6, rel=1e-3)


def test_pieces_are_removed_and_born_under_a_constraint():
    class Wells(lemopt.Problem):
        """Phase 1 is worth most in a well that it does not touch."""

        def value(self, phases):
            return float(phases.fractions[1].dat.data_ro @ prices)

        def fraction_derivative(self, phases):
            return np.outer(prices, [0, 1])

    mesh = unit_mesh(2, 32)
    wells = sum(
        depth * fd.exp(-(ball(mesh, centre, 0) ** 2) / 0.01)
        for depth, centre in ((1, (0.25, 0.25)), (4, (0.75, 0.7)))
    )
    prices = -fd.assemble(wells * fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx).dat.data
    start = Envelope(mesh, [0, ball(mesh, (0.25, 0.25), 0.1)])
    limit = [Constraint(Volume(1), equals=0.03)]
    result = Multilevel(Wells(), start, constraints=limit, iterations=60).run()
    assert result.objective == pytest.approx(-0.04 * np.pi * -np.expm1(-3 / np.pi), rel=0.04)
    assert result.phases.volumes()[1] == pytest.approx(0.03, rel=1e-3)


def mean_temperature(phases, mesh=None):
    space = fd.FunctionSpace(mesh or phases.mesh, "CG", 1)
    t, w = fd.Function(space), fd.TestFunction(space)
    balance = (phases.mix([1, 10]) * fd.inner(fd.grad(t), fd.grad(w)) - w) * fd.dx
    fd.solve(balance == 0, t, bcs=fd.DirichletBC(space, 0, 1))
    return fd.assemble(t * fd.dx)


def test_a_taped_problem_finds_its_start_on_a_coarser_mesh():
    coarse, mesh = unit_mesh(2, 16), unit_mesh(2, 24)
    problem = lemopt.TapedProblem(mean_temperature) + 0.002 * Perimeter()
    limit = Constraint(lemopt.TapedProblem(lambda phases: phases.volumes()[1]), at_most=0.3)
    optimizer = Multilevel(
        problem, empty(mesh, 2), constraints=[limit], coarse_meshes=[coarse], iterations=4
    )
    result = optimizer.run().phases
    assert optimizer.meshes == [coarse, mesh] and result.volumes()[1] < 0.301
    band = Envelope(coarse, [0, fd.SpatialCoordinate(coarse)[0] - 0.3])
    assert mean_temperature(result) < 1.02 * mean_temperature(band)


@pytest.mark.parametrize("tie", ["space", "coordinates"])
def test_a_taped_function_that_is_tied_to_its_mesh_stays_there(tie):
    mesh = unit_mesh(2, 24)
    x = fd.SpatialCoordinate(mesh)[0]
    functions = {
        "space": lambda phases: mean_temperature(phases, mesh),
        "coordinates": lambda phases: fd.assemble(x * phases.fractions[1] * fd.dx(phases.mesh)),
    }
    start = Envelope(mesh, [0, ball(mesh, (0.3, 0.5), 0.2)])
    problem = lemopt.TapedProblem(functions[tie])
    optimizer = Multilevel(problem, start, coarse_meshes=[unit_mesh(2, 16)], iterations=2)
    end = optimizer.run()
    assert optimizer.meshes == [mesh]
    assert end.objective == pytest.approx(functions[tie](end.phases))
