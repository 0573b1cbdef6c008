"""Numbering the things that belong together: equal rows, and the linked nodes of a graph."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components


def equal_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows. Return each row's number, and each number's first row.

    np.unique does the same with axis=0, but several times slower.
    """
    order = np.lexsort(rows.T)
    fresh = np.ones(len(rows), dtype=bool)
    fresh[1:] = (rows[order[1:]] != rows[order[:-1]]).any(axis=1)
    numbers = np.empty(len(rows), dtype=int)
    numbers[order] = np.cumsum(fresh) - 1
    return numbers, order[fresh]


def members(numbers: np.ndarray) -> dict[int, np.ndarray]:
    """The places at which each number stands, in ascending order of both."""
    order = np.argsort(numbers, kind="stable")
    distinct, starts = np.unique(numbers[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:])))


def linked(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the connected components of `count` nodes, with links from `first` to `second`."""
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (count, count))
    return connected_components(graph, directed=False)[1]
