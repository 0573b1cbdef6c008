"""Gmsh meshes, formats 2.2 and 4.1, text or binary."""

from pathlib import Path

import numpy as np

from lemopt.core.meshes import MeshArrays
from lemopt.errors import InputError, warn
from lemopt.formats.listing import Block, Listing
from lemopt.formats.mesh_cells import mesh_arrays
from lemopt.formats.msh import Content, parse
from lemopt.formats.text import decoded, narrowed


def read_arrays(path: Path) -> MeshArrays:
    content = parse(narrowed(path.read_bytes()), path)
    dim = max((dim for dim, _, _ in content.blocks), default=0)
    if dim < 2:
        raise InputError(f"{path} has no cells. Put the domain itself in a physical group too.")
    _require_all_partitions(content, dim, path)
    blocks = [
        Block(of, nodes.astype(int), group, entity.number)
        for of, entity, nodes in content.blocks
        for group in entity.groups or ([None] if of == dim else [])
    ]
    text = decoded(b"\n".join(content.names.values()), path)
    names = {key: name for key, name in zip(content.names, text.split("\n")) if name}
    if names and all(block.group is None for block in blocks):
        warn(
            f"{path} names physical groups, but no element is in any: Gmsh's Mesh.SaveAll drops "
            "them in format 2.2. Save it without SaveAll, or in format 4.1."
        )
    numbers = np.concatenate([np.zeros(0, dtype=int), *content.numbers]).astype(int)
    points = np.concatenate([np.zeros((0, 3)), *content.points])
    return mesh_arrays(Listing(numbers, points, blocks, names=names, from_gmsh=True), path)


def _require_all_partitions(content: Content, dim: int, path: Path) -> None:
    first, *others = {entity.partition for of, entity, _ in content.blocks if of == dim}
    if first and not others and (content.partitions > 1 or path.stem.endswith(f"_{first}")):
        raise InputError(
            f"{path} holds only partition {first} of a mesh. Save the whole mesh in one file, "
            "with Mesh.PartitionSplitMeshFiles = 0."
        )
