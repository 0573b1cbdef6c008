"""The complete electrode model: from conductivities and contact impedances to readings."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc
from pyadjoint import no_annotations
from scipy import sparse

from lemopt.core.aliases import PetscOptions
from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.core.stiffness import Stiffness, couplings
from lemopt.core.tags import boundary_facets
from lemopt.eit.model.layout import Electrodes
from lemopt.eit.model.protocol import Protocol
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError
from lemopt.geometry.fitting import for_solving
from lemopt.geometry.stack import measure
from lemopt.linear.solver import LinearSolver
from lemopt.physics.blending import Blend

CHUNK = 200_000  # numbers that are held at a time, which then stay in the processor's cache


class ElectrodeModel:
    """−div(σ∇u) = 0, with u + z_l σ∂u/∂n = U_l on electrode l and no current elsewhere.

    One factorization and a solve for each electrode give the resistance matrix Z, with U = Z I,
    and the potentials of unit currents, from which all its derivatives follow.
    """

    def __init__(self, electrodes: Electrodes, options: PetscOptions | None = None) -> None:
        grid = self.grid = Simplices.of(electrodes.mesh)
        self.sigma = np.ones(len(grid.cells))  # of each cell, in the last solve
        self._stiffness = Stiffness(grid, lambda: self.sigma)
        self._solver = LinearSolver(grid, options=options)
        self._facets = [boundary_facets(grid, tag) for tag in electrodes.tags]
        self._sizes = [measure(grid.points[facets]) for facets in self._facets]
        loads = [
            np.bincount(facets.ravel(), np.repeat(sizes, grid.dim), len(grid.points)) / grid.dim
            for facets, sizes in zip(self._facets, self._sizes)
        ]
        self._loads = grid.halo.combine(np.column_stack(loads))[: grid.owned]
        self.areas = total(grid.comm, self._loads.sum(axis=0))
        self._contacts = self._contact_pattern()
        self._responses: np.ndarray | None = None
        self.user: object = None  # whoever the last solve was for, if several share the model

    def solve(self, sigma: np.ndarray | float, impedances: np.ndarray) -> np.ndarray:
        """Return Z for a conductivity in each cell and an impedance for each electrode."""
        self.sigma = np.broadcast_to(sigma, len(self.sigma)).astype(float)
        self._impedances, self.user = impedances, None
        self._solver.update(self._matrix())
        loads = self._loads / impedances
        self._responses = self._solver.solve(loads, guess=self._responses)
        coupling = total(self.grid.comm, loads.T @ self._responses)
        self.resistance = resistance_matrix(
            np.diag(self.areas / impedances) - (coupling + coupling.T) / 2
        )
        self.potentials = self.grid.with_halo(self._responses @ self.resistance)
        return self.resistance

    def gradients(self, cells: np.ndarray | slice) -> np.ndarray:
        """∇ of the unit potentials, as (cells, d, electrodes): ∂Z/∂σ_cell = −|cell| GᵀG."""
        at_corners = self.potentials.take(self.grid.cells[cells], axis=0)
        return self.grid.gradients[cells].transpose(0, 2, 1) @ at_corners

    def densities(self, protocol: Protocol, cells: np.ndarray) -> np.ndarray:
        """∇u·∇v as cells × readings, where u takes a reading's currents and v its pattern."""
        first, *others = (
            (part @ protocol.drives.T) * (part @ protocol.senses.T)
            for part in self.gradients(cells).transpose(1, 0, 2)
        )
        return sum(others, first)

    def by_cells(self, weights: np.ndarray) -> np.ndarray:
        """The derivative of Σ weights ∘ Z by the conductivity of each cell."""
        potentials = self.potentials[: self.grid.owned]
        return -couplings(self.grid, slice(None), potentials, potentials @ weights)

    def by_conductivity(self, cells: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The change of Z, to first order, for a change of σ in these cells."""
        gradients = self.gradients(cells).reshape(-1, len(self.areas))
        weights = np.repeat(change * self.grid.volumes[cells], self.grid.dim)
        return -total(self.grid.comm, (gradients.T * weights) @ gradients)

    def by_conductivities(
        self, protocol: Protocol, changes: np.ndarray | sparse.sparray
    ) -> np.ndarray:
        """The changes of the readings, for each row of changes of σ in the cells."""
        count, used = len(self.areas), np.flatnonzero(abs(changes).sum(axis=0))
        weights = sparse.csr_array(changes.T) if sparse.issparse(changes) else changes.T
        entries = np.zeros((count * (count + 1) // 2, changes.shape[0]))
        for cells in np.array_split(used, 1 + len(used) * len(entries) // CHUNK):
            gradients = self.gradients(cells) * np.sqrt(self.grid.volumes[cells, None, None])
            entries -= upper_triangles(gradients) @ weights[cells]
        changes = np.zeros((changes.shape[0], count, count))
        first, second = np.triu_indices(count)
        changes[:, first, second] = changes[:, second, first] = total(self.grid.comm, entries).T
        return np.einsum("pre,re->pr", protocol.senses @ changes, protocol.drives)

    def by_impedances(self) -> np.ndarray:
        """∂Z/∂log z_l = ∫ (u − U_l)⊗(u − U_l) / z_l over electrode l, stacked."""
        dim, parts = self.grid.dim, []
        for index, (facets, sizes) in enumerate(zip(self._facets, self._sizes)):
            drops = self.potentials[facets] - self.resistance[index]
            drops *= np.sqrt(sizes)[:, None, None]
            # On a facet, ∫ f g is its size times (Σ f_i g_i + Σ f_i Σ g_i) / (d (d + 1)).
            rows = np.concatenate([*drops.transpose(1, 0, 2), drops.sum(axis=1)])
            parts.append(rows.T @ rows / (dim * (dim + 1) * self._impedances[index]))
        return total(self.grid.comm, np.array(parts))

    def _contact_pattern(self) -> PETSc.Mat:
        grid, matrix = self.grid, PETSc.Mat().create(self.grid.comm)
        numbers = grid.numbers[np.vstack(self._facets)].astype(PETSc.IntType)
        matrix.setSizes([(grid.owned, None)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(
            np.repeat(numbers, grid.dim, axis=1).ravel(), np.tile(numbers, grid.dim).ravel()
        )
        return matrix

    def _matrix(self) -> PETSc.Mat:
        """That of ∫ σ∇u·∇v, plus ∫ u v / z over each electrode."""
        dim, matrix = self.grid.dim, self._stiffness.matrix()
        admittances = np.concatenate([s / z for s, z in zip(self._sizes, self._impedances)])
        masses = np.outer(admittances, (1 + np.eye(dim)) / (dim * (dim + 1)))
        self._contacts.setValuesCOO(masses.ravel(), PETSc.InsertMode.INSERT_VALUES)
        matrix.axpy(1.0, self._contacts, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return matrix


def upper_triangles(gradients: np.ndarray) -> np.ndarray:
    """Those of GᵀG, as entries × cells. With the cells last, numpy is ten times as fast."""
    parts = np.ascontiguousarray(gradients.transpose(2, 1, 0))
    return np.vstack([np.einsum("xc,exc->ec", row, parts[k:]) for k, row in enumerate(parts)])


def resistance_matrix(admittance: np.ndarray) -> np.ndarray:
    """Invert on the currents and voltages that sum to zero."""
    count = len(admittance)
    shift = np.trace(admittance) / count**2
    return np.linalg.inv(admittance + shift) - 1 / (shift * count**2)


def checked_values(values: ArrayLike, count: int, what: str) -> np.ndarray:
    """Return one positive number for each of `count` things."""
    try:
        array = np.array(np.broadcast_to(np.asarray(values, dtype=float), count))
    except (TypeError, ValueError):
        raise InputError(f"Expected {count} numbers as {what}, but got {values!r}.") from None
    if not np.all((array > 0) & np.isfinite(array)):
        raise InputError(f"The {what} must be positive, but are {array.tolist()}.")
    return array


def require_same_count(electrodes: Electrodes, protocol: Protocol) -> None:
    if protocol.drives.shape[1] != len(electrodes):
        raise InputError(
            f"The protocol is for {protocol.drives.shape[1]} electrodes, but the tank has "
            f"{len(electrodes)}."
        )


@no_annotations
def simulate_readings(
    truth: Envelope,
    conductivities: Sequence[float],
    electrodes: Electrodes,
    protocol: Protocol,
    impedances: ArrayLike,
    *,
    noise: float = 0.0,
    seed: int = 0,
    fitted: bool = True,
    solver_options: PetscOptions | None = None,
) -> np.ndarray:
    """Compute the readings of a known body, by the complete electrode model.

    Parameters
    ----------
    truth
        The phases. They are transferred to the electrodes' mesh.
    conductivities
        A positive number for each phase. In 2D it is the conductivity times the body's depth.
    electrodes
        The mesh and its electrodes. To test a reconstruction, use a finer mesh than it does.
    protocol
        The currents and the measuring pattern of each reading.
    impedances
        One contact impedance for all electrodes, or one for each. A tenth of an electrode's width
        over the conductivity is typical.
    noise
        The standard deviation of each reading's Gaussian noise, as a share of its size.
    seed
        The seed of the noise.
    fitted
        Whether to split the cells along the interfaces. If not, cut cells are mixtures.
    solver_options
        PETSc's options for the linear solves.

    Returns
    -------
    numpy.ndarray
        The voltages, in the protocol's order.

    Raises
    ------
    InputError
        If a conductivity or an impedance is not positive, or the counts do not match.
    """
    require_same_count(electrodes, protocol)
    stack = stack_of(truth.transferred(electrodes.mesh))
    if fitted:
        stack = for_solving(stack)
        electrodes = Electrodes(stack.grid.mesh, electrodes.tags)
    sigma = Blend(checked_values(conductivities, len(truth), "conductivities"))(stack.fractions.T)
    model = ElectrodeModel(electrodes, solver_options)
    readings = protocol.readings(
        model.solve(sigma, checked_values(impedances, len(electrodes), "contact impedances"))
    )
    return readings * (1 + noise * np.random.default_rng(seed).normal(size=len(readings)))
