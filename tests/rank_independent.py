"""Figures that must not depend on the number of ranks. As a script, it prints them as JSON."""

import gc
import json
from itertools import combinations, product
from unittest.mock import patch

import firedrake as fd
import numpy as np

import lemopt
from lemopt import Envelope
from lemopt.core.boxes import box_mesh
from lemopt.core.coarsening import coarsened
from lemopt.core.simplices import Simplices
from lemopt.geometry.faces import neighbours
from lemopt.motion.characteristics import stepped
from lemopt.motion.fairing import faired
from lemopt.motion.resolving import resolved, without_cracks
from lemopt.motion.topology import components
from lemopt.problems.thickness import Thickness

from conduction_cases import curved_phases, small_problem
from fitted_cases import check_fitted, in_one_phase, stack_case
from foam_cases import relaxed
from helpers import ball, unit_mesh


def geometry(dim, cells):
    mesh, regular = unit_mesh(dim, cells), unit_mesh(dim, 4, regular=True)
    x = fd.SpatialCoordinate(mesh)
    many = Envelope.from_seeds(mesh, np.random.default_rng(0).uniform(size=(16, dim)))
    tied = Envelope.from_seeds(regular, list(product([0.25, 0.75], repeat=dim)))
    moved = curved_phases(mesh, 5).transported(
        fd.as_vector([fd.sin(x[i - 1 if i else 1]) for i in range(dim)]), 0.1, narrow_band=True
    )
    for phases in (many, tied, moved, moved.redistanced(), moved.transferred(regular)):
        yield phases.volumes()
        yield [phases.interface_measure(*pair) for pair in combinations(range(len(phases)), 2)]
        yield [
            [*j.point, sum(j.phases), 0 if j.angles is None else j.angles[0]]
            for j in phases.junctions()
        ]
        yield [phases.interface(0, 1, 2).measure, phases.ghost_interface(0, 1).measure]
        yield [len(defect.phases) for defect in phases.regularity().defects]
        yield [piece.volume for piece in components(phases._stack)]
    alone = fd.UnitSquareMesh(6, 6, comm=fd.COMM_SELF)
    thirds = Envelope.from_seeds(alone, [[0.2, 0.3], [0.8, 0.4], [0.5, 0.9]])
    yield thirds.transferred(unit_mesh(2, 12)).volumes()


def long_steps():
    stack = curved_phases(unit_mesh(2, 32), 3)._stack
    grid = stack.grid
    bump = np.prod(np.sin(np.pi * grid.points), axis=1)[:, None]
    for step in (bump * [0.15, 0.1], 4 * bump * (0.4 - grid.points)):  # the second is too rough
        yield grid.dot(stepped(stack, step).values[: grid.owned, 1], grid.points[:, 0])


def fitting():
    for dim, kind in product((2, 3), ("random", "lattice", "seeds")):
        yield check_fitted(stack_case(dim, kind, 3))
    mesh = unit_mesh(2, 8)
    phases = Envelope.from_shapes(mesh, [ball(mesh, (0.1, 0.5), 0.3), ball(mesh, (0.4, 0.6), 0.2)])
    problem, grid = lemopt.TapedProblem(in_one_phase, fitted=True), phases._stack.grid
    yield (
        problem.value(phases),
        grid.dot(problem.cut_cell_derivative(phases).dat.data_ro, grid.points),
    )
    yield grid.dot(
        np.nan_to_num(problem.result_fields(phases)["u"].dat.data_ro, nan=-1), grid.points[:, 0]
    )
    box = box_mesh([5, 4, 3], [1, 2, 3])
    yield [Simplices.of(box).vertex_count, *Simplices.of(box).bounds.ravel()]
    yield lemopt.label_image(Envelope.from_seeds(box, [[0, 0, 0.1], [1, 1.1, 2]]), 6)


