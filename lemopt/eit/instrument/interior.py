"""What a reference shows of the body's inside, beside the faults of the instrument.

The misses of the reference are split into gains, offsets, misplaced electrodes and a smooth field
of conductivity. If that field is strong, the reference was not empty.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from lemopt.core.lattice import Lattice
from lemopt.eit.instrument.body import Body
from lemopt.eit.instrument.effects import fit_effects
from lemopt.eit.instrument.gains import electronics, log_factor, offset_patterns
from lemopt.eit.instrument.sensitivity import (
    by_lattice,
    by_movements,
    smooth_covariance,
)
from lemopt.eit.model.protocol import Protocol
from lemopt.eit.model.solver import ElectrodeModel

# The peak of log σ from which a reference is not empty. Six laboratories' empty tanks have at most
# 0.15, and a rod of a seventh of the radius gives 1.5.
OCCUPIED = 0.4
TRACE = 0.1  # a lower peak counts only if the opposite change is later found at its very place
MOST_READINGS, MODES = 400, 100  # more would take longer, and show no more
PASSES = 5  # of Gauss–Newton
# Each pass expects conductivity to vary where the last one found it to, and this share elsewhere.
# That gathers a rod into one spot with no rings.
ELSEWHERE = 0.02
CORE = 0.3  # of the peak: where the field is stronger, it is an object
MARGIN = 0.25  # of the body's radius: how far an object's blur reaches beyond that


@dataclass(frozen=True, eq=False)
class Interior:
    logs: np.ndarray  # of the conductivity, on the lattice, with a median of 0
    misplacement: float  # the share of the readings that is due to misplaced electrodes
    is_faint: bool = False  # then the reference may well be empty

    def trace(self, lattice: Lattice) -> tuple[np.ndarray, float] | None:
        """The place and the logarithm of the peak, if that could be a weak object."""
        peak = np.abs(self.logs).argmax()
        return (lattice.places[peak], self.logs[peak]) if abs(self.logs[peak]) > TRACE else None

    def objects(self, lattice: Lattice, radius: float) -> list[np.ndarray]:
        """The field around each connected core, and 0 elsewhere."""
        cores = np.flatnonzero(np.abs(self.logs) > CORE * np.abs(self.logs).max())
        distances, signs = cdist(lattice.places, lattice.places[cores]), np.sign(self.logs[cores])
        touching = (distances[cores] < 1.5 * lattice.side) & (signs[:, None] == signs)
        count, labels = connected_components(touching)
        nearest = np.where(
            distances.min(axis=1) < MARGIN * radius, labels[distances.argmin(axis=1)], -1
        )
        return [self.logs * (nearest == label) for label in range(count)]


def find_interior(
    model: ElectrodeModel, protocol: Protocol, body: Body, centres: np.ndarray
) -> Interior:
    """How the reference differs from the `body` as it was calibrated."""
    rows = np.flatnonzero(np.isfinite(body.baseline))
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:MOST_READINGS])
    protocol, reference = protocol[rows], (body.baseline * body.gains.factors)[rows]
    spans, by_depth = body.spans[rows], body.gains.by_depth[rows]
    floor, offsets = offset_patterns(protocol, spans, body.contacts[:, rows])
    shapes = electronics(protocol) | {"scale": np.ones((1, len(rows))), "depth": by_depth[None]}
    lattice, covariance = model.grid.shared(Lattice), model.grid.shared(smooth_covariance)
    logs, log_gains, freedom = np.zeros(lattice.size), by_depth, np.ones(lattice.size)
    for count in range(PASSES):
        sigma, factors = body.sigma * np.exp(lattice.to_cells @ logs), np.exp(log_gains)
        expected = factors * protocol.readings(model.solve(sigma, body.impedances))
        slopes = factors * by_lattice(model, protocol, sigma)
        modes = _best_seen(slopes / spans, freedom[:, None] * covariance * freedom)
        movements = 0.1 * factors * by_movements(model, protocol, sigma, centres)
        families = {name: expected * shape for name, shape in shapes.items()} | offsets
        families |= {"movement": movements, "interior": modes @ slopes}
        misses = reference - expected + logs @ slopes
        amounts = fit_effects(misses, families, expected, floor).amounts
        logs = logs + np.clip(amounts["interior"] @ modes - logs, -1, 1)
        if count == 0 and np.abs(logs - np.median(logs)).max() < OCCUPIED:
            return Interior(logs - np.median(logs), 0.0, is_faint=True)
        changes = [amounts[name] @ shape for name, shape in shapes.items()]
        log_gains = log_gains + log_factor(np.sum(changes, axis=0))
        freedom = np.sqrt(np.abs(logs) / np.abs(logs).max() + ELSEWHERE)
    moved = np.linalg.norm(amounts["movement"] @ movements / spans)
    return Interior(logs - np.median(logs), float(moved / np.linalg.norm(expected / spans)))


def _best_seen(slopes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The independent fields of unit prior variance that change the readings most, as rows."""
    fields = covariance @ slopes
    squares, mixes = np.linalg.eigh(slopes.T @ fields)
    kept = np.flatnonzero(squares > 1e-12 * squares[-1])[-MODES:]
    return (fields @ mixes[:, kept] / np.sqrt(squares[kept])).T
