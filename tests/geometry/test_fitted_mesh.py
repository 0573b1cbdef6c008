import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Envelope
from lemopt.core.meshes import outer_facets
from lemopt.core.simplices import Simplices
from lemopt.core.tags import boundary_tags
from lemopt.envelope import stack_of
from lemopt.geometry.splitting import Split

from fitted_cases import check_fitted, stack_case
from helpers import ball, unit_mesh, unstructured_arrays


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["random", "lattice", "seeds"])
def test_it_conforms_and_has_the_envelopes_measures(dim, kind):
    for seed in range(10 if dim == 2 else 5):
        check_fitted(stack_case(dim, kind, seed))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("shake", [1e-15, 1e-13, 1e-10, 1e-7])
def test_near_ties_leave_no_flat_cell(dim, shake):
    check_fitted(stack_case(dim, "seeds", 1, shake), tolerance=max(300 * shake, 2e-9))
    # Here two functions nearly agree in whole cells, so rounding decides the volumes.
    check_fitted(stack_case(dim, "lattice", 1, shake), tolerance=0.1)


@pytest.mark.parametrize("dim", [2, 3])
def test_an_interface_along_facets_splits_nothing(dim):
    mesh = unit_mesh(dim, 4, regular=True)
    phases = Envelope(mesh, [0, fd.SpatialCoordinate(mesh)[0] - 0.5])
    assert check_fitted(phases) == Simplices.of(mesh).cell_count
    assert check_fitted(Envelope.from_shapes(mesh, [None])) == Simplices.of(mesh).cell_count


def test_inner_tags_and_names_stay_and_no_tag_is_taken_twice():
    arrays = unstructured_arrays(2, 6)
    left = arrays.cells[arrays.points[arrays.cells].mean(axis=1)[:, 0] < 0.5]
    arrays.facets[1_000_001] = rim = outer_facets(left)[0]
    mesh = arrays.build()
    phases = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.2), 0.3)])
    fitted, tag = phases.fitted_mesh(), phases.interface_tag(1, 0)
    assert tag == phases.interface_tag(0, 1) != 1_000_001
    assert boundary_tags(fitted, "top") == (4,)
    length = fd.assemble(1 * fd.dS(1_000_001, domain=fitted) + 1 * fd.ds(1_000_001, domain=fitted))
    assert length == pytest.approx(
        np.linalg.norm(np.diff(arrays.points[rim], axis=1), axis=2).sum()
    )
    assert fd.assemble(1 * fd.dS(tag, domain=fitted)) == pytest.approx(
        phases.interface_measure(0, 1)
    )
    with pytest.raises(lemopt.InputError, match="different phase numbers"):
        phases.interface_tag(1, 1)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_vertices_move_as_their_derivative_says(dim):
    stack, random = stack_of(stack_case(dim, "random", 2)), np.random.default_rng(0)
    split, change = Split(stack), random.normal(size=stack.values.shape)
    loads = random.normal(size=split.points.shape)
    ahead, behind = (Split(stack.with_values(stack.values + t * change)) for t in (1e-8, -1e-8))
    by_points, by_values = split.pulled_back(loads)
    quotient = np.vdot(loads, ahead.points - behind.points) / 2e-8
    assert np.vdot(by_values, change) == pytest.approx(quotient, rel=1e-5)
    assert np.vdot(by_points, stack.grid.points) == pytest.approx(np.vdot(loads, split.points))


@pytest.mark.parametrize("dim", [2, 3])
def test_an_envelope_draws_itself(dim):
    assert stack_case(dim, "seeds", 0)._repr_png_().startswith(b"\x89PNG")
