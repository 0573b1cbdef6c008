"""The other tests compile at -O1. Users' kernels are fully optimized, which can go wrong."""

import sys

import pytest

from commands import environment, launch

SHAPE_DERIVATIVE = """
import firedrake as fd, numpy as np
mesh, random = fd.UnitSquareMesh(2, 2), np.random.default_rng(0)
u, points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)), mesh.coordinates
u.dat.data[:], move = random.normal(size=(25, 2)), 1e-8 * random.normal(size=(9, 2))
energy, theta = fd.inner(fd.grad(u), fd.grad(u)) * fd.dx, fd.TestFunction(points.function_space())
slope = fd.assemble(fd.derivative(energy, fd.SpatialCoordinate(mesh), theta))
before = fd.assemble(energy)
points.dat.data[:] += move
print(np.vdot(slope.dat.data_ro, move) / (fd.assemble(energy) - before))
"""


def test_a_fully_optimized_shape_derivative_agrees_with_a_difference():
    """The loop vectorizer of GCC 16.2 gets this kernel wrong."""
    done = launch([sys.executable, "-c", SHAPE_DERIVATIVE], env=environment(PYOP2_CFLAGS=""))
    assert float(done.stdout) == pytest.approx(1, abs=1e-3), done.stderr
