import firedrake as fd
import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lemopt.core.forms import Assembler
from lemopt.core.simplices import Simplices
from lemopt.core.sparse import Rows
from lemopt.core.stiffness import Stiffness
from lemopt.linear.cholesky import Cholesky
from lemopt.physics.elasticity.materials import stress

from helpers import unit_mesh


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs_with_any_places_fixed_rows_and_columns(seed):
    random = np.random.default_rng(seed)
    size, columns = [1, 9, 80, 700][seed % 4], [1, 2, 3, 11, 12, 29][seed % 6]
    # Places that repeat or mean nothing, and parts that are not connected, only cost time.
    points = random.integers(1 + seed, size=(size, 2 + seed % 2)).astype(float)
    links = sparse.random_array((size, size), density=min(1, 1.5 / size), random_state=random)
    matrix = (links @ links.T + sparse.eye_array(size)).tocsr()
    matrix.sort_indices()
    fixed = random.uniform(size=size) < 0.2 * (size > 1)
    petsc = PETSc.Mat().createAIJ(matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data))
    factors = Cholesky.of(petsc, np.flatnonzero(fixed), points)
    assert not factors.factorize(-matrix.data) and factors.factorize(matrix.data)
    loads = random.normal(size=(columns, size)).T * (random.uniform(size=(size, 1)) < 0.5)
    expected = np.zeros(loads.shape)
    expected[~fixed] = spsolve(matrix[~fixed][:, ~fixed], loads[~fixed]).reshape(-1, columns)
    assert factors.solve(loads) == pytest.approx(expected, abs=1e-12)
    assert Rows(links) @ loads == pytest.approx(links @ loads)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("elastic", [False, True])
def test_stiffness_matrices_are_firedrakes(dim, elastic):
    grid = Simplices.of(unit_mesh(dim, 3))
    values = np.random.default_rng(0).uniform(size=(len(grid.cells), 2))
    first, second = map(grid.cell_function, values.T)
    space = grid.vector_space if elastic else grid.space
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    flux = stress((first, second), u) if elastic else first * fd.grad(u)
    theirs = Assembler(fd.inner(flux, fd.grad(v)) * fd.dx).matrix()
    ours = Stiffness(grid, lambda: values if elastic else values[:, 0], elastic)
    for _ in range(2):
        assert ours.matrix()[:, :] == pytest.approx(theirs[:, :], abs=1e-13)
