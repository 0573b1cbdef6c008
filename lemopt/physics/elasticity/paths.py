"""Whether solid joins the loads of a body to its supports."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from lemopt.core.parallel import joined, largest, total
from lemopt.physics.elasticity.body import NEGLIGIBLE_LOAD, Body
from lemopt.physics.elasticity.ports import Port
from lemopt.physics.elasticity.supports import rigid_modes

# A void is about 1e-4 as stiff as a solid, so with this share of a load it does as much work.
STRAY = 0.01


class Paths:
    """`solid` flags the cells that can carry a load, and `density` is a cell array too.

    No path leads through a `barred` vertex.
    Each check returns a clause that names a fault, or nothing. A load is at fault if more than the
    share `most` of it has no path. Other arrays have a row for each owned vertex.
    """

    def __init__(
        self,
        body: Body,
        solid: np.ndarray,
        density: np.ndarray,
        most: float,
        barred: np.ndarray | None = None,
    ) -> None:
        grid = self._grid = body.grid
        self._body, self._most = body, most
        self._pieces = self._pieces_of(solid, barred)
        self._mass = grid.vertex_sums(solid * density * grid.volumes)[: grid.owned] / (grid.dim + 1)

    def loads(self) -> str:
        for case, applied in zip(self._body.cases, self._body.forces):
            weight = np.outer(self._mass, case.gravity)
            loose = self._loose(applied + weight)
            for patch in self._patches(self._sizes(applied)):
                if fault := self._unheld(patch, loose, f"the load of case {case.number}"):
                    return fault
            if fault := self._unheld(self._sizes(weight), loose, "the part's weight"):
                return fault
        return ""

    def masses(self) -> str:
        """A mass must be held in every direction."""
        points = [port.amount * port.shares for port in self._body.masses]
        named = [*((mass, "the point mass") for mass in points), (self._mass, "the part's mass")]
        for axis in np.eye(self._grid.dim):
            loose = self._loose(np.outer(sum(points, self._mass), axis))
            for mass, name in named:
                if fault := self._unheld(self._sizes(np.outer(mass, axis)), loose, name):
                    return fault
        return ""

    def port(self, port: Port) -> str:
        if port.grid is not self._grid:
            port = Port(self._grid, port.on(self._grid.mesh), "direction", "port")
        driven = self._pieces[self._body.forces.any(axis=(0, 2))]
        if any(case.acts_within for case in self._body.cases):
            driven = self._pieces
        apart = ~np.isin(self._pieces, self._names(driven))
        return self._unheld(port.shares, apart, "the port", "a load")

    def _loose(self, forces: np.ndarray) -> np.ndarray:
        """Flag the void, and the pieces that these forces would move as rigid bodies.

        So a roller or a plane of symmetry holds only what it can, and balanced forces need nothing.
        """
        comm, loose, sizes = self._grid.comm, self._pieces < 0, self._sizes(forces)
        for name in self._names(self._pieces[sizes > 0]):
            piece = self._pieces == name
            held = self._modes[:, self._body.restrained[: len(piece)] & piece[:, None]]
            resistances, motions = np.linalg.eigh(total(comm, held @ held.T))
            free = motions[:, resistances <= 1e-12 * resistances[-1]]
            resultant = total(comm, np.tensordot(self._modes[:, piece], forces[piece]))
            if np.linalg.norm(resultant @ free) > STRAY * total(comm, sizes[piece].sum()):
                loose |= piece
        return loose

    def _unheld(self, sizes: np.ndarray, loose: np.ndarray, what: str, to: str = "") -> str:
        grid, lost = self._grid, sizes * loose
        whole, part = total(grid.comm, np.array([sizes.sum(), lost.sum()]))
        if not part > self._most * whole:
            return ""
        _, point, _ = grid.peak(grid.with_halo(lost) / grid.vertex_volumes)
        share = f"{100 * part / whole:.0f} % of " if part < (1 - STRAY) * whole else ""
        place = ", ".join(f"{x:.4g}" for x in point)
        return f"no solid joins {share}{what} near ({place}) to {to or 'a support that holds it'}"

    def _sizes(self, forces: np.ndarray) -> np.ndarray:
        """Without what the supports take directly."""
        return np.linalg.norm(forces * ~self._body.held[: len(forces)], axis=1)

    def _patches(self, sizes: np.ndarray) -> Iterator[np.ndarray]:
        """The separate loads, so that a large one cannot hide a small one."""
        grid = self._grid
        acting = grid.with_halo(sizes) > NEGLIGIBLE_LOAD * largest(grid.comm, sizes)
        patches = self._pieces_of(grid.cell_means(acting) > 0)
        return (sizes * (patches == name) for name in self._names(patches))

    def _pieces_of(self, cells: np.ndarray, barred: np.ndarray | None = None) -> np.ndarray:
        """A number for each connected piece of some cells, and −1 outside them."""
        grid = self._grid
        within = grid.vertices_of(cells) & (True if barred is None else ~barred)
        incidence = sparse.diags_array(1.0 * within) @ grid.incidence[:, np.flatnonzero(cells)]
        names = grid.piece_names(incidence @ incidence.T)
        return np.where(within, names, -1)[: grid.owned]

    def _names(self, pieces: np.ndarray) -> np.ndarray:
        return np.unique(joined(self._grid.comm, np.unique(pieces[pieces >= 0])))

    @cached_property
    def _modes(self) -> np.ndarray:
        points = self._grid.points[: self._grid.owned]
        modes = rigid_modes(self._grid, points)
        return modes.reshape(len(modes), *points.shape)
