"""A solve that fails on lemopt's own phases rules them out, and does not end the run."""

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


@pytest.mark.parametrize("fails", [lambda p: p.relaxed, lambda p: not p.relaxed and p.volumes()[1]])
def test_if_every_start_fails_the_run_says_so_and_keeps_the_given_phases(fails):
    with pytest.warns(Caveat, match="a solve failed on lemopt's own trial phases"):
        end = Multilevel(Height(fails), empty(), constraints=HALF).run()
    assert end.phases.volumes()[1] == 0


def test_a_failure_on_the_users_start_is_an_error():
    with pytest.raises(lemopt.SolveError, match="diverged"):
        Multilevel(Height(lambda phases: True), empty(), constraints=HALF).run()
