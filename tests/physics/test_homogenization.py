"""Effective tensors against laminates and other exact results."""

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Envelope

from helpers import ball, unit_mesh


def isotropic(dim, first_lame, shear):
    normal = np.arange(3 * dim - 3) < dim
    return first_lame * np.outer(normal, normal) + shear * np.diag(1.0 + normal)


def layers(dim):
    """A quarter of phase 1, normal to x."""
    mesh = fd.PeriodicUnitSquareMesh(8, 4) if dim == 2 else fd.PeriodicUnitCubeMesh(8, 3, 3)
    return Envelope.from_shapes(mesh, [abs(fd.SpatialCoordinate(mesh)[0] - 0.5) - 0.125])


@pytest.mark.parametrize("dim", [2, 3])
def test_a_laminate_has_backus_averages(dim):
    lame, shear, shares = np.array([1, 6]), np.array([0.5, 4]), np.array([0.75, 0.25])
    found = lemopt.effective_tensor(
        layers(dim), [isotropic(dim, *pair) for pair in zip(lame, shear)]
    )
    across = 1 / (shares @ (1 / (lame + 2 * shear)))
    assert found[0, :2] == pytest.approx([across, across * shares @ (lame / (lame + 2 * shear))])
    assert found[-1, -1] == pytest.approx(1 / (shares @ (1 / shear)))
    assert dim == 2 or found[3, 3] == pytest.approx(shares @ shear)


def test_the_expansion_of_two_solids_follows_levins_formula():
    mesh, bulks, expansions = fd.PeriodicUnitSquareMesh(8, 8), np.array([1.5, 10]), np.array([1, 4])
    cell = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.5), 0.3)])
    fitted, materials = Envelope.from_cell_tags(cell.fitted_mesh(), [2]), []
    for bulk, expansion in zip(bulks, expansions):
        stiffness = isotropic(2, bulk - 1, 1)
        stress = -stiffness @ [expansion, expansion, 0]
        materials.append(np.block([[stiffness, stress[:, None]], [stress, 0]]))
    found = lemopt.effective_tensor(fitted, materials)
    softness, strain = np.linalg.inv(found[:3, :3]), -np.linalg.solve(found[:3, :3], found[:3, 3])
    share = (softness[:2, :2].sum() - 1 / bulks[0]) / np.diff(1 / bulks)[0]
    assert strain[:2].mean() == pytest.approx(1 + 3 * share, rel=1e-6)


def test_bad_cells_and_materials_are_refused():
    walled = Envelope.from_seeds(unit_mesh(2, 4), [[0.2, 0.5], [0.7, 0.5]])
    with pytest.raises(lemopt.InputError, match="periodic along every axis"):
        lemopt.effective_tensor(walled, [1, 2])
    with pytest.raises(lemopt.InputError, match="3 for elasticity"):
        lemopt.effective_tensor(layers(2), [np.eye(6)] * 2)
    with pytest.raises(lemopt.InputError, match="phase 1 must be a symmetric"):
        lemopt.effective_tensor(layers(2), [np.eye(2), [[1, 0.5], [0, 1]]])
