"""Reading a mesh in any format, which the file's ending tells."""

from pathlib import Path

import firedrake as fd

from lemopt.core.meshes import MeshArrays
from lemopt.core.parallel import on_rank
from lemopt.errors import InputError
from lemopt.formats import abaqus, gmsh, med, nastran, vtk_meshes
from lemopt.formats.mesh_cells import mesh_arrays
from lemopt.formats.text import require_file
from lemopt.limits import MAX_MESH_BYTES

_READERS = {
    ".inp": abaqus.read_listing,
    ".bdf": nastran.read_listing,
    ".nas": nastran.read_listing,
    ".med": med.read_listing,
    ".vtk": vtk_meshes.read_listing,
    ".vtu": vtk_meshes.read_listing,
}
_GEOMETRIES = (".step", ".stp", ".iges", ".igs", ".brep", ".geo")


def read_mesh(path: str | Path) -> fd.MeshGeometry:
    """Read a mesh, whose groups and sets lemopt then takes by name as well as by number.

    Quadrilaterals, hexahedra, prisms and pyramids are split into triangles or tetrahedra. Of a
    second-order element only the corners are used. A flat mesh in a coordinate plane is 2D.

    Parameters
    ----------
    path
        A file of Gmsh (.msh), Abaqus (.inp), Nastran (.bdf, .nas), MED (.med) or VTK (.vtk, .vtu).

    Returns
    -------
    MeshGeometry
        A Firedrake mesh, distributed over all ranks. Firedrake's own functions, such as `ds` and
        `DirichletBC`, take its groups by number.

    Raises
    ------
    InputError
        If the file is missing or damaged, has shells or beams, or has parts that overlap or that
        touch without sharing nodes.
    """
    return on_rank(fd.COMM_WORLD, lambda: read_arrays(Path(path))).build()


def read_arrays(path: Path) -> MeshArrays:
    require_file(path, MAX_MESH_BYTES)
    ending = path.suffix.lower()
    if ending in _READERS:
        return mesh_arrays(_READERS[ending](path), path)
    if ending in _GEOMETRIES:
        raise InputError(
            f"{path} is a geometry, not a mesh. Mesh it first, as with `gmsh -3 {path.name} -clmax "
            f"SIZE -o {path.stem}.msh`, where SIZE is the length of a cell. To name faces for "
            "supports and loads, open it in Gmsh, and add physical groups for them and for the "
            "volume."
        )
    with path.open("rb") as file:
        if ending != ".msh" and b"$Mesh" not in file.read(2**16).replace(b"\0", b""):
            raise InputError(
                f"{path} is in no format that lemopt reads. A mesh file must end in one of: "
                f".msh, {', '.join(_READERS)}."
            )
    return gmsh.read_arrays(path)