def on_the_first_rank_alone():
    comm = fd.COMM_WORLD
    shares = (None, None) if comm.rank else ([18] + [0] * (comm.size - 1), range(18))
    mesh = fd.UnitSquareMesh(3, 3, distribution_parameters={"partition": shares})
    corner = Envelope(mesh, [0, sum(fd.SpatialCoordinate(mesh)) - 0.7])
    yield corner.transferred(fd.SquareMesh(6, 6, 1.1)).volumes()
    yield [step.objective for step in lemopt.LBFGS(lemopt.Volume(1), corner, iterations=3)]
    yield Simplices.of(corner.fitted_mesh()).cell_count


def optimization():
    yield from on_the_first_rank_alone()
    problem, start = small_problem(2, 3, cells=16)
    yield [lemopt.check_derivative(problem, start, tolerance=1e-10).taylor_rate > 1.9]
    for method in (lemopt.SteepestDescent, lemopt.LBFGS):
        yield [step.objective for step in method(problem, start, iterations=8)]
    fit, start = small_problem(2, 3, kind=lemopt.VoltageFit, cells=24)
    yield [
        step.objective
        for step in lemopt.Multilevel(fit, start, iterations=8, coarse_meshes=[unit_mesh(2, 16)])
    ]
    mesh = start.mesh
    beam = lemopt.Compliance(mesh, [1, 4, 0.01], 0.3, [{2: (0, -1)}, {4: (1, 1)}], 1)
    limit, frozen = lemopt.Constraint(lemopt.Volume(1), at_most=0.25), {0: ball(mesh, (1, 1), 0.1)}
    yield [
        step.objective
        for step in lemopt.LBFGS(beam, start, constraints=[limit], frozen=frozen, iterations=6)
    ]
    solid = Envelope.from_shapes(mesh, [None, None])
    limits = [limit, lemopt.Constraint(lemopt.Volume(0), at_most=0.3)]
    yield lemopt.Multilevel(beam, solid, constraints=limits, iterations=1).run().objective
    thirds = [lemopt.Constraint(lemopt.Volume(k), equals=1 / 3) for k in range(3)]
    with patch("lemopt.strategy.foam_starts.STARTS", 2):
        partition = lemopt.Multilevel(lemopt.Perimeter(), solid, constraints=thirds, iterations=1)
        yield partition.run().objective
    tank, protocol = (
        lemopt.Electrodes.on_disc(1, 16, 0.2, cells=24),
        lemopt.Protocol.named("adjacent", 16),
    )
    disc = Envelope(tank.mesh, [0, ball(tank.mesh, (0.3, 0.2), 0.3)])
    recordings = [
        lemopt.simulate_readings(disc, [1, s], tank, protocol, 0.02, noise=0.001 * s)
        for s in (0.1, 1)
    ]
    readings = lemopt.ElectrodeFit(tank, protocol, *recordings)
    yield [step.objective for step in lemopt.GaussNewton(readings, readings.start(), iterations=2)]
    disc = Envelope.from_shapes(tank.mesh, [ball(tank.mesh, (0.3, 0.2), 0.3), None])
    yield readings.standard_errors(disc)[0].row()


def structures():
    mesh = unit_mesh(2, 12)
    y = fd.SpatialCoordinate(mesh)[1]
    holes = [ball(mesh, (0.3, 0.5), 0.2), ball(mesh, (0.65, 0.56), 0.17), y - 0.1]
    phases, grid = Envelope.from_shapes(mesh, [holes]), Simplices.of(mesh)
    load = {"point": (0.9, 0.9), "force": (0, -1)}
    part = lemopt.Structure(
        mesh, [1, 1e-4], 0.3, [load], 1, springs=[{"boundary": 2, "stiffness": 1}]
    )
    for problem in (part.stress(0), part.frequency(), Thickness({0: 0.3, 1: 0.4})):
        derivative = problem.smoothed().sharp_derivative(phases).dat.data_ro
        yield problem.value(phases), problem.sharp_value(phases), grid.dot(derivative, grid.points)
    yield faired(phases._stack).volumes, list(problem.least(phases).values())


