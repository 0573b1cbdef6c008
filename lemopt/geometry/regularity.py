"""The paper's rank conditions, tested where phases tie."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lemopt.core.parallel import joined, largest
from lemopt.geometry.junctions import ties
from lemopt.geometry.stack import Stack


@dataclass(frozen=True, eq=False)
class Defect:
    """Some phases whose differences lose rank, and the points where they do."""

    kind: str  # "thick interface" or "degenerate junction"
    phases: tuple[int, ...]
    points: np.ndarray

    def __str__(self) -> str:
        low, high = (", ".join(f"{x:.4g}" for x in end) for end in np.sort(self.points, 0)[[0, -1]])
        where = f"at ({low})" if low == high else f"between ({low}) and ({high})"
        return f"{self.kind} of phases {', '.join(map(str, self.phases))} {where}"


@dataclass(frozen=True)
class RegularityReport:
    """The defects of a stack. It is true if there are none."""

    defects: tuple[Defect, ...]

    def __bool__(self) -> bool:
        return not self.defects

    def __str__(self) -> str:
        return "\n".join(map(str, self.defects)) or "regular: the rank conditions hold"


def regularity(stack: Stack, names: tuple[int, ...]) -> RegularityReport:
    """Test Dφ̂_I for full rank wherever the phases I tie. Column k of the stack is phase names[k].

    A mesh cannot show an exact zero. So the rank counts as lost where the least singular value
    is below half of what Dφ̂_I varies by within the cell.
    """
    grid, pieces = stack.grid, stack.pieces
    unit = np.eye(grid.dim + 1)
    cells = np.concatenate(
        [np.repeat(pieces.cells, grid.dim), np.repeat(stack.cut_cells, len(unit))]
    )
    weights = np.concatenate([*pieces.corners, np.tile(unit, (len(stack.cut_cells), 1))])
    tied = ties(stack, cells, weights[:, None])[:, 0]
    gradient = np.concatenate([np.zeros((*grid.points.shape, 1)), stack.gradient], axis=2)
    rounding = 1e-9 * largest(grid.comm, np.abs(gradient))
    groups = {tuple(np.flatnonzero(row).tolist()) for row in np.unique(tied, axis=0)}
    groups |= {pair for group in groups for pair in combinations(group, 2)}
    defects = []
    for group in sorted(set().union(*grid.comm.allgather(groups)), key=lambda g: (len(g), g)):
        if len(group) < 2:
            continue
        here = tied[:, group].all(axis=1)
        vertices = grid.cells[cells[here]]
        around = gradient[:, :, group][vertices]
        around = around[..., 1:] - around[..., :1]
        jacobian = np.einsum("pv,pvxk->pxk", weights[here], around)
        variation = np.linalg.norm(around - jacobian[:, None], axis=(2, 3)).max(axis=1)
        lost = np.linalg.svd(jacobian, compute_uv=False)[:, -1] <= variation / 2 + rounding
        points = np.einsum("pv,pvx->px", weights[here], grid.points[vertices])
        points = np.unique(joined(grid.comm, points[lost]), axis=0)
        if len(points):
            kind = "thick interface" if len(group) == 2 else "degenerate junction"
            defects.append(Defect(kind, tuple(names[k] for k in group), points))
    return RegularityReport(tuple(defects))
