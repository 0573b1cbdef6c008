"""Stacks in which phases that lie far apart share a column, after Elsey, Esedoglu and Smereka."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import sparse

from lemopt.core.parallel import joined
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError
from lemopt.geometry.stack import Stack
from lemopt.limits import MAX_COLUMNS

FEW = 16  # phases; a foam of any size needs nearly so many columns, so these get one each
# In longest edges: a function is kept this far from its phase. A cut cell needs 1, and the
# gradients at its corners look further.
BAND = 2.0

Numbered = Iterator[tuple[int, np.ndarray]]  # each phase with its function, in any order


class Entries(NamedTuple):
    """Values of the phases' functions, at the vertices near each. Ranks agree on their halos."""

    vertices: np.ndarray
    phases: np.ndarray
    values: np.ndarray

    @staticmethod
    def of(parts: Iterable["Entries"]) -> "Entries":
        return Entries(*map(np.concatenate, zip(*parts)))


def stack_from(grid: Simplices, count: int, functions: Callable[[], Numbered]) -> Stack:
    """Whole if each function can have a column. Otherwise they are made twice, and not kept."""
    if count <= MAX_COLUMNS:
        values = np.empty((len(grid.points), count))
        for phase, phi in functions():
            values[:, phase] = phi
        return Stack(grid, values)
    envelope = reduce(np.minimum, (phi for _, phi in functions()))
    parts, highest, next_lowest = [], np.zeros(len(envelope)), np.full(len(envelope), np.inf)
    for phase, phi in functions():
        margins = phi - envelope
        extremes = grid.neighbourhood.least(np.column_stack([margins, -margins]))
        is_near = margins <= -BAND * grid.halo.combine(extremes, MPI.MIN).sum(axis=1) * 3 / 4
        rows = np.flatnonzero(is_near)
        parts.append(Entries(rows, np.full(len(rows), phase), margins[rows]))
        highest[rows] = np.maximum(highest[rows], margins[rows])
        np.minimum(next_lowest, margins, out=next_lowest, where=~is_near)
    elsewhere = np.maximum(highest, np.nan_to_num(next_lowest, posinf=0))
    return packed(grid, count, Entries.of(parts), elsewhere)


def packed(grid: Simplices, count: int, entries: Entries, elsewhere: np.ndarray) -> Stack:
    """`elsewhere` is the value at each vertex of the functions that have no entry there."""
    columns = np.arange(count) if count <= FEW else _columns(grid, count, entries)
    _, members = np.unique(columns, return_index=True)
    if len(members) > MAX_COLUMNS:
        raise InputError(
            f"The mesh is too coarse for {count} phases: hundreds of them lie within a few cells. "
            "Use a mesh on which each phase is at least four cells across."
        )
    places = entries.vertices * len(members) + columns[entries.phases]
    table = np.repeat(elsewhere[:, None], len(members), axis=1)
    table.put(places, entries.values)
    if count <= FEW:
        return Stack(grid, table)
    labels = np.tile(members.astype(np.int32), (len(table), 1))
    labels.put(places, entries.phases)
    return Stack(grid, table, labels, count)


def _columns(grid: Simplices, count: int, entries: Entries) -> np.ndarray:
    """Colour the phases greedily, so that those with an entry at one vertex differ."""
    shape = count, len(grid.points)
    near = sparse.csr_array((np.ones(len(entries.phases), bool), entries[1::-1]), shape)
    pairs = joined(grid.comm, np.transpose((near @ near.T).nonzero()))
    graph = sparse.csr_array((np.ones(len(pairs), bool), tuple(pairs.T)), (count, count))
    starts, others = graph.indptr.tolist(), graph.indices.tolist()
    columns = [-1] * count
    for phase in np.argsort(-np.diff(starts), kind="stable").tolist():
        taken = {columns[other] for other in others[starts[phase] : starts[phase + 1]]}
        columns[phase] = next(column for column in range(count) if column not in taken)
    if not any(columns):  # one phase fills the mesh, and a stack needs two columns
        columns[next(k for k in range(count) if starts[k] == starts[k + 1])] = 1
    return np.array(columns)
