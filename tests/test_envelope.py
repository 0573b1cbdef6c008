import firedrake as fd
import numpy as np
import pytest

from lemopt import Envelope, InputError

from helpers import ball, unit_mesh, unstructured_arrays


def test_the_first_function_is_subtracted():
    mesh = unit_mesh(2, 6)
    x, y = fd.SpatialCoordinate(mesh)
    common = fd.sin(5 * x * y)
    phases = Envelope(mesh, [common, x - 0.3 + common])
    assert not phases.functions[0].dat.data_ro.any()
    assert phases.volumes() == pytest.approx([0.7, 0.3])


def test_mix_takes_numbers_fields_and_tensors():
    mesh = unit_mesh(2, 4, regular=True)
    x, y = fd.SpatialCoordinate(mesh)
    phases = Envelope(mesh, [0, x - 0.25])
    assert fd.assemble(phases.mix([2, y]) * fd.dx) == pytest.approx(1.5 + 0.125)
    tensor = phases.mix([2, np.array([[1, 4], [0, 1]])])
    assert [fd.assemble(tensor[0, j] * fd.dx) for j in (0, 1)] == pytest.approx([1.75, 1])
    assert fd.assemble(phases.fractions[1] * x * fd.dx) == pytest.approx(0.25**2 / 2)


def test_later_shapes_cover_earlier_ones_and_lists_are_unions():
    mesh = unit_mesh(2, 64)
    _, y = fd.SpatialCoordinate(mesh)
    discs = [ball(mesh, (0.3, 0.5), 0.2), ball(mesh, (0.8, 0.8), 0.1)]
    phases = Envelope.from_shapes(mesh, [y - 0.5, discs, None])
    assert phases.volumes()[1:] == pytest.approx([0.5 - 0.02 * np.pi, 0.05 * np.pi, 0], abs=1e-3)
    points = np.array([junction.point for junction in phases.junctions()])
    assert points == pytest.approx(np.array([[0.1, 0.5], [0.5, 0.5]]), abs=0.02)


@pytest.mark.parametrize("dim", [2, 3])
def test_cell_tags_are_reproduced(dim):
    arrays = unstructured_arrays(dim, 8)
    centres = arrays.points[arrays.cells].mean(axis=1)
    tags = np.where(centres[:, 0] < 0.5, 1, np.where(centres[:, 1] < 0.5, 7, 3))
    arrays.regions = {tag: np.flatnonzero(tags == tag) for tag in (1, 3, 7)}
    arrays.region_names = {"Bone": 7}
    mesh = arrays.build()
    phases = Envelope.from_cell_tags(mesh, ["bone", 3])
    tagged = [fd.assemble(1 * fd.dx(tag, domain=mesh)) for tag in (1, 7, 3)]
    assert phases.volumes() == pytest.approx(tagged, abs=1e-7)
    with pytest.raises(InputError, match="no cells with the tag 4"):
        Envelope.from_cell_tags(mesh, [4])


def test_an_image_has_row_zero_on_top():
    image = np.zeros((20, 40), dtype=int)
    image[:5] = 1
    image[10:, 30:] = 2
    phases = Envelope.from_image(fd.RectangleMesh(60, 30, 2, 1), image)
    assert phases.volumes() == pytest.approx([1.25, 0.5, 0.25], abs=3e-3)
    assert phases.interface(0, 1).points[..., 1] == pytest.approx(0.75)
    assert phases.interface(0, 2).points[..., 0].min() == pytest.approx(1.5)


@pytest.mark.parametrize("dim", [2, 3])
def test_transfer_is_exact_for_affine_stacks(dim):
    seeds = np.random.default_rng(1).uniform(size=(4, dim))
    coarse = Envelope.from_seeds(unit_mesh(dim, 3), seeds)
    assert coarse.transferred(unit_mesh(dim, 8)).volumes() == pytest.approx(coarse.volumes())


def test_a_moved_mesh_is_noticed():
    mesh = fd.UnitSquareMesh(3, 3)
    assert Envelope(mesh, [0, 1]).volumes() == pytest.approx([1, 0])
    mesh.coordinates.dat.data[:] *= 2
    assert Envelope(mesh, [0, 1]).volumes() == pytest.approx([4, 0])


@pytest.mark.parametrize(
    "functions, message",
    [
        (lambda x: [0, x[0], x[0]], "phases 1 and 2 are identical"),
        (lambda x: [0, fd.sqrt(x[0] - 0.5)], "phase 1 is NaN"),
        (lambda x: [0, float("nan")], "phase 1 is NaN"),
        (lambda x: [0], "2 to 32,000 phases"),
        (lambda x: [0, x], "shape"),
        (lambda x: [0, "x"], "UFL expression"),
    ],
)
def test_bad_functions_are_named(functions, message):
    mesh = unit_mesh(2, 3)
    with pytest.raises(InputError, match=message):
        Envelope(mesh, functions(fd.SpatialCoordinate(mesh)))


@pytest.mark.parametrize(
    "mesh, message",
    [
        (lambda: fd.UnitSquareMesh(2, 2, quadrilateral=True), "quadrilateral"),
        (lambda: fd.UnitIntervalMesh(4), "interval"),
        (lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 2), "triangles or tetrahedra"),
        (lambda: fd.PeriodicUnitSquareMesh(2, 4), "three cells along each period"),
        (lambda: fd.UnitIcosahedralSphereMesh(0), "surface"),
    ],
)
def test_unsupported_meshes_are_named(mesh, message):
    with pytest.raises(InputError, match=message):
        Envelope(mesh(), [0, 1])
