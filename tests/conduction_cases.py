"""Small inverse conductivity problems for the tests."""

import firedrake as fd
import numpy as np

import lemopt
from lemopt import Envelope

from helpers import ball, unit_mesh


def curved_phases(mesh, count, seed=0):
    """Warped Voronoi cells, so with junctions when there are three or more."""
    x = fd.SpatialCoordinate(mesh)
    dim = mesh.geometric_dimension
    warped = x + 0.05 * fd.as_vector([fd.sin(4 * x[i - 1 if i else dim - 1]) for i in range(dim)])
    turns = 2 * np.pi * (np.arange(count) + 0.3 + seed / 7) / count
    seeds = (
        0.5 + 0.3 * np.column_stack([np.cos(turns), np.sin(turns), np.sin(2 * turns) / 2])[:, :dim]
    )
    return Envelope(
        mesh, [fd.inner(warped - fd.Constant(s), warped - fd.Constant(s)) for s in seeds]
    )


def coefficients(mesh, count, anisotropic, sources):
    x = fd.SpatialCoordinate(mesh)
    dim = mesh.geometric_dimension
    random = np.random.default_rng(count)
    sigmas = [1.0 + 2 * k for k in range(count)]
    if anisotropic:
        shears = [fd.Constant(random.uniform(-0.2, 0.2, (dim, dim))) for _ in sigmas]
        sigmas = [
            fd.Constant(s) * (fd.Identity(dim) + shear * (1 + x[0] * x[1]))
            for s, shear in zip(sigmas, shears)
        ]
    slopes = random.normal(size=(count, dim))
    return sigmas, [fd.sin(fd.dot(fd.Constant(g), x)) for g in slopes] if sources else None


def small_problem(dim, count, anisotropic=False, sources=False, kind=None, cells=None):
    """Return a problem with two currents, and phases that are not its truth."""
    mesh = unit_mesh(dim, cells or (8 if dim == 2 else 4))
    x = fd.SpatialCoordinate(mesh)
    sigmas, fs = coefficients(mesh, count, anisotropic, sources)
    currents = [{"left": 1, "right": -1}, {3: x[0] - 0.5}]
    data = lemopt.simulate_measurements(
        curved_phases(mesh, count, seed=1), sigmas, currents, mesh, sources=fs, fitted=False
    )
    problem = (kind or lemopt.KohnVogelius)(mesh, sigmas, currents, data, sources=fs)
    return problem, curved_phases(mesh, count)


def reference_truth(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    c, s = np.cos(np.radians(15)), np.sin(np.radians(15))
    along, across = (x - 0.32) * c + (y - 0.76) * s, (y - 0.76) * c - (x - 0.32) * s
    ellipse = 0.1 * (fd.sqrt((along / 0.17) ** 2 + (across / 0.1) ** 2) - 1)
    wave = y - 0.5 - 0.06 * fd.sin(3 * fd.pi * x)
    return Envelope.from_shapes(mesh, [wave, [ellipse, ball(mesh, (0.72, 0.22), 0.09)]])


def reference_start(mesh):
    discs = [ball(mesh, (0.45, 0.72), 0.07), ball(mesh, (0.6, 0.3), 0.07)]
    return Envelope.from_shapes(mesh, [fd.SpatialCoordinate(mesh)[1] - 0.5, discs])


def reference_problem(cells, noise=0.0, kind=None, data_cells=None, **options):
    mesh, fine = unit_mesh(2, cells, True), unit_mesh(2, data_cells or 2 * cells, True)
    currents = lemopt.paper_currents(fine)
    data = lemopt.simulate_measurements(
        reference_truth(fine), [1, 3, 15], currents, mesh, noise=noise, fitted=fine is not mesh
    )
    problem = (kind or lemopt.KohnVogelius)(
        mesh, [1, 3, 15], lemopt.paper_currents(mesh), data, **options
    )
    return problem, reference_start(mesh), reference_truth(mesh)