def restricted():
    mesh = unit_mesh(2, 12)
    x, y = fd.SpatialCoordinate(mesh)
    core = ball(mesh, (0.45, 0.4), 0.2)
    options = {"frozen": {1: core, 2: x - 0.2}, "symmetry": ["y"], "iterations": 4}
    start = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.45), 0.27), x + 0.1 * y - 0.3])
    yield [step.objective for step in lemopt.Multilevel(lemopt.Perimeter(), start, **options)]
    rough = stack_case(2, "random", 3)._stack
    yield *resolved(rough).volumes, *without_cracks(rough).volumes


def foams():
    for dim, cells in ((2, 32), (3, 8)):
        seeds = np.random.default_rng(0).uniform(size=(30, dim))
        foam = Envelope.from_seeds(box_mesh([cells] * dim, [1] * dim, [], range(dim)), seeds)
        moved = foam.transported([0.1] * dim)
        for phases in (
            foam,
            moved,
            moved.redistanced(),
            relaxed(foam, [1 / 30] * 30, iterations=3).phases,
        ):
            yield [*phases.volumes(), lemopt.Perimeter().value(phases), len(phases.junctions())]
        yield [*map(len, neighbours(foam._stack)), Simplices.of(foam.fitted_mesh()).vertex_count]
    mesh = fd.PeriodicUnitSquareMesh(12, 12)
    grid = Simplices.of(mesh)
    cell = Envelope.from_shapes(mesh, [grid.function(grid.distances([0.1, 0.9]) - 0.27)])
    problem = lemopt.TapedProblem(lambda phases: lemopt.effective_tensor(phases, [1, 5])[0, 0])
    yield (
        problem.sharp_value(cell),
        grid.dot(problem.sharp_derivative(cell).dat.data_ro, grid.points),
    )
    yield cell.transferred(coarsened(mesh)).volumes()
    yield relaxed(cell, [None, 0.2], iterations=3).objective


def flows():
    mesh = box_mesh([32, 32], [1, 1], [], [0])
    grains = Envelope.from_seeds(mesh, np.random.default_rng(0).uniform(size=(20, 2)))
    energy = lemopt.Perimeter() + 0.3 * lemopt.WettedArea(int(grains._stack.label_image()[0, 0]))
    kept = [lemopt.Constraint(lemopt.Volume(3), equals=grains.volumes()[3])]
    drop = Envelope.from_shapes(mesh, [ball(mesh, (0.3, 0.3), 0.2), None])  # on few of the ranks
    wall = {2: fd.SpatialCoordinate(mesh)[1] - 0.21}
    for flow in (
        lemopt.GradientFlow(energy, grains, 0.005, constraints=kept),
        lemopt.GradientFlow(lemopt.Perimeter({(0, 2): 1.5}), drop, 0.005, frozen=wall),
    ):
        yield [*flow.run().phases.volumes(), flow.objective, flow.iteration]
    yield np.trapezoid(*lemopt.outlines(drop, 1)[0].T)
    yield fd.assemble(lemopt.picture_field(mesh, np.eye(5)) * drop.fractions[1] * fd.dx)


def figures():
    return {
        "geometry": [
            np.ravel(values).tolist()
            for values in (*geometry(2, 12), *geometry(3, 5), *long_steps())
        ],
        "fitting": [np.ravel(values).astype(float).tolist() for values in fitting()],
        "optimization": [np.ravel(values).astype(float).tolist() for values in optimization()],
        "foams": [np.ravel(values).astype(float).tolist() for values in (*foams(), *flows())],
        "structures": [np.ravel(values).tolist() for values in (*structures(), *restricted())],
    }


if __name__ == "__main__":
    gc.freeze()  # or each collection would scan all of Firedrake
    found = figures()
    if fd.COMM_WORLD.rank == fd.COMM_WORLD.size - 1:
        print(json.dumps(found))
