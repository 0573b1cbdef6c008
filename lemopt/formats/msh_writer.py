"""Writing Gmsh's format 2.2, which more solvers read than any other."""

from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np

from lemopt.errors import warn
from lemopt.formats.atomic import replacing
from lemopt.formats.vtu import CELL_TYPES, in_space

LONGEST_GROUP_NAME = 127  # bytes, the limit of Gmsh's format


@dataclass
class Group:
    """One of Gmsh's physical groups."""

    dim: int
    tag: int
    name: str | None
    elements: np.ndarray


def write_msh(path: Path, points: np.ndarray, groups: list[Group]) -> None:
    names = _group_names(groups, points.shape[1])
    tags = [np.full(len(group.elements), group.tag, dtype=np.int32) for group in groups]
    mesh = meshio.Mesh(
        in_space(points),
        [(CELL_TYPES[group.dim + 1], group.elements) for group in groups],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array([group.tag, group.dim]) for name, group in names.items()},
    )
    with replacing(path) as draft:
        meshio.gmsh.write(draft, mesh, "2.2", binary=False)


def _group_names(groups: list[Group], dim: int) -> dict[str, Group]:
    """Give the groups names that Gmsh can read, and warn of those that had to be altered.

    meshio has one table for the names of all dimensions, so they must all differ.
    """
    named: dict[str, Group] = {}
    for group in groups:
        # A name stands between double quotes, and some readers let a backslash escape the last.
        wanted = " ".join((group.name or "").replace('"', "'").split()).rstrip("\\")
        if not wanted:
            continue
        if group.dim == dim and (wanted in named or wanted.isdecimal()):
            wanted = f"phase {wanted}"
        name, ending = wanted, ""
        while name in named or len(name.encode()) > LONGEST_GROUP_NAME:
            ending += f" #{group.tag}"
            beginning = wanted.encode()[: LONGEST_GROUP_NAME - len(ending)]
            name = beginning.decode(errors="ignore") + ending
        if name != wanted:
            warn(
                f"Gmsh's names must differ and have at most {LONGEST_GROUP_NAME} bytes, so the "
                f"group {group.name!r} is written as {name!r}."
            )
        named[name] = group
    return named
