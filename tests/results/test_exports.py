"""Exports are read back by other programs' libraries. Gmsh reads them too, if it is installed."""

import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import ezdxf
import firedrake as fd
import meshio
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersCore import vtkFeatureEdges
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOGeometry import vtkSTLReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import lemopt
from lemopt import Envelope
from lemopt.cli import main
from lemopt.core.meshes import MeshArrays
from lemopt.core.orientation import SIDES
from lemopt.results.paraview import write_with_fields

from commands import PAPER, SMALL, environment, run_case
from fitted_cases import stack_case
from helpers import DEMOS, ball, unit_mesh, unstructured_arrays


def area(loop):
    (x, y), (next_x, next_y) = np.transpose(loop), np.roll(loop, -1, axis=0).T
    return np.sum(x * next_y - next_x * y) / 2


def through_gmsh(path):
    """Have Gmsh read a file and write what it has understood."""
    if not shutil.which("gmsh") and not os.environ.get("LEMOPT_REQUIRE_GMSH"):
        pytest.skip("there is no gmsh command; scripts/install-gmsh.sh installs it")
    copy = path.with_name("from-gmsh.msh")
    command = ["gmsh", path, "-save", "-format", "msh22", "-o", copy]
    result = subprocess.run(command, capture_output=True, errors="replace", env=environment())
    said = result.stdout + result.stderr
    assert result.returncode == 0 and "Done reading" in said, said
    assert not re.search("(Error|Warning) *:", said), said
    return meshio.read(copy, "gmsh")


def group(mesh, dim, tag):
    """The corners of the elements in a physical group."""
    kind = {1: "line", 2: "triangle", 3: "tetra"}[dim]
    return mesh.points[mesh.cells_dict[kind][mesh.cell_data_dict["gmsh:physical"][kind] == tag]]


def normals(facets):
    edges = facets[:, 1:] - facets[:, :1]
    return np.cross(edges[:, 0], edges[:, 1] if edges.shape[1] == 2 else [0, 0, 1])


def nested_balls(dim):
    mesh = unit_mesh(dim, 8)
    return Envelope.from_shapes(mesh, [ball(mesh, [0.5] * dim, r) for r in (0.43, 0.21)])


def listed(collection):
    return [entry.attrib for entry in ElementTree.parse(collection).iter("DataSet")]


@pytest.mark.parametrize("dim", [2, 3])
def test_vtk_finds_the_volumes(dim, tmp_path):
    phases = stack_case(dim, "random", 2)
    lemopt.export(phases, tmp_path / "new" / "mesh.VTU")
    reader, sizes = vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(str(tmp_path / "new" / "mesh.VTU"))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    data = sizes.GetOutput().GetCellData()
    labels, found = (vtk_to_numpy(data.GetArray(n)) for n in ("phase", ["Area", "Volume"][dim - 2]))
    assert found.min() > 0 and np.bincount(labels, found) == pytest.approx(phases.volumes())


@pytest.mark.parametrize("dim", [2, 3])
def test_a_gmsh_file_comes_back_with_its_tags_and_names(dim, tmp_path):
    phases, names = stack_case(dim, "random", 1), ["left", 'a "b"', "Stahl"]
    lemopt.export(phases, tmp_path / "all.msh", names=names)
    back = Envelope.from_cell_tags(lemopt.read_mesh(tmp_path / "all.msh"), ["a 'b'", 3])
    assert back.volumes() == pytest.approx(phases.volumes(), abs=1e-9)
    lemopt.export(phases, tmp_path / "one.msh", names=names, phase="Stahl")
    one, tag = fd.Mesh(str(tmp_path / "one.msh")), phases.interface_tag(0, 2)
    assert fd.assemble(1 * fd.dx(3, domain=one)) == pytest.approx(phases.volumes()[2])
    assert fd.assemble(1 * fd.ds(tag, domain=one)) == pytest.approx(phases.interface_measure(0, 2))


