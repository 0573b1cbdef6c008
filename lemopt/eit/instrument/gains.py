"""The factors by which an instrument's readings differ from the model's.

The reference is the model times gains, plus offsets. Each is a sum of random effects. So a miss
counts as a factor only as far as it behaves like one, and a reading near zero takes its gain from
its channel and its injection.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from lemopt.eit.instrument.effects import fit_effects
from lemopt.eit.model.protocol import Protocol, groups, reciprocals

# The gain is a piecewise linear function of a reading's span, since readings fall off faster in 3D.
# More knots, or a steeper power of the span, would also absorb misplaced electrodes.
KNOTS, STEEPEST = 8, 1.5
DEEP = 0.1  # the falloff is up to 0.06 in flat tanks, and from 0.2 in deep ones
PASSES, LINEAR = 3, 0.1  # gains multiply, so they are fitted again while they change by this much


@dataclass(frozen=True, eq=False)
class Gains:
    factors: np.ndarray
    by_depth: np.ndarray  # the part of their logarithm that a third dimension explains
    falloff: float  # its spread
    warp: float  # and that of the rest which is reciprocal, as when electrodes are misplaced

    @staticmethod
    def none(count: int) -> "Gains":
        return Gains(np.ones(count), np.zeros(count), 0.0, 0.0)


def fit_gains(
    protocol: Protocol,
    reference: np.ndarray,
    modelled: np.ndarray,
    spans: np.ndarray,
    contacts: np.ndarray,
) -> Gains:
    """`contacts` holds the effect of each contact on the readings."""
    levels = _levels(protocol, spans)
    shapes = {"span": _hats(levels), **electronics(protocol)}
    floor, offsets = offset_patterns(protocol, spans, contacts)
    logs = {name: np.zeros(len(reference)) for name in shapes}
    for _ in range(PASSES):
        factors = np.exp(sum(logs.values()))
        expected = factors * modelled
        families = {name: expected * shape for name, shape in shapes.items()} | offsets
        effects = fit_effects(reference - expected, families, expected, floor)
        changes = {name: effects.amounts[name] @ shape for name, shape in shapes.items()}
        factors *= 1 + sum(changes.values()) + effects.proportional
        logs = {name: logs[name] + log_factor(changes[name]) for name in shapes}
        if np.abs(list(changes.values())).max() < LINEAR:
            break
    known, by_depth = np.isfinite(reference), _by_depth(logs["span"], levels)
    rest = np.where(known, logs["span"] - by_depth + effects.proportional, np.nan)
    warp = np.sqrt(max(np.nansum(rest * rest[reciprocals(protocol)]) / known.sum(), 0))
    return Gains(factors, by_depth, float(by_depth[known].std()), float(warp))


def by_span(protocol: Protocol, spans: np.ndarray) -> np.ndarray:
    """Rows whose sums give any smooth function of how far the readings reach, less its mean."""
    hats = _hats(_levels(protocol, spans))
    return hats - hats.mean(axis=1, keepdims=True)


def electronics(protocol: Protocol) -> dict[str, np.ndarray]:
    """Rows that mark the readings which share a gain."""
    return {"channel": groups(protocol.senses), "injection": groups(protocol.drives)}


def offset_patterns(
    protocol: Protocol, spans: np.ndarray, contacts: np.ndarray
) -> tuple[float, dict[str, np.ndarray]]:
    """The size of an error that is no factor, and the families of those that readings share."""
    typical = float(np.median(spans))
    return 0.1 * typical, {
        "offset": 0.1 * typical * groups(protocol.senses),
        "contact": typical * contacts / np.abs(contacts).max(),
    }


def log_factor(change: np.ndarray) -> np.ndarray:
    """For a relative change from a linear fit, which may overshoot."""
    return np.log(np.clip(1 + change, 0.3, 3))


def _by_depth(logs: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The part of the gains that a third dimension can explain: it rises, and not too steeply."""
    order = np.argsort(levels)
    rises = np.diff(isotonic_regression(logs[order]).x)
    curve = np.append(0, np.minimum(rises, STEEPEST * np.diff(levels[order])).cumsum())
    return (curve - curve.mean() + logs.mean())[np.argsort(order)]


def _levels(protocol: Protocol, spans: np.ndarray) -> np.ndarray:
    sizes = np.linalg.norm(protocol.drives, axis=1) * np.linalg.norm(protocol.senses, axis=1)
    return np.log(spans / sizes)


def _hats(values: np.ndarray) -> np.ndarray:
    knots = np.linspace(values.min(), values.max() + 1e-9, KNOTS)
    return np.array([np.interp(values, knots, unit) for unit in np.eye(KNOTS)])
