"""A mesh as its file lists it, whatever the format."""

from dataclasses import dataclass, field

import numpy as np

# By dimension: each shape's count of corners, and then its counts of nodes in second order.
_COUNTS = [
    [[1]],
    [[2, 3]],
    [[3, 6, 7], [4, 8, 9]],
    [[4, 10], [5, 13, 14], [6, 15, 18], [8, 20, 27]],
]
# By an element's dimension and its count of nodes. All formats list the corners first.
CORNERS = {(dim, n): counts[0] for dim in range(4) for counts in _COUNTS[dim] for n in counts}
# By dimension and count of corners. The sides are oriented alike, and are in Abaqus's order.
SIDES = {
    (2, 3): [[0, 1], [1, 2], [2, 0]],
    (2, 4): [[0, 1], [1, 2], [2, 3], [3, 0]],
    (3, 4): [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    (3, 5): [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
    (3, 6): [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    (3, 8): [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}


@dataclass(frozen=True)
class Block:
    """Elements of one shape, as rows of node numbers. An element may be in several blocks."""

    dim: int
    nodes: np.ndarray
    group: int | str | None = None
    entity: int = 0  # its number in Gmsh's geometry
    stiff: bool = False  # the file means them to carry load, not only to mark a place

    @property
    def corners(self) -> np.ndarray:
        return self.nodes[:, : CORNERS[self.dim, self.nodes.shape[1]]]


@dataclass
class Listing:
    """`points` has three coordinates for each of the nodes' `numbers`."""

    numbers: np.ndarray
    points: np.ndarray
    blocks: list[Block]
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)
    names: dict[tuple[int, int], str] = field(default_factory=dict)  # by dimension and group
    left_out: set[str] = field(default_factory=set)  # keywords of links and masses
    from_gmsh: bool = False

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks), default=0)