@pytest.mark.parametrize("dim", [2, 3])
def test_gmsh_finds_the_volumes(dim, tmp_path):
    phases = stack_case(dim, "random", 2)
    lemopt.export(phases, tmp_path / "mesh.msh")
    mesh = through_gmsh(tmp_path / "mesh.msh")
    for phase, volume in enumerate(phases.volumes()):
        corners = group(mesh, dim, phase + 1)[..., :dim]
        signed = np.linalg.det(corners[:, 1:] - corners[:, :1]) / {2: 2, 3: 6}[dim]
        assert signed.sum() == pytest.approx(volume)


@pytest.mark.parametrize("dim", [2, 3])
def test_surfaces_face_outward_or_from_the_lower_phase_to_the_higher(dim, tmp_path):
    phases, path = nested_balls(dim), tmp_path / "mesh.msh"
    outer, inner = phases.interface_tag(0, 1), phases.interface_tag(1, 2)
    walls = dict.fromkeys(range(1, 2 * dim + 1), 1)
    # The sign is 1 for a surface that faces away from the centre.
    for phase, signs in [(None, walls | {outer: -1, inner: -1}), (1, {outer: 1, inner: -1})]:
        lemopt.export(phases, path, phase=phase)
        mesh = through_gmsh(path)
        for tag, sign in signs.items():
            facets = group(mesh, dim - 1, tag)
            away = (normals(facets) * (facets.mean(axis=1) - 0.5)).sum(axis=1)
            assert set(np.sign(away)) == {sign}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("phase", [None, 0])
def test_a_meshs_own_inner_surfaces_face_one_way(dim, phase, tmp_path):
    box = unstructured_arrays(3, 4)
    if dim == 2:
        square = unit_mesh(2, 4, regular=True).coordinates
        points, cells = square.dat.data_ro, square.cell_node_map().values
    else:
        points, cells = np.round(4 * box.points) / 4, box.cells
    sides = np.unique(np.sort(cells[:, SIDES[dim + 1]].reshape(-1, dim)), axis=0)
    offsets = points[sides] - 0.5
    on_plane = (offsets[..., 0] == 0).all(axis=1)
    on_cube = (abs(offsets).max(axis=(1, 2)) == 0.25) & (abs(offsets.mean(1)).max(axis=1) == 0.25)
    mesh = MeshArrays(points, cells, {7: sides[on_plane], 8: sides[on_cube]}).build()
    corner = Envelope.from_shapes(mesh, [ball(mesh, [0.5] + [0] * (dim - 1), 0.2)])
    lemopt.export(corner, tmp_path / "mesh.msh", phase=phase)
    back = meshio.read(tmp_path / "mesh.msh", "gmsh")
    plane, cube = group(back, dim - 1, 7), group(back, dim - 1, 8)
    assert set(np.sign(normals(plane)[:, 0])) == {1}
    assert set(np.sign((normals(cube) * (cube.mean(axis=1) - 0.5)).sum(axis=1))) == {1}


def test_gmsh_reads_long_and_odd_names(tmp_path):
    path = tmp_path / "mesh.msh"
    with pytest.warns(UserWarning, match="at most 127 bytes"):
        lemopt.export(nested_balls(2), path, names=["鋼" * 45, "鋼" * 46, "a\x1b\nb\\"])
    names = {name: tuple(entry) for name, entry in through_gmsh(path).field_data.items()}
    assert names["鋼" * 41 + " #1"] == (1, 2) and names["鋼" * 41 + " #2"] == (2, 2)
    assert names["aU+001BU+000Ab"] == (3, 2) and names["0 | 1"] == (1_000_001, 1)
    with pytest.warns(UserWarning, match="must differ"):
        lemopt.export(nested_balls(2), path, names=['a "b"', "a 'b'", "phase a 'b'"])
        lemopt.export(nested_balls(2), path, names=["phase left", "left", "c"])
    assert [tag for tag, dim in through_gmsh(path).field_data.values() if dim == 2] == [1, 2, 3]


