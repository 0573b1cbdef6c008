"""Meshes and small tools that many tests share."""

import runpy
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from scipy.spatial import Delaunay

from lemopt.core.meshes import MeshArrays, outer_facets
from lemopt.sides import SIDES

ROOT = Path(__file__).resolve().parents[1]
DEMOS = ROOT / "demos"
FIXTURES = ROOT / "tests" / "fixtures"
inspection = SimpleNamespace(**runpy.run_path(str(ROOT / "benchmarks" / "inspection.py")))


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public data set {name} is not beside the checkout")
    return path


def unstructured_arrays(dim, cells, seed=0):
    """A Delaunay mesh of the unit box on jittered points, with the sides tagged."""
    axis = np.linspace(0, 1, cells + 1)
    points = np.stack(np.meshgrid(*[axis] * dim), axis=-1).reshape(-1, dim)
    free = (points > 0) & (points < 1)
    points += free * np.random.default_rng(seed).uniform(-0.5, 0.5, points.shape) / (cells * dim)
    if dim == 2:
        simplices = Delaunay(points).simplices
    else:  # Delaunay makes slivers in 3D: keep the connectivity of the regular mesh
        index = np.arange(len(points)).reshape((cells + 1,) * 3)
        paths = [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)]
        corners = [
            np.cumsum([[0, 0, 0], *np.eye(3, dtype=int)[list(path)]], axis=0) for path in paths
        ]
        simplices = np.concatenate(
            [
                np.column_stack(
                    [index[tuple(slice(o, o + cells) for o in c)].ravel() for c in path]
                )
                for path in corners
            ]
        )
    facets = outer_facets(simplices)[0]
    centres = points[facets].mean(axis=1)
    tags = {2 * a + s + 1: facets[centres[:, a] == s] for a in range(dim) for s in (0, 1)}
    return MeshArrays(points, simplices, tags, {}, SIDES[dim])


@cache
def unit_mesh(dim, cells, regular=False):
    if regular:
        return fd.UnitSquareMesh(cells, cells) if dim == 2 else fd.UnitCubeMesh(cells, cells, cells)
    return unstructured_arrays(dim, cells).build()


def ball(mesh, centre, radius):
    x = fd.SpatialCoordinate(mesh)
    return fd.sqrt(sum((x[i] - fd.Constant(c)) ** 2 for i, c in enumerate(centre))) - fd.Constant(
        radius
    )


def rate(cells, errors):
    """The fitted order of convergence."""
    return -np.polyfit(np.log(cells), np.log(errors), 1)[0]


def applied(derivative, velocity):
    """A Cofunction's value on a velocity given in UFL."""
    field = fd.Function(derivative.function_space().dual()).interpolate(velocity)
    return field.comm.allreduce(np.vdot(derivative.dat.data_ro, field.dat.data_ro))
