import firedrake as fd
import numpy as np
import pytest

from lemopt import Envelope, InputError, error_percent
from lemopt.envelope import envelope_of
from lemopt.motion.characteristics import stepped

from helpers import ball, rate, unit_mesh


def wavy(mesh, shift=0):
    """A curved stack with one junction, at (0.4, 0.45, 0.5)."""
    x = fd.SpatialCoordinate(mesh)
    dim = mesh.geometric_dimension
    s = [fd.sin(2 * (x[i] - centre)) for i, centre in enumerate([0.4, 0.45, 0.5][:dim])]
    functions = [0, s[1] - s[0], -s[0] - s[1], s[-1] - s[0] / 2][: dim + 1]
    return Envelope(mesh, [phi + shift for phi in functions])


def swirl(mesh):
    x, y, *z = fd.SpatialCoordinate(mesh)
    u = -(fd.sin(fd.pi * x) ** 2) * fd.sin(2 * fd.pi * y)
    v = fd.sin(fd.pi * y) ** 2 * fd.sin(2 * fd.pi * x)
    return fd.as_vector([u, v, *[fd.sin(fd.pi * c) / 2 for c in z]])


def swirled(point, time):
    from scipy.integrate import solve_ivp

    def velocity(_, p):
        s = np.sin(np.pi * p)
        return [
            -(s[0] ** 2) * np.sin(2 * np.pi * p[1]),
            s[1] ** 2 * np.sin(2 * np.pi * p[0]),
            *s[2:] / 2,
        ]

    return solve_ivp(velocity, (0, time), point, rtol=1e-11, atol=1e-12).y[:, -1]


def values(phases):
    return np.array([phi.dat.data_ro for phi in phases.functions])


@pytest.mark.parametrize("dim, sizes", [(2, [12, 24, 48, 96]), (3, [6, 12, 24])])
def test_junctions_move_with_the_velocity_at_second_order(dim, sizes):
    exact = swirled([0.4, 0.45, 0.5][:dim], 0.15)
    errors = []
    for cells in sizes:
        mesh = unit_mesh(dim, cells)
        (junction,) = wavy(mesh).transported(swirl(mesh), 0.15).junctions()
        errors.append(np.linalg.norm(junction.point - exact))
    assert rate(sizes, errors) > 1.8


def after_a_step(phases, velocity):
    stack = phases._stack
    field = fd.Function(stack.grid.vector_space).interpolate(velocity)
    return envelope_of(stepped(stack, field.dat.data_ro_with_halos))


def test_a_long_step_follows_the_flow_to_third_order_in_its_length():
    mesh, times, errors = unit_mesh(2, 200, regular=True), [0.1, 0.05, 0.025], []
    for time in times:
        (junction,) = after_a_step(wavy(mesh), time * swirl(mesh)).junctions()
        errors.append(np.linalg.norm(junction.point - swirled([0.4, 0.45], time)))
    assert -rate(times, errors) > 2.7 and errors[-1] < 1e-4


def test_a_long_step_does_not_jump_a_strip_that_stands_still():
    mesh = unit_mesh(2, 100, regular=True)
    x, y = fd.SpatialCoordinate(mesh)
    speed = 0.1 * fd.sin(fd.pi * x) * fd.conditional(abs(x - 0.5) < 0.016, 0, 1)
    moved = after_a_step(Envelope(mesh, [0, x - 0.48]), fd.as_vector([speed, 0]))
    assert moved.volumes()[1] == pytest.approx(0.49, abs=0.01)


def test_thin_cells_do_not_make_a_short_step_blur():
    mesh = fd.TensorRectangleMesh(
        np.insert(np.linspace(0, 1, 25), 13, 0.5004), np.linspace(0, 1, 25)
    )
    start = moved = Envelope.from_shapes(mesh, [ball(mesh, (0.45, 0.5), 0.2)])
    for sign in (1, -1, 1, -1):
        before, moved = moved, after_a_step(moved, sign * 0.008 * swirl(mesh))
        assert abs(values(moved) - values(before)).max() > 1e-4
    assert moved.volumes() == pytest.approx(start.volumes(), rel=1e-3)


def test_a_long_step_through_the_boundary_lets_in_no_new_phase():
    mesh = unit_mesh(2, 32)
    near_the_wall = Envelope.from_shapes(mesh, [ball(mesh, (0.3, 0.5), 0.2)])
    outside = Envelope(mesh, [0, fd.SpatialCoordinate(mesh)[0] + 0.05])
    shift = fd.Constant([0.3, 0])
    assert after_a_step(outside, shift).volumes()[1] == 0
    assert after_a_step(near_the_wall, shift).volumes()[1] == pytest.approx(0.04 * np.pi, rel=0.02)


