import firedrake as fd
import numpy as np
import pytest
from pyop2 import compilation

from lemopt import Envelope
from lemopt.core.pointwise import evaluated
from lemopt.core.simplices import Simplices

from helpers import ball, unit_mesh


def test_formulas_have_firedrakes_values():
    grid = Simplices.of(unit_mesh(2, 8))
    x, shift = fd.SpatialCoordinate(grid.mesh), fd.Constant([0.3, -0.2])
    parts = [
        fd.sqrt(fd.inner(x - shift, x - shift)) ** -1.5 / fd.exp(x[0]),
        fd.conditional(x[0] > 0.41, fd.atan2(x[1], x[0]), fd.sign(x[1] - 0.33)),
        fd.max_value(abs(fd.cos(5 * x[0])), fd.min_value(fd.ln(1 + x[1]), 0.5)) * fd.Constant(2),
        fd.div(fd.tanh(x[0]) * fd.as_matrix([[1, 2], [0, 3]]) * x) + (x[0] - 2) ** 3,
        fd.max_value(fd.sqrt(0.41 - x[0]), 0),
        0,
    ]
    formula = fd.as_vector(parts)
    theirs = fd.Function(fd.VectorFunctionSpace(grid.mesh, "CG", 1, dim=6)).interpolate(formula)
    assert evaluated(formula, grid.mesh, grid.points) == pytest.approx(theirs.dat.data_ro)
    nested = x[0]
    for bound in range(20):
        nested = fd.conditional(nested < bound, nested, bound)
    for other in (nested, theirs[0], fd.erf(x[0]), fd.SpatialCoordinate(unit_mesh(2, 4))[0]):
        assert evaluated(other, grid.mesh, grid.points) is None


def test_new_shapes_and_velocities_compile_nothing(monkeypatch):
    mesh, random = unit_mesh(2, 8), np.random.default_rng(0)
    x, y = fd.SpatialCoordinate(mesh)
    for a, b in random.uniform(0.2, 0.4, (3, 2)).tolist():
        phases = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.5), 0.2) + a * x - b * y])
        assert phases.transported((a, b), 0.1).transported((a * y, 0), 0.1).volumes().all()
        monkeypatch.setattr(compilation, "make_so", lambda *_, **__: pytest.fail("compiled"))
