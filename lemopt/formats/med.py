"""SALOME's MED meshes. A node or an element is in one family, and a family in any groups.

meshio fails on a family with no group, which SALOME's own library writes.
"""

from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np

from lemopt.errors import InputError
from lemopt.formats.listing import CORNERS, Block, Listing


def read_listing(path: Path) -> Listing:
    try:
        with path.open("rb") as raw, h5py.File(raw) as file:
            return _listing(file)
    except (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise InputError(
            f"{path} cannot be read as a MED mesh ({error}). Export it again, as one unstructured "
            "mesh of solid or plane elements."
        ) from None


def _listing(file: h5py.File) -> Listing:
    if len(meshes := list(file["ENS_MAA"])) != 1:
        raise ValueError(f"it has {len(meshes)} meshes")
    whole = file["ENS_MAA"][meshes[0]]
    steps = [whole] if "NOE" in whole else list(whole.values())
    if len(steps) != 1 or whole.attrs.get("REP"):
        raise ValueError("the mesh changes in time, or its coordinates are not Cartesian")
    mesh, families = steps[0], whole.get("FAS") or file.get(f"FAS/{meshes[0]}", {})
    points = _rows(mesh["NOE/COO"]).astype(float)
    points, numbers = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), 1 + np.arange(len(points))
    blocks, groups = [], _groups(families.get("ELEME", {}))
    for kind, elements in mesh["MAI"].items():
        dim = {"PO": 0, "SE": 1, "TR": 2, "QU": 2}.get(kind[:2], 3)
        if (
            kind in ("POG", "POE")
            or (dim, (nodes := _rows(elements["NOD"])).shape[1]) not in CORNERS
        ):
            raise ValueError(f"it has elements of type {kind}")
        blocks.append(Block(dim, nodes.astype(int)))
        for name, rows in _members(elements, groups).items():
            blocks.append(Block(dim, nodes[rows].astype(int), name))
    members = _members(mesh["NOE"], _groups(families.get("NOEUD", {})))
    return Listing(numbers, points, blocks, {name: numbers[rows] for name, rows in members.items()})


def _rows(table: h5py.Dataset) -> np.ndarray:
    return table[()].reshape(table.attrs["NBR"], -1, order="F")


def _groups(families: h5py.Group) -> dict[str, list[int]]:
    """The families of each group."""
    groups = defaultdict(list)
    for family in families.values():
        letters = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        for start in range(0, len(letters), 80):
            name = letters[start : start + 80].partition(b"\0")[0].decode(errors="replace")
            groups[name.strip()].append(family.attrs["NUM"])
    return groups


def _members(entities: h5py.Group, groups: dict[str, list[int]]) -> dict[str, np.ndarray]:
    families = entities["FAM"][()] if "FAM" in entities else []
    flags = {name: np.isin(families, numbers) for name, numbers in groups.items()}
    return {name: rows for name, rows in flags.items() if rows.any()}
