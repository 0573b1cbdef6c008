"""A solve that fails on lemopt's own phases rules them out, and does not end the run."""

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Constraint, Envelope, Multilevel, Volume
from lemopt.errors import Caveat

from helpers import unit_mesh

HALF = [Constraint(Volume(1), equals=0.5)]


class Height(lemopt.Problem):
    """∫ y over phase 1, whose least value for half of the square is 1/8."""

    def __init__(self, fails):
        self.fails = fails

    def value(self, phases):
        if self.fails(phases):
            raise lemopt.SolveError("Newton's method has diverged.")
        return float(np.vdot(self.fraction_derivative(phases), phases._stack.fractions))

    def fraction_derivative(self, phases):
        grid = phases._stack.grid
        return np.outer(grid.volumes * grid.cell_means(grid.points)[:, 1], [0, 1])

    def cut_cell_derivative(self, phases):
        self.value(phases)
        return super().cut_cell_derivative(phases)

    def sharp_value(self, phases):
        return Height(lambda _: False).value(phases)

    def sharp_derivative(self, phases):
        return super().cut_cell_derivative(phases)


def empty():
    return Envelope.from_shapes(unit_mesh(2, 12), [None])


def test_a_failure_on_the_first_rounding_leaves_the_next():
    roundings = []

    def on_the_first_rounding(phases):
        if not phases.relaxed and phases.volumes().all() and not roundings:
            roundings.append(phases)
        return any(phases is each for each in roundings)

    end = Multilevel(Height(on_the_first_rounding), empty(), constraints=HALF).run()
    assert roundings and end.objective == pytest.approx(1 / 8, rel=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The result could not be checked")
def test_a_hyperelastic_beam_gets_a_design_though_newtons_method_fails_on_the_way():
    def work(phases):
        space = fd.VectorFunctionSpace(phases.mesh, "CG", 1)
        u, y = fd.Function(space), fd.SpatialCoordinate(phases.mesh)[1]
        young, stretch = phases.mix([1, 1e-4]), fd.Identity(2) + fd.grad(u)
        swelling = fd.ln(fd.det(stretch))
        stored = young * ((fd.inner(stretch, stretch) / 2 - swelling) / 2.6 + swelling**2 / 3.467)
        load = -fd.conditional(abs(y - 0.5) < 0.125, 0.016, 0) * u[1] * fd.ds(2, degree=2)
        balance = fd.derivative(stored * fd.dx(degree=2) - load, u)
        fd.solve(balance == 0, u, bcs=fd.DirichletBC(space, 0, 1))
        return fd.assemble(load)

    mesh, problem = fd.RectangleMesh(48, 16, 3, 1), lemopt.TapedProblem(work)
    (x, y), solid = fd.SpatialCoordinate(mesh), Envelope.from_shapes(mesh, [None])
    options = {"constraints": [Constraint(Volume(0), at_most=1.5)], "iterations": 10}
    pad = {0: fd.max_value(2.87 - x, abs(y - 0.5) - 0.13)}
    end = Multilevel(problem, solid, frozen=pad, **options).run()
    assert end.phases.volumes()[0] < 1.502 and end.objective < 2 * problem.value(solid)


@pytest.mark.parametrize("fails", [lambda p: p.relaxed, lambda p: not p.relaxed and p.volumes()[1]])
def test_if_every_start_fails_the_run_says_so_and_keeps_the_given_phases(fails):
    with pytest.warns(Caveat, match="a solve failed on lemopt's own trial phases"):
        end = Multilevel(Height(fails), empty(), constraints=HALF).run()
    assert end.phases.volumes()[1] == 0


def test_a_failure_on_the_users_start_is_an_error():
    with pytest.raises(lemopt.SolveError, match="diverged"):
        Multilevel(Height(lambda phases: True), empty(), constraints=HALF).run()
