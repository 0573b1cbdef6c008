"""Refusing a mesh whose parts overlap or were never joined, and telling that from a crack."""

from pathlib import Path

import numpy as np

from lemopt.core.contacts import Contacts, find_contacts
from lemopt.core.digits import written
from lemopt.core.meshes import MeshArrays
from lemopt.errors import InputError, warn


def require_joined(mesh: MeshArrays, entities: np.ndarray, path: Path, from_gmsh: bool) -> None:
    """Only warn of what could be meant. `entities` has each cell's number in Gmsh."""
    contacts = find_contacts(mesh.points, mesh.cells)
    kind = "Surface" if mesh.points.shape[1] == 2 else "Volume"
    mend = (
        f"Join them in Gmsh with BooleanFragments{{ {kind}{{:}}; Delete; }}{{}}, or build them on "
        f"shared {'curves' if kind == 'Surface' else 'surfaces'}, and mesh again."
    )
    if not from_gmsh:
        mend = "Merge the parts and their nodes in the mesher, since ties and contact are not read."

    def described(pair: np.ndarray, verb: str) -> str:
        first, second = (_part(mesh, cell, kind.lower(), entities[cell]) for cell in sorted(pair))
        parts = f"cells of {first}" if first == second else f"{first} and {second}"
        corners = mesh.points[mesh.cells[pair[0]]]
        place = written(corners.mean(axis=0), np.ptp(corners, axis=0).max(), least=4)
        return f"{path}: {parts} {verb} near {place}"

    if len(pairs := contacts.overlapping):
        pair = pairs[np.argmax(np.ptp(entities[pairs], axis=1) > 0)]
        if np.ptp(entities[pair]) == 0 and np.ptp(contacts.bodies[pair]) == 0:
            mend = "The mesh is folded there. Correct the geometry, and mesh again."
        raise InputError(f"{described(pair, 'overlap')}, so that place would count twice. {mend}")
    pairs = contacts.touching
    if len(apart := pairs[np.ptp(contacts.bodies[pairs], axis=1) > 0]):
        raise InputError(
            f"{described(apart[0], 'touch or overlap')} but are not joined, so nothing could pass "
            f"between them. {mend}"
        )
    # What is left lies within one body. Within one entity too, it was cut on purpose.
    doubtful = (np.ptp(entities[pairs], axis=1) > 0) | (entities[pairs[:, 0]] == 0)
    if not doubtful.any():
        return
    if len(forgotten := pairs[_forgotten(mesh, contacts)]):
        raise InputError(
            f"{described(forgotten[0], 'touch')} but are not joined. {mend} If that is a crack, "
            "put its faces in a group."
        )
    warn(
        f"{described(pairs[doubtful][0], 'touch')} but are not joined there, which is taken as a "
        f"crack. If no crack is meant, {mend[0].lower()}{mend[1:]}"
    )


def _forgotten(mesh: MeshArrays, contacts: Contacts) -> np.ndarray:
    """Flag contacts on untagged faces, between regions that are nowhere joined to each other."""
    regions = np.zeros(len(mesh.cells), dtype=int)  # a number for each combination of groups
    for cells in mesh.regions.values():
        regions[cells] = regions.max() + 1 + np.unique(regions[cells], return_inverse=True)[1]
    touching, joined = (  # a number for each unordered pair of regions
        np.sort(regions[pairs], axis=1) @ [regions.max() + 1, 1]
        for pairs in (contacts.touching, contacts.joined)
    )
    tagged = {tuple(sorted(facet)) for facets in mesh.facets.values() for facet in facets.tolist()}
    # A crack's group may hold only one of its two faces.
    marked = touching[[tuple(face) in tagged for face in contacts.faces.tolist()]]
    differ = np.ptp(regions[contacts.touching], axis=1) > 0
    return differ & ~np.isin(touching, joined) & ~np.isin(touching, marked)


def _part(mesh: MeshArrays, cell: int, kind: str, entity: int) -> str:
    """Name a cell by its smallest physical group, and by its entity."""
    names = {tag: repr(name) for name, tag in mesh.region_names.items()}
    tags = [tag for tag, cells in mesh.regions.items() if cell in cells]
    if not tags:
        return f"{kind} {entity}" if entity else "the mesh"
    tag = min(tags, key=lambda tag: (tag not in names, len(mesh.regions[tag])))
    return names.get(tag, f"physical group {tag}") + (f" ({kind} {entity})" if entity else "")