@pytest.mark.parametrize("dim", [2, 3])
def test_affine_stacks_move_exactly_through_the_boundary(dim):
    mesh = unit_mesh(dim, 8)
    x = fd.SpatialCoordinate(mesh)
    shift = np.array([0.12, -0.07, 0.05][:dim])

    def stack(x):
        return Envelope(mesh, [0, x[1] - x[0], 1 - x[0] - x[1]])

    moved = stack(x).transported(shift / 0.4, 0.4)
    assert moved.volumes() == pytest.approx(stack(x - fd.Constant(shift)).volumes(), abs=1e-12)


def test_many_short_steps_through_the_boundary_are_stable():
    mesh = unit_mesh(2, 48)
    x, y = fd.SpatialCoordinate(mesh)
    turn = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(
        fd.as_vector([0.5 - y, x - 0.5])
    )
    phases = start = Envelope(mesh, [0, y - x + 0.02 * fd.sin(3 * x), 1 - x - y])
    for step in range(1, 101):
        phases = phases.transported(turn, np.pi / 50)
        if step == 50:
            half_turned = Envelope(mesh, [0, x - y + 0.02 * fd.sin(3 - 3 * x), x + y - 1])
            assert error_percent(phases, half_turned, [1, 2, 3]) < 1.5
    assert error_percent(phases, start, [1, 2, 3]) < 1.5
    assert len(phases.junctions()) == 1


def test_zero_velocity_and_a_common_function_change_nothing():
    mesh = unit_mesh(2, 12)
    phases = wavy(mesh)
    assert np.array_equal(values(phases.transported((0, 0))), values(phases))
    shifted = wavy(mesh, fd.exp(fd.SpatialCoordinate(mesh)[0]))
    assert values(shifted.transported(swirl(mesh), 0.2)) == pytest.approx(
        values(phases.transported(swirl(mesh), 0.2)), abs=1e-13
    )


def test_two_phases_are_the_level_set_method():
    """Unit normal speed grows a circle's radius by the time."""
    sizes, errors = [16, 32, 64], []
    for cells in sizes:
        mesh = unit_mesh(2, cells)
        offset = fd.SpatialCoordinate(mesh) - fd.Constant([0.501, 0.502])
        square = fd.dot(offset, offset)
        moved = Envelope(mesh, [0, square - 0.2**2]).transported(offset / fd.sqrt(square), 0.15)
        radii = np.linalg.norm(moved.interface(0, 1).points - [0.501, 0.502], axis=2)
        errors.append(np.abs(radii - 0.35).mean())
    assert rate(sizes, errors) > 1.7 and errors[-1] < 3e-4


def test_a_velocity_along_an_interface_leaves_it_in_place():
    mesh = unit_mesh(2, 48)
    x, y = fd.SpatialCoordinate(mesh)
    flat = Envelope(mesh, [0, y - 0.4]).transported(fd.as_vector([fd.sin(3 * x + y), 0]), 0.5)
    assert flat.interface(0, 1).points[..., 1] == pytest.approx(0.4, abs=1e-12)
    disc = Envelope(mesh, [0, ball(mesh, (0.5, 0.5), 0.3)])
    turned = disc.transported(fd.as_vector([0.5 - y, x - 0.5]), np.pi)
    radii = np.linalg.norm(turned.interface(0, 1).points - 0.5, axis=2)
    assert radii == pytest.approx(0.3, abs=0.1 / 48)


@pytest.mark.parametrize("dim, cells", [(2, 96), (3, 12)])
def test_the_narrow_band_gives_the_same_interfaces(dim, cells):
    mesh = unit_mesh(dim, cells)
    phases = wavy(mesh)
    full, band = (phases.transported(swirl(mesh), 0.05, narrow_band=flag) for flag in (False, True))
    assert error_percent(band, full, range(1, dim + 2)) < 1e-4
    if dim == 2:
        assert np.mean(values(band)[1] == values(phases)[1]) > 0.1


def test_a_slotted_disc_survives_a_turn_and_nothing_enters_with_the_inflow():
    mesh = unit_mesh(2, 100, regular=True)
    x, y = fd.SpatialCoordinate(mesh)
    slot = fd.max_value(abs(x - 0.5) - 0.025, y - 0.85)
    disc = Envelope(mesh, [0, fd.max_value(ball(mesh, (0.5, 0.75), 0.15), -slot)])
    turned = disc.transported(fd.as_vector([0.5 - y, x - 0.5]), 2 * np.pi)
    assert turned.volumes()[1] == pytest.approx(disc.volumes()[1], rel=0.015)
    assert np.linalg.norm(turned.interface(0, 1).points - [0.5, 0.75], axis=2).max() < 0.16


def test_a_velocity_of_nan_is_refused():
    mesh = unit_mesh(2, 3)
    with pytest.raises(InputError, match="NaN"):
        wavy(mesh).transported(fd.as_vector([fd.sqrt(fd.SpatialCoordinate(mesh)[0] - 2), 0]))
