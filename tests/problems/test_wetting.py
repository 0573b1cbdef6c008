import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Envelope, WettedArea

from conduction_cases import curved_phases
from helpers import unit_mesh


@pytest.mark.parametrize("dim, bottom, whole", [(2, 0.3, 0.6), (3, 0.045, 0.135)])
def test_a_corner_covers_each_of_its_walls(dim, bottom, whole):
    mesh = unit_mesh(dim, 5)
    corner = Envelope.from_shapes(mesh, [sum(fd.SpatialCoordinate(mesh)) - 0.3])
    assert WettedArea(1, "bottom").value(corner) == pytest.approx(bottom)
    assert WettedArea(1).value(corner) == pytest.approx(whole)
    assert WettedArea(0).value(corner) == pytest.approx(2 * dim - whole)


def test_hundreds_of_phases_share_out_the_walls():
    phases = Envelope.from_seeds(unit_mesh(2, 64), np.random.default_rng(0).uniform(size=(300, 2)))
    assert sum(WettedArea(k).value(phases) for k in range(300)) == pytest.approx(4)


@pytest.mark.parametrize("dim, cells", [(2, 12), (3, 5)])
def test_the_derivatives_are_right(dim, cells):
    report = lemopt.check_derivative(WettedArea(1), curved_phases(unit_mesh(dim, cells), 3))
    assert report and report.taylor_rate > 1.9, report


def test_a_mesh_with_no_walls_is_refused():
    mesh = fd.PeriodicUnitSquareMesh(4, 4)
    with pytest.raises(lemopt.InputError, match="no wall to wet"):
        WettedArea(1).value(Envelope.from_shapes(mesh, [None]))
