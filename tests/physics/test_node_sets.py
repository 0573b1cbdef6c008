"""Supports, loads and frozen regions by the names of a mesh file's sets."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from mesh_decks import bracket, bricks, deck

import lemopt
from lemopt import Envelope, InputError
from lemopt.core.coarsening import coarsened
from lemopt.core.meshes import refined
from lemopt.core.simplices import Simplices
from lemopt.core.tags import cell_level, tags_and_node_sets
from lemopt.formats.mesh_files import read_arrays

from commands import LEMOPT, launch, run_case, summary_of

DOWN = (0, -1)


def compliance(mesh, load, supports):
    return lemopt.Compliance(mesh, [1, 1e-3], 0.3, [load], supports=supports)


def test_sets_act_as_the_same_places_do_on_every_mesh(tmp_path):
    path = bracket(tmp_path / "a.inp", 16, 8)
    mesh, arrays = lemopt.read_mesh(path), read_arrays(path)
    wall = {"boundary": "wall", "axes": "x"}
    by_name = compliance(
        mesh, {"boundary": "Tip", "force": DOWN}, [wall, {"boundary": "Foot", "axes": "y"}]
    )
    y = fd.SpatialCoordinate(mesh)[1]
    by_place = compliance(
        mesh,
        {"point": (16, 8), "force": DOWN},
        [wall, {"boundary": "End", "where": y, "axes": "y"}],
    )
    assert set(arrays.node_sets) == {"Foot", "Tip"}
    for other in (mesh, coarsened(mesh), refined(mesh)):
        phases = Envelope.from_shapes(other, [None])
        assert by_name.on(other).value(phases) == pytest.approx(by_place.on(other).value(phases))
    x = fd.SpatialCoordinate(mesh)[0]
    phases = Envelope.from_shapes(mesh, [(x - 7) ** 2 + (y - 4) ** 2 - 5])
    assert by_name.sharp_value(phases) == pytest.approx(by_place.sharp_value(phases))
    with pytest.raises(InputError, match="'Tip' has points or edges"):
        compliance(mesh, {"Tip": DOWN}, "Wall")


def test_a_bar_of_hexahedra_stretches_exactly_from_either_format(tmp_path):
    """Held at its end along x, on an edge along y, and at a point along z: it is free to narrow."""
    points, cells = bricks(3, 2, 1)
    x, y, _ = points.T
    nodes = {"Wall": x == 0, "End": x == 3, "Edge": x + y == 0, "Pin": ~points.any(axis=1)}
    (tmp_path / "a.inp").write_text(deck(points, cells, "C3D8", nodes))
    ends = np.vstack([cells[:2, [0, 3, 7, 4]], cells[-2:, [1, 2, 6, 5]]])
    blocks = [("hexahedron", cells), ("quad", ends), ("line", [[0, 1]]), ("vertex", [[0]])]
    tags = [[9] * 6, [1, 1, 2, 2], [3], [4]]
    names = {"Wall": [1, 2], "End": [2, 2], "Edge": [3, 1], "Pin": [4, 0]}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.Mesh(points, blocks, {}, data, names).write(tmp_path / "a.msh", "gmsh22")
    supports = [{"boundary": k, "axes": axis} for k, axis in zip(["Wall", "Edge", "Pin"], "xyz")]
    for name in ("a.inp", "a.msh"):
        mesh = lemopt.read_mesh(tmp_path / name)
        problem = compliance(mesh, {"boundary": "End", "force": (4, 0, 0)}, supports)
        assert problem.value(Envelope.from_shapes(mesh, [None])) == pytest.approx(4**2 * 3 / 2)


def test_points_share_a_force_equally(tmp_path):
    points, cells = bricks(16, 8)
    x, y = points.T
    nodes = {"Wall": x == 0, "Pair": (y == 8) & ((x == 8) | (x == 16))}
    (tmp_path / "a.inp").write_text(deck(points, cells, "CPS4", nodes))
    mesh = lemopt.read_mesh(tmp_path / "a.inp")
    phases, pair = Envelope.from_shapes(mesh, [None]), {"boundary": "Pair", "force": (0, -2)}
    each = [{"point": (place, 8), "force": DOWN} for place in (8, 16)]
    right = pair | {"where": 16 - fd.SpatialCoordinate(mesh)[0], "force": DOWN}
    for named, placed in ((pair, each), (right, each[1])):
        expected = compliance(mesh, placed, "Wall").value(phases)
        assert compliance(mesh, named, "Wall").value(phases) == pytest.approx(expected)


def test_an_edge_is_whole_on_a_finer_mesh(tmp_path):
    mesh = refined(lemopt.read_mesh(bracket(tmp_path / "a.inp", 3, 1, 2)))
    grid, (_, (foot,)) = Simplices.of(mesh), tags_and_node_sets(mesh, "foot")
    x, y, _ = grid.points.T
    assert np.array_equal(foot.vertices(grid), (x == 3) & (y == 0))
    assert foot.shares() == pytest.approx([0.25, 0.5, 0.25])
    assert np.array_equal(cell_level(grid, "Boss") < 0, x >= 1)


def test_the_level_of_a_group_follows_its_outline(tmp_path):
    points, cells = bricks(6, 4)
    x, y = points[cells].mean(axis=1).T
    groups = {"Boss": (abs(x - 3) < 2) & (abs(y - 2) < 1), "Rib": abs(y - 1.5) < 0.1, "All": x > 0}
    (tmp_path / "a.inp").write_text(deck(points, cells, "CPS4", elements=groups))
    grid = Simplices.of(lemopt.read_mesh(tmp_path / "a.inp"))
    for name, flags in groups.items():
        phases = Envelope.from_shapes(grid.mesh, [grid.function(cell_level(grid, name))])
        assert phases.volumes()[1] == pytest.approx(flags.sum(), rel=1e-4)


def test_names_of_instances_and_of_reference_points(tmp_path):
    part = bracket(tmp_path / "a.inp", 3, 1).read_text()
    text = f"*Part, name=P\n{part}*End Part\n*Instance, name=A, part=P\n*End Instance\n"
    text += "*Instance, name=B, part=P\n0, 5\n*Nset, nset=Pin\n1\n*End Instance\n"
    (tmp_path / "a.inp").write_text(text + "*Node, nset=RP\n1, 9, 9\n")
    mesh = lemopt.read_mesh(tmp_path / "a.inp")
    (wall,), (pin,) = tags_and_node_sets(mesh, ["b.wall", "Pin"])
    assert pin.points.tolist() == [[0, 5]]
    assert fd.assemble(fd.SpatialCoordinate(mesh)[1] * fd.ds(wall)) == pytest.approx(5.5)
    for name, fault in (("Wall", "A.Wall, B.Wall"), ("RP", "reference point")):
        with pytest.raises(InputError, match=fault):
            tags_and_node_sets(mesh, name)


def test_a_point_is_held_at_its_temperature(tmp_path):
    mesh = lemopt.read_mesh(bracket(tmp_path / "a.inp", 4, 2))
    sink = lemopt.HeatSink(mesh, [1, 1], [1, 1], {"boundary": "Tip", "temperature": 3})
    values = sink.temperature(Envelope.from_shapes(mesh, [None])).dat.data_ro
    assert Simplices.of(mesh).points[values <= 3 + 1e-9].tolist() == [[4, 2]]
    with pytest.raises(InputError, match="no area"):
        lemopt.HeatSink(mesh, [1, 1], [1, 1], {"boundary": "Tip", "transfer": 1})


CASE = """
mesh.file = "a.inp"
phases = [
    { young = 1, volume = "0.6 * total", frozen = { group = "Boss" } },
    { young = 1e-3, start = "hypot(x - 10, y - 6) - 4" },
]

[problem]
kind = "compliance"
clamped = ["Wall", "Foot"]
loads = [{ boundary = "Tip", force = [-1, -1] }]
"""


@pytest.mark.slow
def test_a_case_with_groups_resumes_on_two_ranks(tmp_path):
    bracket(tmp_path / "a.inp", 24, 12)
    case, out = tmp_path / "case.toml", tmp_path / "parts"
    case.write_text(CASE)
    whole = run_case(case, tmp_path / "whole", "optimizer.iterations=4")
    run_case(case, out, "optimizer.iterations=2")
    command = [*LEMOPT, "run", case, "--out", out, "--resume", "--set", "optimizer.iterations=4"]
    result = launch(command, ranks=2)
    assert result.returncode == 0, result.stderr
    assert summary_of(out)["objective"] == pytest.approx(whole["objective"], rel=1e-5)
    phases = lemopt.load(out)
    x = fd.SpatialCoordinate(phases.mesh)[0]
    solid = fd.assemble(fd.conditional(x > 22, phases.fractions[0], 0) * fd.dx)
    assert solid == pytest.approx(24)
