"""A design is mirrored about a mid-plane, whatever its loads and its mesh are."""

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import Constraint, Envelope, InputError, Multilevel, Perimeter, Volume
from lemopt.cli import main
from lemopt.core.boxes import box_mesh
from lemopt.core.simplices import Simplices
from lemopt.optimize.symmetry import Mirror

from commands import run_case
from helpers import DEMOS, ball, unit_mesh


def asymmetry(phases, axis):
    """The share of the pixels that differ from their mirror images."""
    image = lemopt.label_image(phases, 100)
    return np.mean(image != np.flip(image, 1 - axis))


@pytest.mark.parametrize(("dim", "axis"), [(2, 0), (3, 2)])
def test_a_mirror_is_exact_for_linear_fields_and_has_its_transpose(dim, axis):
    grid, random = Simplices.of(unit_mesh(dim, 6)), np.random.default_rng(0)
    mirror, (first, second) = Mirror(grid, axis), random.normal(size=(2, *grid.points.shape))
    assert mirror.reflected(grid.points)[:, axis] == pytest.approx(1 - grid.points[:, axis])
    assert mirror.velocity(grid.points - 0.5) == pytest.approx(grid.points - 0.5)
    assert mirror.copied(mirror.copied(first)) == pytest.approx(mirror.copied(first))
    forward, backward = mirror.velocity(first), mirror.derivative(second)
    assert grid.dot(forward, second) == pytest.approx(grid.dot(first, backward))


@pytest.mark.parametrize(("cells", "axes"), [((4, 2), [0, 1]), ((2, 3, 4), [0, 2])])
def test_a_box_mesh_can_mirror_its_cells(cells, axes):
    grid = Simplices.of(box_mesh(cells, [1] * len(cells), axes))
    centres = grid.points[grid.cells].mean(axis=1)
    plain = Simplices.of(box_mesh(cells, [1] * grid.dim))
    assert np.sum(grid.across < 0) == np.sum(plain.across < 0)  # so the cells conform
    for axis in axes:
        images = np.where(np.arange(grid.dim) == axis, 1 - centres, centres)
        assert {*map(tuple, images.round(6))} == {*map(tuple, centres.round(6))}


def test_the_best_symmetric_drop_around_a_frozen_seed():
    """The seed's mirror image is frozen too, so the drop is the circle about the middle."""
    mesh = unit_mesh(2, 24)
    start = Envelope.from_shapes(mesh, [ball(mesh, (0.42, 0.45), 0.25)])
    area, seed = Constraint(Volume(1), equals=0.2), ball(mesh, (0.6, 0.55), 0.06)
    options = {"constraints": [area], "frozen": {1: seed}, "nucleation": False}
    optimizer = Multilevel(Perimeter(), start, symmetry=["x", "y"], **options)
    last = optimizer.run()
    assert last.objective == pytest.approx(2 * np.sqrt(0.2 * np.pi), rel=5e-3)
    assert max(asymmetry(last.phases, axis) for axis in (0, 1)) < 5e-3
    assert optimizer.stop_reason.startswith("converged")


def test_a_start_that_mirroring_erases_is_sought_afresh():
    mesh = unit_mesh(2, 12, regular=True)
    start = Envelope.from_shapes(mesh, [ball(mesh, (0.5, 0.8), 0.15)])
    options = {"constraints": [Constraint(Volume(1), equals=0.3)], "nucleation": False}
    last = Multilevel(Perimeter(), start, symmetry=["y"], iterations=5, **options).run()
    assert last.phases.volumes()[1] == pytest.approx(0.3, rel=0.01)


def test_a_symmetric_beam_under_a_load_at_its_corner(tmp_path):
    load = 'problem.loads=[{boundary="right", where="y - 0.15", force=[0.3, -0.2]}]'
    found = {}
    for name, more in {"free": [], "mirrored": ['problem.symmetry=["y"]']}.items():
        case, out = DEMOS / "cantilever.toml", tmp_path / name
        summary = run_case(case, out, "mesh.cells=[28, 14]", load, *more)
        found[name] = summary["plain_objective"], asymmetry(lemopt.load(out), 1)
        assert summary["stop_reason"].startswith("converged")
    assert found["mirrored"][1] < 1e-3 and found["free"][1] > 0.1
    assert 1 < found["mirrored"][0] / found["free"][0] < 1.5


def test_bad_axes_and_domains_are_refused(tmp_path, capsys):
    mesh = fd.UnitSquareMesh(4, 4)
    with pytest.raises(InputError, match="out of 'x', 'y'"):
        Multilevel(Perimeter(), Envelope.from_shapes(mesh, [None]), symmetry=["z"])
    for case, settings, message in [
        ("l_bracket.toml", ["mesh.refine=0"], "not symmetric about x = 0.5"),
        ("cantilever.toml", ['optimizer.method="paper"'], "does not use this key"),
    ]:
        arguments = [str(DEMOS / case), "--out", str(tmp_path), "--set", 'problem.symmetry="x"']
        assert main(["run", *arguments, *settings]) == 2
        assert message in capsys.readouterr().err
