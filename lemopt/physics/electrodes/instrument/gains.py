"""The factors by which an instrument's readings differ from the model's.

The reference is the model times gains, plus offsets. Each is a sum of random effects, whose
variances are those that make the reference most likely. So a miss counts as a factor only as far as
it behaves like one, and a reading near zero takes its gain from its channel and its injection.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from lemopt.physics.electrodes.model.protocol import Protocol, groups, reciprocals

# The gain is a piecewise linear function of a reading's span, since readings fall off faster in 3D.
# More knots, or a steeper power of the span, would also absorb misplaced electrodes.
KNOTS, STEEPEST = 8, 1.5
PASSES, LINEAR = 3, 0.1  # gains multiply, so they are fitted again while they change by this much
ROUNDS = 15  # for the variances; each inverts a small matrix, and they need not be exact


@dataclass(frozen=True, eq=False)
class Gains:
    factors: np.ndarray
    falloff: float  # the spread of their logarithm that goes with the span
    warp: float  # and that of the rest which is reciprocal, as when electrodes are misplaced


def fit_gains(
    protocol: Protocol,
    reference: np.ndarray,
    modelled: np.ndarray,
    spans: np.ndarray,
    contacts: np.ndarray,
) -> Gains:
    """`contacts` holds the effect of each contact on the readings, which is an offset."""
    channels = groups(protocol.senses)
    sizes = np.linalg.norm(protocol.drives, axis=1) * np.linalg.norm(protocol.senses, axis=1)
    shapes = [_hats(np.log(spans / sizes)), channels, groups(protocol.drives)]
    typical = np.median(spans)
    offsets = [0.1 * typical * channels, contacts * (typical / np.abs(contacts).max())]
    logs = np.zeros((len(shapes), len(reference)))
    for _ in range(PASSES):
        base = modelled * np.exp(logs.sum(axis=0))
        diagonals = np.array([base**2, np.full(len(base), (0.1 * typical) ** 2)])
        effects, own = _posterior(reference - base, [base * s for s in shapes] + offsets, diagonals)
        changes = np.array([effect @ shape for effect, shape in zip(effects, shapes)])
        factors = np.exp(logs.sum(axis=0)) * (1 + changes.sum(axis=0) + own * base)
        logs += np.log(np.clip(1 + changes, 0.3, 3))
        if np.abs(changes).max() < LINEAR:
            break
    known, falloff = np.isfinite(reference), _by_depth(logs[0], np.log(spans / sizes))
    rest = np.where(known, logs[0] - falloff + own * base, np.nan)
    products = rest * rest[reciprocals(protocol)]
    warp = np.sqrt(max(np.nansum(products) / known.sum(), 0))
    return Gains(factors, float(falloff[known].std()), float(warp))


def _by_depth(logs: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The part of the gains that a third dimension can explain: it rises, and not too steeply."""
    order = np.argsort(levels)
    rises = np.diff(isotonic_regression(logs[order]).x)
    curve = np.append(0, np.minimum(rises, STEEPEST * np.diff(levels[order])).cumsum())
    return (curve - curve.mean() + logs.mean())[np.argsort(order)]


def _hats(values: np.ndarray) -> np.ndarray:
    knots = np.linspace(values.min(), values.max() + 1e-9, KNOTS)
    return np.array([np.interp(values, knots, unit) for unit in np.eye(KNOTS)])


def _posterior(
    misses: np.ndarray, families: list[np.ndarray], diagonals: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """The effects of each family of patterns, and the first diagonal's variance × C⁻¹ misses.

    C = Σ variance × pattern⊗pattern + Σ variance × diagonal. The update is MacKay's.
    """
    known = np.isfinite(misses)
    patterns, parts, misses = np.vstack(families)[:, known], diagonals[:, known], misses[known]
    family = np.repeat(np.arange(len(families)), [len(rows) for rows in families])
    variances = np.full(len(families) + len(parts), 0.01)
    for _ in range(ROUNDS):
        shared, own = variances[family], variances[len(families) :]
        weights = 1 / (own @ parts)
        weighted = patterns * weights
        covariance = np.linalg.inv(weighted @ patterns.T + np.diag(1 / shared))
        effects = covariance @ (weighted @ misses)
        left = weights * (misses - effects @ patterns)
        inverse_diagonal = weights - np.einsum("pr,pr->r", covariance @ weighted, weighted)
        used = np.bincount(family, 1 - np.diag(covariance) / shared, len(families))
        found = np.append(
            np.bincount(family, effects**2, len(families)) / np.maximum(used, 1e-9),
            own * (parts @ left**2) / (parts @ inverse_diagonal),
        )
        variances = np.clip(found, 1e-8, 1e4)
    whole = np.zeros(len(known))
    whole[known] = own[0] * left
    return [effects[family == index] for index in range(len(families))], whole
