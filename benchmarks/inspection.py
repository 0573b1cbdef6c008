"""Checks of a finished design that use none of lemopt's own measures."""

import firedrake as fd
import numpy as np
from scipy import ndimage

import lemopt


def too_thin(phases, phase, width):
    """The share of a phase that an opening of a fine image removes. Walls count as the phase."""
    sides = np.ptp(phases.mesh.coordinates.dat.data_ro, axis=0)[::-1]
    pixels = 1600 if len(sides) == 2 else 160
    labels = lemopt.label_image(phases, pixels)
    depths = ndimage.distance_transform_edt((labels == phase) | (labels < 0), sides / pixels)
    reach = ndimage.distance_transform_edt(depths <= width / 2, sides / pixels)
    return np.mean(reach[labels == phase] > width / 2 + sides.max() / pixels)


def pieces(phases, phase, erosion=0.0):
    """How many pieces a phase has after an erosion. A hinge parts, and adds to their number."""
    sides = np.ptp(phases.mesh.coordinates.dat.data_ro, axis=0)[::-1]
    inside = lemopt.label_image(phases, 1600) == phase
    return ndimage.label(ndimage.distance_transform_edt(inside, sides / 1600) > erosion)[1]


def bracket_peak(phases, traction, slivers=0.05):
    """The L-bracket's highest stress in a cell, by quadratic elements on a finer fitted mesh.

    Cells below the share `slivers` of the usual area are left out, as are the clamp and the load.
    """
    finer = fd.MeshHierarchy(phases.mesh, 1)[-1]
    mesh = phases.transferred(finer).fitted_mesh()
    space = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, v, w = fd.TrialFunction(space), fd.TestFunction(space), fd.Function(space)

    def stress(u):
        return (0.7 * fd.sym(fd.grad(u)) + 0.3 * fd.div(u) * fd.Identity(2)) / 0.91

    energy = fd.inner(stress(u), fd.grad(v))
    stiffness = energy * fd.dx(1) + 1e-4 * energy * fd.dx(2)
    fd.solve(stiffness == -traction * v[1] * fd.ds(2), w, bcs=fd.DirichletBC(space, 0, 1))
    s, (x, y) = stress(w), fd.SpatialCoordinate(mesh)
    size = fd.sqrt(s[0, 0] ** 2 + s[1, 1] ** 2 - s[0, 0] * s[1, 1] + 3 * s[0, 1] ** 2)
    counted = fd.conditional(fd.Or(y > 0.96, fd.And(x > 0.96, y > 0.31)), 0, 1)
    test = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    means = fd.assemble(counted * size * test / fd.CellVolume(mesh) * fd.dx(1, degree=2))
    areas = fd.assemble(test * fd.dx).dat.data_ro
    return means.dat.data_ro[areas > slivers * np.median(areas)].max()
