import firedrake as fd
import numpy as np
import pytest

from lemopt.core.coarsening import coarsened
from lemopt.core.meshes import MeshArrays, disc_mesh, outer_facets
from lemopt.core.tags import all_boundary_tags, boundary_tags

from helpers import unit_mesh, unstructured_arrays


def l_shape():
    square = unstructured_arrays(2, 40)
    points = np.round(40 * square.points) / 40
    cells = square.cells[points[square.cells].mean(axis=1).min(axis=1) < 0.5]
    used, cells = np.unique(cells, return_inverse=True)
    cells = cells.reshape(-1, 3)
    return MeshArrays(points[used], cells, {7: outer_facets(cells)[0]}, {}, {"left": 7}).build()


@pytest.mark.parametrize(
    "make",
    [lambda: unit_mesh(2, 40), lambda: disc_mesh(40), l_shape, lambda: unit_mesh(3, 12)],
    ids=["square", "disc", "L", "cube"],
)
def test_a_coarser_mesh_keeps_the_domain_and_its_tags(make):
    fine = make()
    coarse = coarsened(fine)
    assert 0.5 < fine.num_cells() / coarse.num_cells() / 2**fine.geometric_dimension < 1.6
    assert boundary_tags(coarse, "left") == boundary_tags(fine, "left")
    for measure in (fd.dx, *(fd.ds(tag) for tag in all_boundary_tags(fine))):
        sizes = [fd.assemble(1 * measure(domain=mesh)) for mesh in (coarse, fine)]
        assert sizes[0] == pytest.approx(sizes[1], rel=0.005)


def test_a_mesh_that_cannot_be_coarsened_is_left_alone():
    assert coarsened(unit_mesh(2, 3)) is None
