"""How far one set of readings is from a multiple of another."""

import numpy as np

FIRM = 0.15  # of its span (see `spans`): objects hardly change the sign of a reading this large


def best_scale(
    model: np.ndarray, readings: np.ndarray, balanced: bool = False
) -> tuple[float, float]:
    """The best scale of the model, and the relative misfit that it leaves.

    `balanced` keeps the few large readings at driven electrodes from deciding alone.
    """
    known = np.isfinite(readings) & np.isfinite(model)
    model, readings = model[known], readings[known]
    if not (model.any() and readings.any()):
        return 0.0, 1.0
    if balanced:
        weights = 1 / (np.abs(model) + np.abs(model).mean())
        model, readings = model * weights, readings * weights
    scale = float(model @ readings / (model @ model))
    return scale, float(np.linalg.norm(scale * model - readings) / np.linalg.norm(readings))


def least_scale(reference: np.ndarray, readings: np.ndarray, spans: np.ndarray) -> float:
    """The factor nearest to 1 that nearly all readings have at least, or at most.

    A drift of the water changes them all, and a layer or an object leaves some alone.
    """
    return float(np.clip(1, *np.quantile(_ratios(reference, readings, spans), [0.1, 0.9]))) or 1.0


def is_far(reference: np.ndarray, readings: np.ndarray, spans: np.ndarray) -> bool:
    """Whether many readings have doubled or halved, as they do if electrodes are covered."""
    ratios = _ratios(reference, readings, spans)
    return bool(np.mean((ratios > 2) | (ratios < 1 / 2)) > 0.02)


def _ratios(reference: np.ndarray, readings: np.ndarray, spans: np.ndarray) -> np.ndarray:
    firm = np.abs(reference) >= min(FIRM, np.median(np.abs(reference) / spans)) * spans
    return np.abs(readings[firm] / reference[firm])
