"""Where the cells of a whole mesh overlap, or touch without sharing a facet."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from lemopt.core.grouping import linked
from lemopt.core.neighbours import Neighbours

GAP = 1e-4  # of a cell's height: faces that are nearer than this touch
_ROUNDING = 1e-9
_BATCH = 5000  # cells; more at a time take more memory, and fewer more time


@dataclass(frozen=True)
class Contacts:
    """Pairs of cells, a pair a row."""

    joined: np.ndarray  # they share a facet
    overlapping: np.ndarray
    touching: np.ndarray  # the second lies just outside a boundary facet of the first
    faces: np.ndarray  # the vertices of that facet
    bodies: np.ndarray  # for each cell, a number that it shares with all that it is joined to


def find_contacts(points: np.ndarray, cells: np.ndarray) -> Contacts:
    """The cells must have volume, and their vertices be in ascending order.

    Bodies that meet only in a point, or in 3D along a line, do not count as touching.
    """
    corners = cells.shape[1]
    sides = [np.delete(np.arange(corners), opposite) for opposite in range(corners)]
    facets, apexes = cells[:, sides].reshape(-1, corners - 1), cells.ravel()
    order = np.lexsort(facets.T)
    repeated = np.all(facets[order[1:]] == facets[order[:-1]], axis=1)
    twins = np.column_stack([order[:-1][repeated], order[1:][repeated]])
    outer = order[~(np.append(repeated, False) | np.insert(repeated, 0, False))]

    # Two cells on one side of a shared facet overlap, and of three cells two always are.
    volumes = signed_sizes(points, cells)
    sides_taken = (volumes[:, None] * (-1) ** np.arange(corners)).ravel()[twins]
    sizes = np.abs(sides_taken)
    folded = (np.ptp(np.sign(sides_taken), axis=1) == 0) & (
        sizes.min(axis=1) > _ROUNDING * sizes.max(axis=1)
    )
    thirds = np.flatnonzero(repeated[:-1] & repeated[1:])
    crowded = np.column_stack([order[thirds], order[thirds + 2]])

    # Any other overlap is bounded by outer facets. Probe behind each, and just in front of it: at
    # its centre and near its corners.
    weights = np.vstack([np.ones(corners - 1), 1 + 50 * np.eye(corners - 1)])
    on_facets = (weights / weights.sum(axis=1, keepdims=True)) @ points[facets[outer]]
    in_front = on_facets + GAP * (on_facets - points[apexes[outer], None])
    behind = points[cells[outer // corners]].mean(axis=1, keepdims=True)
    probes = np.concatenate([behind, in_front], axis=1)
    hits, hosts = _containing(points, cells, probes.reshape(-1, corners - 1))
    probed, is_behind = outer[hits // probes.shape[1]], hits % probes.shape[1] == 0
    pairs = np.column_stack([probed // corners, hosts])
    foreign = pairs[:, 0] != pairs[:, 1]

    joined = twins // corners
    return Contacts(
        joined,
        np.concatenate([joined[folded], crowded // corners, pairs[foreign & is_behind]]),
        pairs[foreign & ~is_behind],
        facets[probed[foreign & ~is_behind]],
        linked(len(cells), *joined.T),
    )


def signed_sizes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each cell's volume times d!, which is negative if its vertices are in left-handed order."""
    return np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])


def _containing(
    points: np.ndarray, cells: np.ndarray, probes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of a probe and a cell that holds it."""
    found = [np.zeros((2, 0), dtype=int)]
    tree = Neighbours(probes)
    for start in range(0, len(cells), _BATCH):
        corners = points[cells[start : start + _BATCH]]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        lists = tree.around(centres, radii)  # for each cell, the probes in a ball around it
        counts = np.fromiter(map(len, lists), int)
        near, batch = np.fromiter(chain.from_iterable(lists), int), np.flatnonzero(counts)
        corners, rows = corners[batch], np.repeat(np.arange(len(batch)), counts[batch])
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        shares = np.einsum("px,pxv->pv", probes[near] - corners[rows, 0], inverses[rows])
        inside = (shares.min(axis=1) > -_ROUNDING) & (shares.sum(axis=1) < 1 + _ROUNDING)
        found.append(np.array([near[inside], start + batch[rows[inside]]]))
    hits, hosts = np.concatenate(found, axis=1)
    return hits, hosts
