"""Exports are read back by other programs' libraries. Gmsh's own is used if it is installed."""

import re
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

from commands import PAPER, SMALL, run_case
from fitted_cases import stack_case
from helpers import DEMOS, ball, unit_mesh


def area(loop):
    (x, y), (next_x, next_y) = np.transpose(loop), np.roll(loop, -1, axis=0).T
    return np.sum(x * next_y - next_x * y) / 2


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
    gmsh, phases = pytest.importorskip("gmsh"), stack_case(dim, "random", 2)
    lemopt.export(phases, tmp_path / "mesh.msh")
    gmsh.initialize(interruptible=False)
    gmsh.open(str(tmp_path / "mesh.msh"))
    for phase, volume in enumerate(phases.volumes()):
        (entity,) = gmsh.model.getEntitiesForPhysicalGroup(dim, phase + 1)
        (cells,) = gmsh.model.mesh.getElements(dim, entity)[1]
        assert gmsh.model.mesh.getElementQualities(cells, "volume").sum() == pytest.approx(volume)
    gmsh.finalize()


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
