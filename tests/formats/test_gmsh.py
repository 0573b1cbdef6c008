import random

import firedrake as fd
import numpy as np
import pytest

import lemopt
from lemopt import InputError
from lemopt.core.tags import boundary_tags
from lemopt.errors import Caveat, unheard
from lemopt.formats import gmsh

from helpers import FIXTURES, unstructured_arrays

GMSH = FIXTURES / "gmsh"


def read_arrays(path):
    with unheard() as doubts:
        return gmsh.read_arrays(path), doubts


def measures(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    factorial = [1, 1, 2, 6][edges.shape[1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum() / factorial


def tagged(path):
    mesh, doubts = read_arrays(path)
    assert not doubts
    sides = {tag: measures(mesh.points, facets) for tag, facets in mesh.facets.items()}
    regions = {tag: measures(mesh.points, mesh.cells[rows]) for tag, rows in mesh.regions.items()}
    return mesh, sides, regions


@pytest.mark.parametrize(
    "name",
    [
        "2.2",
        "2.2-parametric-binary",
        "2.2-partition-groups",
        "4.0",
        "4.1-sparse",
        "4.1-everything",
        "4.1-everything-binary",
    ],
)
def test_groups_are_those_of_the_geometry_however_it_was_saved(name):
    mesh, sides, regions = tagged(GMSH / f"strip-{name}.msh")
    assert sides == pytest.approx({1: 1, 2: 1, 3: 3, 4: 3, 5: 1})
    assert regions == pytest.approx({1: 1, 2: 1, 7: 2})
    assert mesh.boundary_names == {"left": 1, "steel": 4, "mid dle": 5}
    assert mesh.region_names == {"steel": 1}


def test_groups_in_3d():
    mesh, sides, regions = tagged(GMSH / "bar-4.1-everything-binary.msh")
    assert sides == pytest.approx({1: 1, 2: 3, 3: 1})
    assert regions == pytest.approx({1: 1, 2: 1, 7: 2})
    assert (mesh.boundary_names, mesh.region_names) == ({"left": 1, "steel": 3}, {"steel": 1})


def test_the_groups_reach_firedrake():
    mesh = lemopt.read_mesh(GMSH / "strip-4.1-everything.msh")
    tags = boundary_tags(mesh, ["left", 2, 3, "steel"])
    assert [fd.assemble(1 * fd.ds(tag, domain=mesh)) for tag in tags] == pytest.approx([1, 1, 3, 3])
    with pytest.raises(InputError, match="inside the domain"):
        boundary_tags(mesh, "mid dle")


def test_what_save_all_does_to_format_2_is_named():
    with pytest.warns(Caveat, match="SaveAll"):
        mesh = lemopt.read_mesh(GMSH / "strip-2.2-save-all.msh")
    with pytest.raises(InputError, match="SaveAll"):
        boundary_tags(mesh, "left")


def test_one_partition_is_not_taken_for_the_whole():
    with pytest.raises(InputError, match="only partition 1"):
        read_arrays(GMSH / "strip-4.1-split.msh")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_mesh_saved_by_an_editor(encoding, tmp_path):
    text = (GMSH / "strip-4.1-sparse.msh").read_text().replace("left", "côté")
    (tmp_path / "a.msh").write_text(text, encoding, newline="\r\n")
    mesh, doubts = read_arrays(tmp_path / "a.msh")
    assert mesh.boundary_names["côté"] == 1 and len(doubts) == (encoding == "cp1252")


def test_damaged_meshes_are_read_or_refused(tmp_path):
    generator, refused = random.Random(0), 0
    for _ in range(150):
        raw = bytearray(generator.choice(sorted(GMSH.glob("strip-*.msh"))).read_bytes())
        raw[generator.randrange(len(raw))] = generator.randrange(256)
        (tmp_path / "a.msh").write_bytes(raw)
        try:
            read_arrays(tmp_path / "a.msh")
        except InputError as error:
            refused += "a.msh" in str(error)
    assert refused > 50


def saved(path, points, parts, faces=()):
    """Format 2.2, with an entity and a group for each array of cells, and a group of `faces`."""
    dim = points.shape[1]
    elements = [(dim - 1, 9, face) for face in faces]
    elements += [(2 * dim - 2, k, cell) for k, part in enumerate(parts, 1) for cell in part]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", "2"]
    lines += [f'{dim} 1 "water"', f'{dim} 2 "rod"', "$EndPhysicalNames", "$Nodes", len(points)]
    lines += [" ".join(map(str, [k, *point, 0][:4])) for k, point in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    lines += [
        " ".join(map(str, [k, kind, 2, tag, tag, *np.add(nodes, 1)]))
        for k, (kind, tag, nodes) in enumerate(elements, 1)
    ]
    path.write_text("\n".join(map(str, [*lines, "$EndElements"])))
    return path


def two_boxes(path, dim, shift, size):
    first, second = unstructured_arrays(dim, 2), unstructured_arrays(dim, 3)
    points = np.vstack([first.points, size * second.points + np.array(shift)[:dim]])
    return saved(path, points, [first.cells, second.cells + len(first.points)])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "shift, size, fault",
    [
        ((0.3, 0.3, 0.3), 0.01, "overlap near"),
        ((0, 0, 0), 1, "overlap near"),
        ((0.95, 0.95, 0.95), 1, "overlap"),
        ((1, 0, 0), 1, "not joined"),
        ((1, 0.6, 0.1), 0.05, "not joined"),
    ],
)
def test_parts_that_overlap_or_touch_are_named(dim, shift, size, fault, tmp_path):
    with pytest.raises(InputError, match=f"'water'.* and 'rod'.*{fault}.*BooleanFragments"):
        read_arrays(two_boxes(tmp_path / "a.msh", dim, shift, size))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("shift", [(1.001, 0, 0), (1, 1, 1), (1, 1, 0)])
def test_separate_bodies_load(dim, shift, tmp_path):
    assert tagged(two_boxes(tmp_path / "a.msh", dim, shift, 1))[2] == pytest.approx({1: 1, 2: 1})


def test_a_crack_is_told_from_a_forgotten_joint(tmp_path):
    # A diamond, with a slit from its centre to the doubled vertex on the right.
    points = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]], dtype=float)
    cells, path = np.array([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]]), tmp_path / "a.msh"
    assert tagged(saved(path, points, [cells]))[2] == pytest.approx({1: 2})
    assert "crack" in read_arrays(saved(path, points, [cells[:2], cells[2:]]))[1][0]
    parts = [cells[:1], cells[3:], cells[1:3]]
    with pytest.raises(InputError, match="'water'.* and 'rod'.*not joined"):
        read_arrays(saved(path, points, parts))
    assert "crack" in read_arrays(saved(path, points, parts, faces=[[0, 1]]))[1][0]


def test_a_folded_mesh_is_refused(tmp_path):
    mesh = unstructured_arrays(2, 4)
    mesh.points[12] += 0.4
    with pytest.raises(InputError, match="folded"):
        read_arrays(saved(tmp_path / "a.msh", mesh.points, [mesh.cells]))
