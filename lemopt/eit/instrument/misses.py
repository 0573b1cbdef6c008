"""How far one set of readings is from a multiple of another."""

import numpy as np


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
