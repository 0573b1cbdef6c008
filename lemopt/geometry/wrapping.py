"""Phases that reach around a periodic mesh. Such a phase has no face against its own image."""

from collections import defaultdict

import numpy as np
from scipy import sparse

from lemopt.core.parallel import joined
from lemopt.geometry.stack import Stack


def wrapping_phases(stack: Stack) -> list[int]:
    """Those within which a closed path goes around the period."""
    grid, phases = stack.grid, stack.lowest
    if not grid.period:
        return []
    starts, ends = grid.adjacency.nonzero()
    within = phases[starts] == phases[ends]
    starts, ends = starts[within], ends[within]
    # Turns along the three axes are counted in one number.
    turns = grid.period.turns(grid.points[ends] - grid.points[starts]) @ 1e4 ** np.arange(grid.dim)
    inner = turns == 0
    graph = sparse.csr_array((inner[inner], (starts[inner], ends[inner])), grid.adjacency.shape)
    names = grid.piece_names(graph)
    seam = np.column_stack([phases[starts], names[starts], names[ends], turns])[~inner]
    links = defaultdict(list)
    for phase, start, end, turn in np.unique(joined(grid.comm, seam), axis=0).astype(int).tolist():
        links[phase, start].append(((phase, end), turn))
    wrapping, turns_of = set(), dict[tuple[int, int], int]()
    for first in links:
        waiting = [] if first in turns_of else [(first, 0)]
        while waiting:
            piece, turn = waiting.pop()
            if piece not in turns_of:
                turns_of[piece] = turn
                waiting += [(other, turn + step) for other, step in links[piece]]
            elif turns_of[piece] != turn:
                wrapping.add(piece[0])
    return sorted(wrapping)