def test_control_characters_leave_the_files_valid(tmp_path):
    phases, names = nested_balls(2), ["a\x1bb", "\ud800\uffff", "<" * 300]
    spelt = ["aU+001Bb", "U+D800U+FFFF", "<" * 300]
    for name in ("all.svg", "all.dxf"):
        lemopt.export(phases, tmp_path / name, names=names)
    titles = ElementTree.parse(tmp_path / "all.svg").findall(".//{*}title")
    assert [title.text for title in titles] == spelt
    assert len({line.dxf.layer for line in ezdxf.readfile(tmp_path / "all.dxf").modelspace()}) == 3
    lemopt.write_paraview(phases, tmp_path, names)
    assert list(meshio.read(tmp_path / "phases_0.vtu").point_data) == [f"phi_{n}" for n in spelt]


def test_no_name_takes_the_place_of_another(tmp_path):
    phases = nested_balls(2)
    for names in (["steel", "air", "steel"], ["steel", "air"]):
        with pytest.raises(lemopt.InputError, match="3 different names"):
            lemopt.write_paraview(phases, tmp_path, names)
    state = np.full(phases.mesh.num_cells(), 7.0)
    write_with_fields(phases, tmp_path, None, {}, {"phase": state})
    data = meshio.read(tmp_path / "phases_0.vtu").cell_data
    assert set(data["phase"][0]) == {0, 1, 2} and set(data["state_phase"][0]) == {7}


@pytest.mark.parametrize("offset", [1e4, 5e6, 1e9])
def test_an_stl_far_from_the_origin_is_right_or_refused(offset, tmp_path):
    mesh, path = fd.UnitCubeMesh(8, 8, 8), tmp_path / "far.stl"
    mesh.coordinates.dat.data[:, :2] += offset
    phases = Envelope.from_shapes(mesh, [ball(mesh, (offset + 0.5, offset + 0.5, 0.5), 0.33)])
    if offset > 1e4:
        with pytest.raises(lemopt.InputError, match="single precision"):
            lemopt.export(phases, path, phase=1)
        assert not path.exists()
        return
    lemopt.export(phases, path, phase=1)
    records = np.fromfile(path, [("rows", "<f4", (4, 3)), ("rest", "<u2")], offset=84)["rows"]
    assert np.linalg.norm(records[:, 0], axis=1) == pytest.approx(1)
    corners = records[:, 1:].astype(float) - [offset, offset, 0]
    assert np.linalg.det(corners).sum() / 6 == pytest.approx(phases.volumes()[1], rel=0.01)


@pytest.mark.parametrize("kind", ["random", "lattice", "seeds"])
def test_outlines_enclose_the_areas(kind, tmp_path):
    for seed in range(4):
        phases = stack_case(2, kind, seed)
        for name in ("all.svg", "all.dxf"):
            lemopt.export(phases, tmp_path / name)
        drawn, cut = np.zeros((2, len(phases)))
        for path in ElementTree.parse(tmp_path / "all.svg").findall(".//{*}path"):
            for trace in re.findall(r"M (.*?) Z", path.get("d")):
                loop = np.array([point.split(",") for point in trace.split(" L ")], dtype=float)
                drawn[int(path.get("id").removeprefix("phase-"))] += area(loop)
        for line in ezdxf.readfile(tmp_path / "all.dxf").modelspace():
            assert line.closed
            cut[int(line.dxf.layer.removeprefix("phase_"))] += area(line.get_points("xy"))
        assert drawn == pytest.approx(phases.volumes()) and cut == pytest.approx(phases.volumes())


