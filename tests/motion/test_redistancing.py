import firedrake as fd
import numpy as np
import pytest

from lemopt import Envelope
from lemopt.envelope import envelope_of, stack_of
from lemopt.motion import topology
from lemopt.motion.redistancing import distortion

from helpers import ball, unit_mesh


def badly_scaled(dim, cells):
    mesh = unit_mesh(dim, cells)
    x = fd.SpatialCoordinate(mesh)
    scale = 7 * fd.exp(2 * x[0] - x[1])
    functions = [0, x[1] - 0.5 + 0.1 * fd.sin(5 * x[0]), 3 * ball(mesh, [0.45] * dim, 0.25)]
    return Envelope(mesh, [scale * phi for phi in functions])


@pytest.mark.parametrize("dim, cells", [(2, 48), (3, 14)])
def test_fifty_applications_keep_volumes_and_junctions(dim, cells):
    phases = start = badly_scaled(dim, cells)
    for _ in range(50):
        phases = phases.redistanced()
    assert phases.volumes() == pytest.approx(start.volumes(), rel=1e-3)
    assert distortion(stack_of(phases)) < 0.55 and distortion(stack_of(start)) > 2
    assert len(phases.junctions()) == len(start.junctions()) == (2 if dim == 2 else 0)
    for before, after in zip(start.junctions(), phases.junctions()):
        assert after.point == pytest.approx(before.point, abs=0.05 / cells)


def test_two_phases_become_a_signed_distance():
    mesh = unit_mesh(2, 48)
    distance = ball(mesh, (0.5, 0.5), 0.3)
    phi = Envelope(mesh, [0, 40 * distance * (1 + distance)]).redistanced().functions[1].dat.data_ro
    exact = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(distance).dat.data_ro
    near = np.abs(exact) < 0.2
    assert phi[near] == pytest.approx(exact[near], abs=0.15 / 48)


def test_the_stack_stays_well_scaled_over_hundreds_of_steps():
    mesh = unit_mesh(2, 48)
    x, y = fd.SpatialCoordinate(mesh)
    squeeze = fd.as_vector([0, (0.5 - y) * (1 + fd.sin(3 * x) / 2)])
    velocity = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(squeeze)
    plain = tended = Envelope(mesh, [0, y - 0.5])
    for step in range(300):
        plain, tended = plain.transported(velocity, 0.01), tended.transported(velocity, 0.01)
        tended = tended.redistanced() if step % 10 == 9 else tended
    assert distortion(stack_of(tended)) < 0.1 and distortion(stack_of(plain)) > 2
    assert tended.interface(0, 1).points[..., 1] == pytest.approx(0.5, abs=0.1 / 48)


@pytest.mark.parametrize("dim, cells", [(2, 32), (3, 12)])
def test_inserting_and_removing_a_piece_leaves_the_rest(dim, cells):
    mesh = unit_mesh(dim, cells)
    start = Envelope.from_shapes(mesh, [fd.SpatialCoordinate(mesh)[0] - 0.7, None])
    grown = stack_of(start.inserted(2, ball(mesh, [0.3] * dim, 0.18)))
    assert grown.volumes[0] == pytest.approx(0.3)
    assert grown.volumes[2] == pytest.approx(2 * (dim - 1) / dim * np.pi * 0.18**dim, rel=0.15)
    pieces = topology.components(grown)
    assert [piece.phase for piece in pieces] == [2, 0, 1]
    cleaned = envelope_of(grown.with_values(topology.remove(grown, pieces[0])))
    assert cleaned.volumes() == pytest.approx(start.volumes(), abs=1e-12)
