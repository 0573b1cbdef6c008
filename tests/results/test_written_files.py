import errno
import os
import stat

import firedrake as fd
import h5py
import numpy as np
import pytest
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import lemopt
from lemopt.formats.atomic import replacing
from lemopt.results import checkpoint

from helpers import unit_mesh


def halves(dim):
    """Phase 1 is where x + y / 2 < 0.6, which is 0.35 of the unit box."""
    mesh = unit_mesh(dim, 3)
    x = fd.SpatialCoordinate(mesh)
    return lemopt.Envelope.from_shapes(mesh, [x[0] + x[1] / 2 - 0.6])


def read_by_vtk(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    assert reader.GetErrorCode() == 0
    return reader.GetOutput()


def integrals(path):
    integrator = vtkIntegrateAttributes()
    integrator.SetInputData(read_by_vtk(path))
    integrator.Update()
    data = integrator.GetOutput().GetCellData()
    return {
        data.GetArrayName(k): data.GetArray(k).GetTuple(0) for k in range(data.GetNumberOfArrays())
    }


def edges_of(grid):
    corners = np.array(
        [
            [grid.GetCell(cell).GetPoints().GetPoint(k) for k in range(grid.GetCellSize(cell))]
            for cell in range(grid.GetNumberOfCells())
        ]
    )
    return corners[:, 1:] - corners[:, :1]


@pytest.mark.parametrize("dim", [2, 3])
def test_vtk_finds_the_volumes_and_the_normals(dim, tmp_path):
    lemopt.write_paraview(halves(dim), tmp_path)
    totals = integrals(tmp_path / "phases_0.vtu")
    assert totals["Area" if dim == 2 else "Volume"] == pytest.approx([1])
    assert totals["fraction_1"] == pytest.approx([0.35])
    assert np.all(np.linalg.det(edges_of(read_by_vtk(tmp_path / "phases_0.vtu"))[..., :dim]) > 0)
    assert integrals(tmp_path / "interfaces.vtu")["normal"] == pytest.approx([-1, -0.5, 0])
    edges = edges_of(read_by_vtk(tmp_path / "interfaces.vtu"))
    areas = np.cross(edges[:, 0], [0, 0, 1] if dim == 2 else edges[:, 1] / 2)
    assert areas.sum(axis=0) == pytest.approx([-1, -0.5, 0])


def test_vtk_reads_a_result_with_no_interface(tmp_path):
    lemopt.write_paraview(lemopt.Envelope.from_shapes(unit_mesh(2, 3), [None]), tmp_path)
    assert read_by_vtk(tmp_path / "interfaces.vtu").GetNumberOfCells() == 0


def test_hdf5_takes_the_chunks_of_a_field_past_4_gib(tmp_path):
    field = np.broadcast_to(0.0, (100_000_001, 9))
    with h5py.File(tmp_path / "a.h5", "w", libver=("earliest", "v110")) as file:
        chunks = checkpoint._chunk_shape(field)
        file.create_dataset("field", field.shape, float, chunks=chunks, fletcher32=True)
    assert 8 * np.prod(chunks) < 2**30


def test_a_checkpoint_of_many_chunks_loads(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "CHUNK_BYTES", 100)
    checkpoint.write_checkpoint(tmp_path / "a.h5", {}, halves(2))
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["parts/0/fields/0"].id.get_num_chunks() > 1
    assert lemopt.load(tmp_path / "a.h5").volumes() == pytest.approx([0.65, 0.35])


@pytest.mark.parametrize("refusal", [None, errno.EINVAL, errno.ENOTSUP])
def test_the_file_is_synced_before_its_rename_and_the_folder_after(refusal, tmp_path, monkeypatch):
    calls = []

    def fsync(descriptor):
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        calls.append((is_folder, (tmp_path / "a").exists()))
        if is_folder and refusal:
            raise OSError(refusal, os.strerror(refusal))

    monkeypatch.setattr(os, "fsync", fsync)
    with replacing(tmp_path / "a") as draft:
        draft.write_text("whole")
    assert calls == [(False, False), (True, True)] and (tmp_path / "a").read_text() == "whole"
