"""Calls into the compiled cutting kernels. Values come as (simplices, corners, phases)."""

from typing import Any, NamedTuple

import numpy as np

from lemopt.core.kernels import EXACT, kernel


class Parts(NamedTuple):
    """Simplices that tile the given ones, each within one phase."""

    owners: np.ndarray
    phases: np.ndarray
    corners: np.ndarray  # (parts, corners, corners), barycentric in the owner


def _call(name: str, values: np.ndarray, *arguments: Any) -> int:
    values = np.ascontiguousarray(values, dtype=float)
    return kernel("geometry/cutting.c", name, EXACT)(*values.shape, values, *arguments)


def classified(
    values: np.ndarray, tolerance: float, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From vertex values, return each vertex's phase and the cells that an interface touches."""
    lowest, alone = np.empty(len(values), np.int64), np.empty(len(values), np.int16)
    cut = np.empty(len(cells), bool)
    kernel("geometry/cutting.c", "classify", EXACT)(
        *values.shape, values, tolerance, lowest, alone, *cells.shape, cells, cut
    )
    return lowest, np.flatnonzero(cut)


def fractions(values: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """Return the share of each simplex that each phase holds."""
    shares = np.zeros((len(values), values.shape[2]))
    _call("cut_volumes", values, tolerances, shares, 0, None, None, None)
    return shares / shares.sum(axis=1, keepdims=True)


def parts(values: np.ndarray, tolerances: np.ndarray) -> Parts:
    """Split each simplex along the interfaces."""
    count = _call("cut_volumes", values, tolerances, None, 0, None, None, None)
    corners = values.shape[1]
    result = Parts(
        np.empty(count, np.int64), np.empty(count, np.int64), np.empty((count, corners, corners))
    )
    _call("cut_volumes", values, tolerances, None, count, *result)
    return result


def interfaces(
    table: np.ndarray, tolerances: np.ndarray, cells: np.ndarray, across: np.ndarray
) -> list[np.ndarray]:
    """Return the owners, labels (k, l, facet or −1), corners and ridges of interface simplices.

    `cells` and the vertices `across` their facets are rows of the table.
    """
    dim, cut = cells.shape[1] - 1, kernel("geometry/cutting.c", "cut_interfaces", EXACT)
    capacity = dim * len(cells)
    while True:
        rows = [
            np.empty(capacity, np.int64),
            np.empty((capacity, 3), np.int64),
            np.empty((capacity, dim, dim + 1)),
            np.empty((capacity, dim), np.int64),
        ]
        count = cut(*cells.shape, table.shape[1], table, tolerances, cells, across, capacity, *rows)
        if count <= capacity:
            return [column[:count] for column in rows]
        capacity = count


def conforming(values: np.ndarray, ties: np.ndarray, slack: np.ndarray) -> list[np.ndarray]:
    """Return the cells, origins, weights and lowest phases that splitting.c describes."""
    split = kernel("geometry/splitting.c", "split", EXACT)
    values = np.ascontiguousarray(values, dtype=float)
    simplices, corners, phases = values.shape
    capacity, counts = 2 * corners * simplices, np.zeros(2, np.int64)
    while True:
        cells, *vertices = (
            np.empty((capacity, 2 + corners), np.int64),
            np.empty((capacity, 3), np.int64),
            np.empty((capacity, corners)),
            np.empty((capacity, phases), bool),
        )
        split(*values.shape, values, ties, slack, capacity, cells, *vertices, counts)
        if counts.max() <= capacity:
            return [cells[: counts[0]], *(rows[: counts[1]] for rows in vertices)]
        capacity = int(counts.max())


def column_sizes(table: np.ndarray) -> np.ndarray:
    sizes = np.zeros(table.shape[1])
    kernel("geometry/cutting.c", "column_sizes", EXACT)(*table.shape, table, sizes)
    return sizes


def claims(table: np.ndarray, labels: np.ndarray, size: float) -> np.ndarray:
    """Numbers that rise with margins of about this size. The table may lack its first column."""
    found, implied = np.empty(labels.shape), labels.shape[1] - table.shape[1]
    kernel("geometry/cutting.c", "claim", EXACT)(*labels.shape, implied, table, labels, size, found)
    return found


def claimants(claims: np.ndarray) -> np.ndarray:
    return claims.astype(np.int64).astype(np.uint16).astype(np.int32)
