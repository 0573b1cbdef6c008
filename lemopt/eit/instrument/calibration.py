"""Fitting the conductivity and the contact impedance of a body to a recording."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from lemopt.core.parallel import total
from lemopt.core.simplices import Simplices
from lemopt.eit.instrument.misses import best_scale
from lemopt.eit.model.protocol import Protocol
from lemopt.eit.model.solver import ElectrodeModel

# The contact length zσ, in electrode widths. Data rarely fix it more closely than this range.
CONTACT_RANGE = (3e-3, 10.0)
USUAL_CONTACT = 0.1
COVERED = 4.0  # local readings that differ by this factor are due to no island
CHUNK = 1000  # cells at a time


@dataclass(frozen=True, eq=False)
class Calibration:
    """The body nearest to a recording. `misfit` is relative, over all its readings."""

    conductivity: float
    impedance: float
    misfit: float
    readings: np.ndarray
    structure: np.ndarray  # the given factor on the conductivity in each cell


def calibrate(
    model: ElectrodeModel,
    protocol: Protocol,
    readings: np.ndarray,
    firm: np.ndarray,
    structure: np.ndarray,
) -> Calibration:
    """Fit one conductivity and one contact impedance. `firm` readings are not near zero."""

    def modelled(log_contact: float) -> np.ndarray:
        return protocol.readings(unit_body(model, np.exp(log_contact), structure))

    search = minimize_scalar(
        lambda log: best_scale(modelled(log), readings)[1],
        bounds=np.log(CONTACT_RANGE),
        options={"xatol": 0.02},
    )
    expected = modelled(search.x)
    # Readings at driven electrodes depend on details of the contact, so the others set the scale.
    overlaps = np.abs(np.einsum("re,re->r", protocol.drives, protocol.senses))
    apart = (overlaps <= 1e-9 * np.abs(protocol.drives).max()) & firm & np.isfinite(readings)
    chosen = np.where(apart, readings, np.nan) if apart.sum() > 10 else readings
    scale = best_scale(expected, chosen, balanced=True)[0] or np.nan
    impedance = scale * _width(model) * np.exp(search.x)
    return Calibration(
        1 / scale, impedance, best_scale(expected, readings)[1], scale * expected, structure
    )


def beside_layers(
    model: ElectrodeModel, protocol: Protocol, readings: np.ndarray, structure: np.ndarray
) -> Calibration | None:
    """For a recording with covered electrodes, the body that its best-conducting part would make.

    The largest readings of a uniform body are the most local, and so show that part.
    """
    expected = protocol.readings(unit_body(model, sigma=structure))
    sizes = np.where(np.isfinite(readings), np.abs(expected), 0)
    local = sizes >= np.quantile(sizes[sizes > 0], 0.85)
    low, high = np.quantile(readings[local] / expected[local], [0.15, 0.95]).tolist()
    if not 0 < COVERED * low < high:
        return None
    impedance, misfit = (
        float(low * _width(model) * USUAL_CONTACT),
        best_scale(expected, readings)[1],
    )
    return Calibration(1 / low, impedance, misfit, low * expected, structure)


def unit_body(
    model: ElectrodeModel, contact: float = USUAL_CONTACT, sigma: np.ndarray | float = 1.0
) -> np.ndarray:
    """The resistance matrix, by default for σ = 1."""
    return model.solve(sigma, np.full(len(model.areas), _width(model) * contact))


def unit_bodies(model: ElectrodeModel) -> Iterator[np.ndarray]:
    return (unit_body(model, contact) for contact in np.geomspace(*CONTACT_RANGE, 7))


def spans(model: ElectrodeModel, protocol: Protocol) -> np.ndarray:
    """∫ |∇u·∇v| in the body last solved for: each reading's size if nothing in it cancelled."""
    grid, sums = model.grid, np.zeros(len(protocol))
    for cells in chunks(grid):
        sums += grid.volumes[cells] @ np.abs(model.densities(protocol, cells))
    return total(grid.comm, sums)


def chunks(grid: Simplices) -> list[np.ndarray]:
    return np.array_split(np.arange(len(grid.cells)), 1 + len(grid.cells) // CHUNK)


def _width(model: ElectrodeModel) -> float:
    return model.areas.mean() ** (1 / (model.grid.dim - 1))
