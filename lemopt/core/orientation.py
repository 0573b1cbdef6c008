"""Which way facets face: an edge to its right, and a triangle to where it turns anticlockwise."""

import numpy as np

from lemopt.core.grouping import equal_rows, linked

# By the number of corners: the sides of a right-handed simplex, each facing outward.
SIDES = {3: [[1, 2], [2, 0], [0, 1]], 4: [[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]}


def normals(corners: np.ndarray) -> np.ndarray:
    """For facets given as (facets, d, d), normals in proportion to their sizes."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1])


def outward_sides(facets: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn each facet to face out of the first of some right-handed cells that has it as a side.

    Facets that no cell has are left out. Also flag those that two cells have.
    """
    dim = facets.shape[1]
    near = cells[np.isin(cells, facets).sum(axis=1) >= dim]
    sides = near[:, SIDES[dim + 1]].reshape(-1, dim)
    both = np.sort(np.concatenate([sides, facets]), axis=1)
    numbers, firsts = equal_rows(both)
    of_sides, of_facets = np.split(numbers, [len(sides)])
    cell_counts = np.bincount(of_sides, minlength=len(firsts))[of_facets]
    found = cell_counts > 0
    return sides[firsts[of_facets[found]]], cell_counts[found] == 2


def oriented(points: np.ndarray, facets: np.ndarray, outward: np.ndarray) -> np.ndarray:
    """Turn facets so that each connected sheet of them faces one way.

    A sheet follows those of its facets that are flagged as facing `outward` already. With none, it
    faces outward if it is closed, and otherwise up the first axis along which it has an area.
    """
    sheets, turned = _sheets(facets)
    signs = np.where(turned, -1, 1)
    corners = points[facets] - points[facets[0, 0]]
    areas = signs[:, None] * normals(corners)
    # Each column is a reason to keep a sheet as it is. The first that is not zero decides.
    reasons = np.column_stack([signs * outward, areas, (areas * corners[:, 0]).sum(axis=1)])
    sums = np.column_stack([np.bincount(sheets, column) for column in reasons.T])
    negligible = 1e-9 * np.bincount(sheets, np.linalg.norm(areas, axis=1))
    decisive = sums != 0
    decisive[:, 1:-1] = np.abs(sums[:, 1:-1]) > negligible[:, None]
    backward = sums[np.arange(len(sums)), decisive.argmax(axis=1)] < 0
    return np.where((turned != backward[sheets])[:, None], facets[:, ::-1], facets)


def _sheets(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the sheets, and flag the facets to turn so that neighbours within a sheet agree.

    Two facets are neighbours if no third shares their ridge: an edge in 3D, or a vertex in 2D.
    They agree if they run through it in opposite directions.
    """
    count, dim = facets.shape
    if dim == 2:
        ridges, forward = facets.reshape(-1, 1), np.tile([False, True], count)
    else:
        ridges = facets[:, SIDES[3]].reshape(-1, 2)
        forward = ridges[:, 0] < ridges[:, 1]
    numbers = equal_rows(np.sort(ridges))[0]
    order, uses = np.argsort(numbers), np.bincount(numbers)
    pairs = order[np.repeat(uses == 2, uses)].reshape(-1, 2)
    (first, second), disagree = pairs.T // dim, forward[pairs[:, 0]] == forward[pairs[:, 1]]
    # Node i of a graph is facet i as it is, and node count + i is that facet turned. Links join
    # nodes that agree, so each sheet gives two components, one for each way that it can face.
    starts = np.append(first, first + count)
    ends = np.append(second + count * disagree, second + count * ~disagree)
    as_given, as_turned = linked(2 * count, starts, ends).reshape(2, count)
    return np.minimum(as_given, as_turned), as_turned < as_given
