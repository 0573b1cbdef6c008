"""Everything works across a seam: a shift by whole cells must change nothing."""

from functools import cache

import firedrake as fd
import meshio
import numpy as np
import pytest

import lemopt
from lemopt import Envelope
from lemopt.core.boxes import box_mesh
from lemopt.core.coarsening import coarsened
from lemopt.core.simplices import Simplices

from commands import run_case
from helpers import applied

CELLS = {2: 24, 3: 8}


@cache
def torus(dim, cells=None):
    cells = [cells or CELLS[dim]] * dim
    return fd.PeriodicUnitSquareMesh(*cells) if dim == 2 else fd.PeriodicUnitCubeMesh(*cells)


def round_phases(mesh, shift):
    """Two balls that overlap. With no shift they lie within the box."""
    grid = Simplices.of(mesh)
    centres = np.array([[0.43, 0.46, 0.52], [0.61, 0.55, 0.47]])[:, : grid.dim] + shift
    return Envelope.from_shapes(mesh, [grid.function(grid.distances(c) - 0.27) for c in centres])


def wave(mesh, shift):
    x = fd.SpatialCoordinate(mesh) - fd.Constant(shift)
    return fd.as_vector([fd.sin(2 * np.pi * x[i - 1 if i else 1]) + 0.5 for i in range(len(x))])


def conductivity(phases):
    return lemopt.effective_tensor(phases, [1, 5, 0.2])[0, 0]


def geometry(phases, field):
    moved = phases.transported(field, 0.1)
    for each in (phases, moved, moved.redistanced()):
        yield from each.volumes()
        yield len(each.junctions())
        yield lemopt.Perimeter().value(each)
        yield applied(lemopt.Perimeter().cut_cell_derivative(each), field)
    fitted = Simplices.of(phases.fitted_mesh())
    yield from (fitted.volume, fitted.cell_count, fitted.vertex_count)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("count", [3, 40])
def test_a_shift_by_whole_cells_changes_no_figure(dim, count):
    mesh, found = torus(dim), []
    seeds = np.random.default_rng(1).uniform(size=(count, dim))
    for shift in (np.zeros(dim), np.array([0.5, 0.375, 0.625])[:dim]):
        phases = (
            round_phases(mesh, shift) if count == 3 else Envelope.from_seeds(mesh, seeds + shift)
        )
        found.append(list(geometry(phases, wave(mesh, shift))))
    assert found[1] == pytest.approx(found[0], rel=1e-8, abs=1e-10)


def test_a_taped_problem_its_derivatives_and_its_sharp_value_cross_the_seam():
    mesh, found = torus(2), []
    for shift in ([0, 0], [0.5, 0.375]):
        phases, field = round_phases(mesh, shift), wave(mesh, shift)
        problem = lemopt.TapedProblem(conductivity)
        derivatives = problem.cut_cell_derivative(phases), problem.sharp_derivative(phases)
        found.append([problem.value(phases), problem.sharp_value(phases)])
        found[-1] += [applied(derivative, field) for derivative in derivatives]
    assert found[1] == pytest.approx(found[0], rel=1e-7)
    assert lemopt.check_derivative(problem, phases).taylor_rate > 1.9


def test_a_disc_that_goes_once_around_comes_back():
    phases = round_phases(torus(2, 48), [0, 0])
    back = phases.transported((1, 2))
    assert np.mean(lemopt.label_image(back) != lemopt.label_image(phases)) < 0.01


@pytest.mark.parametrize("own", [False, True])
def test_a_mesh_may_repeat_along_one_axis_alone(own):
    mesh = fd.PeriodicRectangleMesh(16, 8, 2, 1, direction="x")
    mesh = box_mesh([16, 8], [2, 1], [], [0]) if own else mesh
    stripes = Envelope.from_seeds(mesh, [[0.125, 0.4], [0.875, 0.4], [1.375, 0.4]])
    assert stripes.volumes() == pytest.approx([0.75, 0.625, 0.625])
    assert lemopt.Perimeter().value(stripes) == pytest.approx(3)


def test_coarser_meshes_stay_periodic():
    fine = torus(2, 48)
    coarse = coarsened(fine)
    assert Simplices.of(coarse).period.lengths == pytest.approx([1, 1])
    phases = round_phases(fine, [0.5, 0.5])
    assert phases.transferred(coarse).volumes() == pytest.approx(phases.volumes(), rel=0.02)


@pytest.mark.parametrize("dim", [2, 3])
def test_checkpoints_stay_periodic_and_exports_close_the_cell(dim, tmp_path):
    phases = round_phases(torus(dim), np.full(dim, 0.5))
    lemopt.run(lemopt.LBFGS(lemopt.Perimeter(), phases, iterations=0), tmp_path, time_series=True)
    loaded = lemopt.load(tmp_path)
    assert Simplices.of(loaded.mesh).period.lengths == pytest.approx([1] * dim)
    assert lemopt.Perimeter().value(loaded) == pytest.approx(lemopt.Perimeter().value(phases))
    lemopt.export(loaded, tmp_path / "cell.vtu")
    read = meshio.read(tmp_path / "cell.vtu")
    corners = read.points[read.cells[0].data][..., :dim]
    sizes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / (2 if dim == 2 else 6)
    assert sizes.min() > 0 and np.ptp(read.points[:, :dim], axis=0) == pytest.approx(1)
    volumes = np.bincount(read.cell_data["phase"][0], sizes)
    assert volumes == pytest.approx(phases.volumes(), rel=1e-3)
    if dim == 3:  # Gauss's theorem gives the volume only if the surface is closed
        lemopt.export(loaded, tmp_path / "cell.stl", phase=2)
        skin = meshio.read(tmp_path / "cell.stl")
        enclosed = np.linalg.det(skin.points[skin.cells[0].data] + 0.3).sum() / 6
        assert enclosed == pytest.approx(phases.volumes()[2], rel=1e-3)


def test_a_picture_tiles_the_cell():
    axes = lemopt.plot(round_phases(torus(2), [0.5, 0.5]), tiles=3)
    assert axes.images[0].get_extent() == pytest.approx([0, 3, 0, 3])


def test_a_cell_that_would_touch_its_own_image_is_refused():
    with pytest.raises(lemopt.InputError, match="own periodic image.*larger periodic cell"):
        Envelope.from_seeds(torus(3), [[0, 0, 0], [0.5, 0.5, 0.5]])


def test_a_periodic_heat_sink_is_the_same_wherever_it_starts(tmp_path):
    case = tmp_path / "fins.toml"
    case.write_text(
        """
        mesh = { shape = "square", cells = 16, periodic = ["x"] }
        problem = { kind = "heat", cooled = "bottom" }
        optimizer.iterations = 3
        phases = [{ conductivity = 1, source = 1 }, { conductivity = 50, max_volume = 0.3 }]
        """
    )
    found = [
        run_case(case, tmp_path / name, f"phases.1.start=y - 0.3 + 0.2 * {name}(2 * pi * x)")
        for name in ("sin", "cos")
    ]
    assert found[0]["plain_objective"] == pytest.approx(found[1]["plain_objective"], rel=1e-6)
