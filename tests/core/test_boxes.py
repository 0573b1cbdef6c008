import firedrake as fd
import numpy as np
import pytest

from lemopt.core.boxes import box_mesh
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_facets


@pytest.mark.parametrize("cells, size", [((4, 3), (2, 0.7)), ((2, 3, 4), (1, 0.3, 5))])
def test_they_are_firedrakes_meshes_on_which_stored_runs_lie(cells, size):
    def simplices(mesh):
        grid = Simplices.of(mesh)
        parts = [grid.cells, *(boundary_facets(grid, tag + 1) for tag in range(2 * grid.dim))]
        return [{frozenset(map(tuple, s)) for s in np.round(grid.points[p], 12)} for p in parts]

    theirs = (fd.RectangleMesh if len(cells) == 2 else fd.BoxMesh)(*cells, *size)
    assert simplices(box_mesh(cells, size)) == simplices(theirs)
