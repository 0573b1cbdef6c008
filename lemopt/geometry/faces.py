"""The connected faces between the phases, and so each phase's neighbours."""

import numpy as np

from lemopt.core.grouping import linked
from lemopt.core.parallel import joined
from lemopt.geometry.stack import Stack


def neighbours(stack: Stack) -> list[list[int]]:
    """For each phase, the phase beyond each of its faces. One may lie beyond several."""
    grid = stack.grid
    pieces = stack.pieces[stack.pieces.measures > 1e-6 * grid.spacing ** (grid.dim - 1)]
    pairs = pieces.phases @ [stack.count, 1]
    # Pieces of one pair belong together if their cells share a vertex.
    names = joined(
        grid.comm, pairs[:, None] * grid.vertex_count + grid.numbers[grid.cells[pieces.cells]]
    )
    distinct, nodes = np.unique(names, return_inverse=True)
    nodes = nodes.reshape(names.shape)
    faces = linked(len(distinct), np.repeat(nodes[:, 0], grid.dim), nodes[:, 1:].ravel())
    found: list[list[int]] = [[] for _ in range(stack.count)]
    for name in distinct[np.unique(faces, return_index=True)[1]].tolist():
        first, second = divmod(name // grid.vertex_count, stack.count)
        found[first].append(second)
        found[second].append(first)
    return [sorted(others) for others in found]