@pytest.mark.parametrize("radius", [0.37, 0.25, 0.25 + 1e-9, 0.25 + 3e-6])
def test_an_stl_surface_is_watertight_and_outward(radius, tmp_path):
    mesh = unit_mesh(3, 8, regular=True)
    shapes = [ball(mesh, (0.5, 0.5, 0.125), radius), ball(mesh, (0.7, 0.6, 0.4), 0.2)]
    phases, path = Envelope.from_shapes(mesh, shapes), tmp_path / "part.stl"
    for phase, volume in enumerate(phases.volumes()):
        lemopt.export(phases, path, phase=phase)
        reader, edges = vtkSTLReader(), vtkFeatureEdges()
        reader.SetFileName(str(path))
        edges.SetInputConnection(reader.GetOutputPort())
        edges.FeatureEdgesOff()
        edges.Update()
        assert edges.GetOutput().GetNumberOfCells() == 0  # none is open, or in three triangles
        surface = reader.GetOutput()
        triangles = vtk_to_numpy(surface.GetPolys().GetConnectivityArray()).reshape(-1, 3)
        corners = vtk_to_numpy(surface.GetPoints().GetData())[triangles].astype(float)
        assert np.linalg.det(corners + 1).sum() / 6 == pytest.approx(volume, rel=1e-4)


def test_a_design_has_its_states_its_sharp_objective_and_exports(tmp_path, capsys):
    case, settings = DEMOS / "cantilever.toml", ["mesh.cells=[40, 20]", "optimizer.iterations=3"]
    summary = run_case(case, tmp_path, *settings, flags=["--time-series"])
    assert summary["objective"] < summary["sharp_objective"] < 1.2 * summary["objective"]
    steps = listed(tmp_path / "history.pvd")
    assert [step["timestep"] for step in steps] == list("0123")
    assert meshio.read(tmp_path / steps[-1]["file"]).cell_data["phase"][0].max() == 1
    fields = meshio.read(tmp_path / "phases_0.vtu")
    stress, moved = fields.cell_data["stress"][0], fields.point_data["displacement"]
    # The mean of σ_xy is the moment of the loads, since the clamp lies at x = 0.
    assert stress[:, 1].mean() * 2 == pytest.approx(-0.2 * 2) and moved[:, 1].min() < -1
    command = ["export", str(tmp_path), "--to"]
    assert main([*command, str(tmp_path / "solid.dxf"), "--phase", "solid"]) == 0
    assert {e.dxf.layer for e in ezdxf.readfile(tmp_path / "solid.dxf").modelspace()} == {
        "phase_0_solid"
    }
    for arguments, words in [
        (["a.stl"], "not for 2D"),
        (["a.step"], ".msh, .vtu"),
        (["a.svg", "--phase", "solif"], "Did you mean 'solid'"),
        (["a.svg", "--phase", "2"], "0 (solid), 1 (void)"),
        (["summary.json/a.svg"], "cannot be written"),
    ]:
        assert main([*command, str(tmp_path / arguments[0]), *arguments[1:]]) == 2
        assert words in capsys.readouterr().err
    run_case(case, tmp_path, *settings[:1], "optimizer.iterations=0", flags=["--overwrite"])
    assert not list(tmp_path.glob("history/*")) and not (tmp_path / "history.pvd").exists()


def test_a_comb_of_cut_cells_is_found_out(tmp_path):
    """Across layers the resistances add, where mixed cells average the conductivities."""
    mesh = unit_mesh(2, 16, regular=True)
    comb = Envelope(mesh, [0, fd.cos(16 * np.pi * fd.SpatialCoordinate(mesh)[0])])
    sink = lemopt.HeatSink(mesh, [1, 100], [1, 1], [1])
    with pytest.warns(UserWarning, match="With sharp interfaces"):
        summary = lemopt.run(lemopt.LBFGS(sink, comb, iterations=0), tmp_path)
    assert summary["sharp_objective"] == pytest.approx((1 + 1 / 100) / 2 / 3, rel=0.01)
    assert summary["objective"] < 0.1 * summary["sharp_objective"]
    assert "temperature" in meshio.read(tmp_path / "phases_0.vtu").point_data


def test_a_reconstruction_has_its_potentials_and_no_sharp_objective(tmp_path):
    assert "sharp_objective" not in run_case(PAPER, tmp_path, *SMALL, "optimizer.iterations=0")
    fields = meshio.read(tmp_path / "phases_0.vtu")
    assert np.corrcoef(fields.point_data["potential_2"], fields.points @ [-1, 1, 0])[0, 1] > 0.8
