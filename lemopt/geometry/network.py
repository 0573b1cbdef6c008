"""The graph of the phases that touch, with a Laplacian on it."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from lemopt.core.parallel import joined
from lemopt.geometry.stack import Stack


class Network:
    """Each piece of interface has a conductance. All ranks have the whole network.

    The `held` phases have given inflows, and the others the potential 0.
    """

    def __init__(self, stack: Stack, conductances: np.ndarray, held: np.ndarray) -> None:
        comm, shape = stack.grid.comm, (stack.count, stack.count)
        own = sparse.csr_array((conductances, tuple(stack.pieces.phases.T)), shape).tocoo()
        weights, *pairs = (joined(comm, part) for part in (own.data, own.row, own.col))
        links = sparse.csr_array((weights, tuple(pairs)), shape)
        links += links.T
        links.eliminate_zeros()
        degrees = links.sum(axis=1)
        self.held = held & (degrees > 0)
        _, self._groups = connected_components(links, directed=False)
        # A group that is all held has a fixed volume, so one of its phases gets the potential 0.
        self._is_closed = np.bincount(self._groups, ~self.held) == 0
        grounded = np.unique(self._groups, return_index=True)[1][self._is_closed]
        self._rows = np.setdiff1d(np.flatnonzero(self.held), grounded)
        laplacian = (sparse.diags_array(degrees) - links).tocsr()[self._rows][:, self._rows]
        self._factors = splu(laplacian.tocsc(), "MMD_AT_PLUS_A") if len(self._rows) else None

    @staticmethod
    def of_offsets(stack: Stack, held: np.ndarray) -> "Network":
        """Lowering each function by its potential makes the volumes grow by the inflows."""
        slopes = stack.pieces.slopes
        return Network(stack, stack.pieces.measures / np.where(slopes > 0, slopes, np.inf), held)

    def balanced(self, inflows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The nearest that are possible. What does not add up is shared out in this proportion."""
        inflows, shares = inflows * self.held, shares * self.held
        excess = np.bincount(self._groups, inflows) * self._is_closed
        rates = excess / (np.bincount(self._groups, shares) + 1e-300)
        return inflows - shares * rates[self._groups]

    def potentials(self, inflows: np.ndarray) -> np.ndarray:
        found = np.zeros(len(inflows))
        if self._factors:
            found[self._rows] = self._factors.solve(inflows[self._rows])
        return found
