import random
import shutil
import subprocess

import h5py
import meshio
import numpy as np
import pytest
from mesh_decks import bricks, card, deck, listed

from lemopt import InputError
from lemopt.core.meshes import outer_facets
from lemopt.errors import unheard
from lemopt.formats.mesh_files import read_arrays


def measure(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return (
        np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum() / [1, 1, 2, 6][len(edges[0])]
    )


class Read:
    def __init__(self, path, text=None):
        if text is not None:
            path.write_text(text)
        with unheard() as self.doubts:
            mesh = self.mesh = read_arrays(path)
        # A facet that fails to conform would add to the boundary.
        self.sizes = [
            measure(mesh.points, rows) for rows in (mesh.cells, outer_facets(mesh.cells)[0])
        ]

    def side(self, tag):
        return measure(self.mesh.points, self.mesh.facets[self.mesh.boundary_names.get(tag, tag)])

    def region(self, tag):
        mesh = self.mesh
        return measure(mesh.points, mesh.cells[mesh.regions[mesh.region_names.get(tag, tag)]])


@pytest.mark.parametrize("seed", range(1, 5))  # with 1, a hexahedron is split from its centre
@pytest.mark.parametrize("counts, sizes", [((4, 4), [16, 16]), ((3, 3, 3), [27, 54])])
def test_distorted_cells_in_any_numbering_conform(counts, sizes, seed, tmp_path):
    points, cells = bricks(*counts)
    generator = np.random.default_rng(seed)
    inner = (points % counts).all(axis=1)
    points[inner] += generator.uniform(-0.4, 0.4, points.shape)[inner]
    order = generator.permutation(len(points))
    text = deck(points[order], np.argsort(order)[cells], "CPE4" if len(counts) == 2 else "C3D8")
    assert Read(tmp_path / "a.inp", text).sizes == pytest.approx(sizes)


def test_a_dart_and_collapsed_hexahedra(tmp_path):
    dart = np.array([[0, 0], [2, 1], [0, 2], [1.5, 1]])
    read = Read(tmp_path / "a.inp", deck(dart, np.array([[0, 1, 2, 3]]), "CPS4"))
    assert read.sizes[0] == pytest.approx(0.5) and len(read.mesh.cells) == 2
    points, (cube,) = bricks(1, 1, 1)
    halves = cube[[[0, 1, 2, 2, 4, 5, 6, 6], [0, 2, 3, 3, 4, 6, 7, 7]]]
    assert Read(tmp_path / "a.inp", deck(points, halves, "C3D8")).sizes == pytest.approx([1, 6])


MIXED = """
Point(1) = {0, 0, 0, 0.6}; Extrude {1, 0, 0} {Point{1};} Extrude {1, 0, 0} {Point{2};}
s[] = Extrude {0, 1, 0} {Curve{1, 2};}; Recombine Surface{s[1]};
a[] = Extrude {0, 0, 1} {Surface{s[1], s[5]}; Layers{2}; Recombine;};
b[] = Extrude {0, 0, 1} {Surface{a[0]};};
Physical Volume("Boss", 5) = {a[1]}; Physical Volume(6) = {a[7], b[1]};
Physical Surface("Wall", 3) = {s[1], s[5]}; Physical Curve("Edge", 2) = {1, 2};
Mesh.SaveElementTagType = 2;
"""


def meshed(folder, name, options=""):
    if not shutil.which("gmsh"):
        pytest.skip("needs the gmsh command")
    (folder / "a.geo").write_text(f"{MIXED}{options}\n")
    subprocess.run(["gmsh", "-3", "-v", "0", folder / "a.geo", "-o", folder / name], check=True)
    return folder / name


@pytest.mark.parametrize(
    "name, options",
    [
        ("a.msh", "Mesh.MshFileVersion = 2.2;"),
        ("a.msh", "Mesh.ElementOrder = 2;"),
        ("a.bdf", "Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;"),
        ("a.vtk", ""),
    ],
)
def test_all_four_shapes_from_gmsh(name, options, tmp_path):
    read = Read(meshed(tmp_path, name, options))
    assert [*read.sizes, read.side(3), read.region(5)] == pytest.approx([3, 14, 2, 1])
    assert ["second-order" in doubt for doubt in read.doubts] == [True] * ("Order" in options)
    edge = read.mesh.node_sets["2"]
    assert edge.shares() @ edge.points == pytest.approx([1, 0, 0])


def test_the_pyramids_that_gmsh_leaves_out_of_an_abaqus_file_are_missed(tmp_path):
    path = meshed(tmp_path, "a.inp")
    if "C3D5" in path.read_text():
        pytest.skip("this Gmsh writes pyramids")
    with pytest.raises(InputError, match="which the file lacks"):
        Read(path)


POINTS, CELLS = bricks(2, 1, 1)
BAR = deck(POINTS, CELLS, "C3D8R")
ASSEMBLY = """*Heading
** Job name: bracket
*Part, name=Unused
*Include, input=bar.inp
*End Part
*PART, NAME="The bar"
*INCLUDE, INPUT=bar.inp
*Nset, nset=Left, generate
1, 4
*Elset, elset=Boss
2,
*Solid Section, elset=BOSS, material=Steel
,
*End Part
*Assembly, name=Assembly
*Instance, name=A, part="the BAR"
*End Instance
*instance, name=B,
  part="The bar"
10., 0., 0.
9., 0., 0., 9., 0., 2., 90.
*end instance
*Node
1, 5., 5., 5.
*Nset, nset=RP
1
*Nset, nset=Wall, instance=B
1, 2
*NSET, NSET=WALL, INSTANCE=b
3, 4
*Nset, nset=Both
a.left, Wall
*Nset, nset=Pin
B.9
*Elset, elset=_Top_S2, internal, instance=A, generate
1, 2, 1
*Surface, type=ELEMENT, name=Top
_Top_S2, S2
B.Boss, S4
*Coupling, constraint name=C, ref node=RP, surface=Top
*End Assembly
"""


def test_an_abaqus_assembly(tmp_path):
    (tmp_path / "bar.inp").write_text(BAR)
    read = Read(tmp_path / "a.INP", ASSEMBLY)
    mesh = read.mesh
    assert [*read.sizes, read.region("B.Boss")] == pytest.approx([4, 20, 1])
    assert [read.side(name) for name in ("Wall", "Both", "Top")] == pytest.approx([1, 2, 3])
    top = mesh.points[mesh.facets[mesh.boundary_names["Top"]]]
    assert ((top[..., 2] == 1).all(axis=1) | np.isclose(top[..., 1], 3).all(axis=1)).all()
    assert mesh.node_sets["Pin"].points == pytest.approx(np.array([[9, 3, 0]]))
    assert len(read.doubts) == 1 and "left out: *Coupling" in read.doubts[0]


def test_abaqus_numbers_the_sides_of_a_tetrahedron_of_second_order(tmp_path):
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
    middles = corners[[[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]].mean(axis=1)
    text = deck(np.vstack([corners, middles]), np.arange(10)[None], "c3d10m").replace(
        "7, 8", "7,\n8"
    )
    read = Read(
        tmp_path / "a.inp", text + "".join(f"*Surface, name={k}\n1, S{k}\n" for k in "1234")
    )
    assert [read.side(k) for k in "1234"] == pytest.approx([1, 1.5, 3.5, 3])
    assert len(read.mesh.points) == 4 and "second-order" in read.doubts[0]


def test_a_set_with_a_node_beside_its_faces_is_not_cut_down_to_them(tmp_path):
    mesh = Read(tmp_path / "a.inp", BAR + "*Nset, nset=A\n1, 2, 3, 4, 12\n").mesh
    assert not mesh.facets and len(mesh.node_sets["A"].points) == 5


@pytest.mark.parametrize("axis", range(3))
def test_a_flat_mesh_is_2d(axis, tmp_path):
    points, cells = bricks(2, 1)
    read = Read(tmp_path / "a.inp", deck(np.insert(points, axis, 7, axis=1), cells, "CPS4R"))
    assert np.array_equal(read.mesh.points, points) and len(read.doubts) == (axis < 2)


def bulk(layout, *more):
    """The bar, with its last nodes in a cylindrical system within a shifted and turned one."""
    cards = [("CORD2R", 1, "", "2.", "", "", "3.", "", "", "2.", "1.", ""), *more]
    cards += [("CORD2C", 2, 1, "0.", "0.", "0.", "0.", "0.", "1.", "1.", "0.", "0.")]
    cards += [("GRID", k, "", *point) for k, point in enumerate(POINTS[:8], 1)]
    polar = [("0.", "0."), ("1.", "9.+1"), (".1D1", "0."), ("1.414214", "45.")]
    cards += [("GRID", k, 2, *place) for k, place in enumerate(polar, 9)]
    cards += [("CHEXA", k, 10 * k, *cell) for k, cell in enumerate(CELLS + 1, 1)]
    cards += [
        ("SPC1", 7, 123, 1, "THRU", 4),
        ("FORCE", 8, 10, 0, "1.", "1."),
        ("SET3", 9, "ELEM", 2),
    ]
    text = "".join(card(layout, *fields) for fields in cards)
    return f"SOL 101\nCEND\nBEGIN BULK\n$ a bar\n{text}ENDDATA\n"


@pytest.mark.parametrize("layout", ["small", "large", "free"])
def test_nastran_fields_systems_and_sets(layout, tmp_path):
    read = Read(tmp_path / "a.bdf", bulk(layout))
    assert read.mesh.points == pytest.approx(POINTS, abs=1e-6) and not read.doubts
    found = [*read.sizes, read.region(20), read.region("SET 9"), read.side("SPC 7")]
    assert found == pytest.approx([2, 10, 1, 1, 1], abs=1e-5)
    assert read.mesh.node_sets["FORCE 8"].points == pytest.approx(np.array([[2, 0, 1]]))


def written(path):
    """The bar, with the groups Boss and Wall."""
    mesh, wall = meshio.Mesh(POINTS, [("hexahedron", CELLS)]), 1 * (POINTS[:, 0] == 0)
    if path.suffix == ".med":
        mesh.cell_data, mesh.point_data = {"cell_tags": [np.array([-2, -1])]}, {"point_tags": wall}
        mesh.cell_tags, mesh.point_tags = {-1: ["All", "Boss"], -2: ["All"]}, {1: ["Wall"]}
    else:
        mesh.cell_data, mesh.point_data = {"Boss": [np.array([0, 1])]}, {"Wall": wall}
    mesh.write(path)
    if path.suffix == ".med":
        with h5py.File(path, "r+") as file:  # SALOME writes families that are in no group
            file.create_group("FAS/mesh/ELEME/bare").attrs["NUM"] = -3
    return path


@pytest.mark.parametrize("name", ["a.med", "a.vtu", "a.vtk"])
def test_med_and_vtk_groups(name, tmp_path):
    read = Read(written(tmp_path / name))
    assert [*read.sizes, read.region("Boss"), read.side("Wall")] == pytest.approx([2, 10, 1, 1])


def test_what_meshio_would_skip_is_refused(tmp_path):
    path = tmp_path / "a.vtu"
    meshio.write(path, meshio.Mesh(POINTS, [("hexahedron", CELLS)]), binary=False)
    text = path.read_text()
    piece = text[text.index("<Piece") : text.index("</Unstr")]
    with pytest.raises(InputError, match="several pieces"):
        Read(path, text.replace(piece, 2 * piece))
    with pytest.raises(InputError, match="type 11"):
        Read(path, text.replace("12\n12\n", "12\n11\n"))


FACE = "1, 1, 2, 4, 3\n"
TOUCHING = (
    f"*Part, name=P\n{BAR}*End Part\n" + "*Instance, name={}, part=P\n{}\n*End Instance\n" * 2
)
REFUSED = {
    "shells beside": ("a.inp", f"{BAR}*Element, type=S4R\n{FACE}"),
    "shells beside its": ("a.bdf", bulk("free", ("CQUAD4", 5, 3, 1, 2, 4, 3), ("PSHELL", 3, 1))),
    "beams, rods": ("a.inp", f"{BAR}*Element, type=T3D2\n3, 1, 12\n"),
    "beams, rods or": (
        "a.inp",
        f"{BAR}*Element, type=T3D2, elset=R\n3, 1, 2\n*Solid Section, elset=R",
    ),
    "no elements": ("a.bdf", ""),
    "only beams": ("a.inp", f"*Node\n{listed(POINTS)}*Element, type=B31\n1, 1, 2\n"),
    "only shells": ("a.inp", deck(POINTS, np.array([[0, 1, 3, 2], [0, 1, 5, 4]]), "S4R")),
    "axisymmetric": ("a.inp", deck(*bricks(1, 1), "CAX4R")),
    "type COH3D8": ("a.inp", BAR.replace("C3D8R", "COH3D8")),
    "line 14.*not have 8 nodes": ("a.inp", BAR[:-5]),
    "node that is missing": ("a.inp", BAR.replace("12, 2.0", "13, 2.0")),
    "listed twice": ("a.inp", BAR + "*Node\n1, 0, 0, 5\n"),
    "2 or 3 coordinates": ("a.inp", BAR.replace(".", ",")),
    "one by one": ("a.inp", BAR + "*Ngen\n1, 9\n"),
    "Cartesian": ("a.inp", BAR.replace("*Node", "*Node, system=C")),
    "no file": ("a.inp", "*Include, input=b.inp"),
    "without end": ("a.inp", "*Include, input=a.inp"),
    "End Assembly": ("a.inp", f"*Part, name=P\n{BAR}*End Part\n*Assembly"),
    "End Part": ("a.inp", f"*Part, name=P\n{BAR}"),
    "not joined.*Merge": ("a.inp", TOUCHING.format("A", "", "B", "2., 0., 0.")),
    "overlap": ("a.inp", TOUCHING.format("A", "", "B", "")),
    "no ENDDATA": ("a.nas", bulk("small")[:-8]),
    "system 2": ("a.bdf", bulk("small").replace("CORD2C", "CORD1C")),
    "CELAS2": ("a.bdf", bulk("free", ("CELAS2", 5, "1.", 1, 1))),
    "gmsh -3 a.STEP": ("a.STEP", "ISO-10303-21;"),
    "must end in": ("a.stl", "solid"),
    "as a MED mesh": ("a.med", "text"),
}


@pytest.mark.parametrize("fault", REFUSED)
def test_the_cause_is_named(fault, tmp_path):
    name, text = REFUSED[fault]
    with pytest.raises(InputError, match=fault):
        Read(tmp_path / name, text)


def test_a_file_that_ends_between_two_elements_is_doubted(tmp_path):
    read = Read(tmp_path / "a.inp", BAR[: BAR.rindex("\n2, ")])
    assert "cut short" in read.doubts[0]


@pytest.mark.parametrize("name", ["a.inp", "a.bdf", "a.vtk"])
def test_damaged_files_are_read_or_refused(name, tmp_path):
    path, generator, refused = tmp_path / name, random.Random(0), 0
    (tmp_path / "bar.inp").write_text(BAR)
    texts = {"a.inp": ASSEMBLY, "a.bdf": bulk("small")}
    whole = texts[name].encode() if name in texts else written(path).read_bytes()
    for _ in range(60):
        raw = bytearray(whole)
        raw[generator.randrange(len(raw))] = generator.choice(b"0123456789,.*-A \n")
        path.write_bytes(raw)
        try:
            Read(path)
        except InputError as error:
            refused += name in str(error)
    assert refused > 15
