"""Fitting layers to a frame, from afar.

The misfit of the phases jumps as an interface passes an electrode. Here interfaces are blurred, and
all readings count alike and by their logarithms, so that there is little to get stuck on.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from lemopt.core.parallel import anywhere
from lemopt.eit.fit.layers import WAVE, Layers
from lemopt.eit.fit.target import DRIFT, Target
from lemopt.eit.instrument.tank import Instrument
from lemopt.eit.model.solver import simulate_readings

SMALL = 0.1  # of its span: a smaller reading counts by its difference
GROSS = 0.1  # a larger miss counts ever less, as that of an electrode which is wrongly covered
USUAL_ERROR = 0.005  # of a reading, against which the priors count
KNOWN, UNKNOWN = 1e-3, 5.0  # the spread of a logarithm that is given, and of one that is not
LONGEST = (0.12, 1.5)  # step of an interface, in half the body's size, and of a logarithm
MOST_STEPS, SETTLED = 20, 0.03  # a fit ends at a step that promises less than this share


class Correction(NamedTuple):
    """What the blur takes from the misses, as a fitted mesh showed it near some layers."""

    amounts: np.ndarray
    known: np.ndarray  # flags the readings that it is for
    near: Layers | None = None


class Found(NamedTuple):
    layers: Layers
    misfit: float  # without the priors
    square: float  # of the plain misses
    correction: Correction
    readings: np.ndarray  # of the model, with the correction and with no drift


class LayerFit:
    """`structure` is a factor on the conductivity in each cell."""

    def __init__(self, instrument: Instrument, target: Target, structure: np.ndarray) -> None:
        self._instrument, self._target, self._structure = instrument, target, structure
        self._model, self._body, grid = instrument.model, instrument.body, instrument.model.grid
        self._sharpest = grid.cell_means(grid.vertex_sizes) / grid.length
        self._small = SMALL * target.scale * self._body.spans[target.known]
        self._aims = np.arcsinh(target.scale * target.readings / self._small)
        self.correction = Correction(np.zeros(len(target)), target.known)
        self._drifts = instrument.drifts  # in the present fit
        self._last: tuple[Layers | None, float, np.ndarray] = None, 0.0, np.zeros(0)
        self.solves = 0

    @property
    def can_be_exact(self) -> bool:
        """Whether the model can move to a fitted mesh."""
        return not anywhere(self._model.grid.comm, self._structure != 1)

    def misses(self, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of a model's readings, and their slopes."""
        misses = np.arcsinh(predicted / self._small) - self._aims + self.correction.amounts
        counts = ~(self._target.excursions.clipped & (misses * self._aims > 0))
        return counts * misses, counts / np.hypot(predicted, self._small)

    def misfit(self, layers: Layers, width: float = 0.0, error: float = 0.0) -> float:
        """With the priors, for readings of this `error`. It leaves the model solved."""
        misses, slopes = self.misses(self._solved(layers, width))
        gross = max(GROSS, 10 * width)  # a blur misses many readings by that much
        self._misses = gross * np.arcsinh(misses / gross)
        self._slopes = slopes / np.hypot(1, misses / gross)
        return float(np.sum(np.append(self._misses, self._priors(layers, error)[1]) ** 2))

    def fitted(
        self, layers: Layers, width: float = 0.0, steady: bool = False
    ) -> tuple[Layers, float]:
        """The nearest minimum, with edges of this width or of a cell's, and its misfit."""
        self._drifts = self._instrument.drifts and not steady
        layers = self._tied(layers)
        self.misfit(layers, width)
        for _ in range(MOST_STEPS):
            error = float(np.sqrt(np.mean(self._misses**2)))
            of_priors, priors = self._priors(layers, error)
            rows = np.hstack([self._rows(layers.blurred(self._widths(width))[1]), of_priors])
            residuals = np.append(self._misses, priors)
            step, value = self._step(layers, rows, residuals), residuals @ residuals
            if np.sum((residuals + step @ rows) ** 2) > (1 - SETTLED) * value:
                break
            trials = (layers.moved(share * step) for share in (1, 0.4, 0.15))
            better = next((t for t in trials if self.misfit(t, width, error) < value), None)
            if better is None:
                self.misfit(layers, width)
                break
            layers = better
        return layers, float(self._misses @ self._misses)

    def best_split(self, layers: Layers, heights: np.ndarray) -> tuple[float, float]:
        """Where a further interface would explain most, and which share of the misfit."""
        self.misfit(layers)
        present = self._rows(layers.blurred(self._sharpest)[1][-len(layers.logs) :])
        rows = self._rows(1.0 * (layers.axis.in_cells[0] > heights[:, None]))
        shares = explained_shares(rows, present, self._misses)
        return float(heights[shares.argmax()]), float(shares.max())

    def corrected(self, layers: Layers) -> Found:
        """Solve on a mesh that is fitted to these layers, and make up for the blur near them."""
        instrument, drift = self._instrument, np.exp(layers.log_drift)
        exact = simulate_readings(
            layers.envelope(),
            self._body.conductivity * np.exp(layers.logs) / drift,
            instrument.electrodes,
            self._target.protocol,
            self._body.impedances,
            solver_options=instrument.solver_options,
        )
        pair = np.array([(exact + self._target.offsets) / drift, self._solved(layers, 0)])
        amounts = np.subtract(*np.arcsinh(pair / self._small))
        self.correction = Correction(amounts, self._target.known, layers)
        return self.found(layers)

    def found(self, layers: Layers) -> Found:
        self.misfit(layers)
        plain, small = GROSS * np.sinh(self._misses / GROSS), self._small
        sharp = small * np.sinh(
            np.arcsinh(self._solved(layers, 0) / small) + self.correction.amounts
        )
        readings = sharp * np.exp(layers.log_drift) - self._target.offsets
        return Found(layers, self._misses @ self._misses, plain @ plain, self.correction, readings)

    def _solved(self, layers: Layers, width: float) -> np.ndarray:
        if self._last[0] is not layers or self._last[1] != width or self._model.user is not self:
            self._last = layers, width, self._solve(layers, width)
            self._model.user = self
        return self._last[2]

    def _solve(self, layers: Layers, width: float) -> np.ndarray:
        self.solves += 1
        drift, factors = np.exp(layers.log_drift), np.exp(layers.blurred(self._widths(width))[0])
        sigma = self._body.conductivity * self._structure * factors
        resistance = self._model.solve(sigma, self._body.impedances / drift)
        return self._target.protocol.readings(resistance) + self._target.offsets / drift

    def _widths(self, width: float) -> np.ndarray:
        return np.hypot(width, self._sharpest)

    def _rows(self, changes: np.ndarray) -> np.ndarray:
        """Those of the misses, for changes of log σ in the cells."""
        model = self._model
        return self._slopes * model.by_conductivities(self._target.protocol, changes * model.sigma)

    def _priors(self, layers: Layers, error: float) -> tuple[np.ndarray, np.ndarray]:
        """Rows and residuals: for the modes, the logarithms and the drift.

        While the misses are large, the interfaces stay flat and the contrasts moderate.
        """
        spreads, firmness = layers.axis.spreads, max(error / USUAL_ERROR, 1)
        of_modes = np.tile(np.where(spreads == WAVE, firmness, 1) / spreads, len(layers.shapes))
        is_given, log = np.isfinite(layers.given), layers.log_drift
        mean, spread = is_given / is_given.sum(), DRIFT if self._drifts else KNOWN
        of_logs = 1 / np.where(is_given, KNOWN, UNKNOWN / firmness)
        by_logs = [(np.eye(len(mean)) - mean).T * of_logs, mean / np.hypot(log, spread)]
        logs = of_logs * (layers.logs - log - np.nan_to_num(layers.given))
        residuals = np.array([*of_modes * layers.shapes.ravel(), *logs, np.arcsinh(log / spread)])
        # Most of the error is the model's, which many readings do not average out.
        weight = USUAL_ERROR * len(self._misses) ** 0.25
        return weight * block_diag(np.diag(of_modes), np.column_stack(by_logs)), weight * residuals

    def _tied(self, layers: Layers) -> Layers:
        """With the given logarithms, at the nearest drift."""
        log = layers.log_drift if self._drifts else 0.0
        logs = np.where(np.isnan(layers.given), layers.logs, layers.given + log)
        return layers if np.allclose(logs, layers.logs, 0, KNOWN) else replace(layers, logs=logs)

    def _step(self, layers: Layers, rows: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Levenberg's, with the least damping that keeps it short enough."""
        longest = np.repeat(LONGEST, [layers.shapes.size, len(layers.logs)])
        curvatures, modes = np.linalg.eigh((rows @ rows.T) * np.outer(longest, longest))
        loads, damping = (longest * (rows @ residuals)) @ modes, 1e-3 * residuals @ residuals
        while np.abs(step := modes @ (loads / (curvatures + damping))).max() > 1:
            damping *= 2
        return -longest * step


def explained_shares(rows: np.ndarray, present: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """For each row, the share of the misses' square that it explains beyond the `present` rows."""
    basis = np.linalg.qr(present.T)[0]
    rows, misses = (each - each @ basis @ basis.T for each in (rows, misses))
    return (rows @ misses) ** 2 / (np.sum(rows**2, axis=1) * (misses @ misses) + 1e-300)
