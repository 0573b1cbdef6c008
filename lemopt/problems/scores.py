"""How far a result is from a known truth. Nothing here may steer an optimizer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from lemopt.core.forms import cell_means
from lemopt.core.parallel import total
from lemopt.envelope import Envelope, same_shape, stack_of
from lemopt.errors import InputError
from lemopt.geometry.overlay import overlaps


def error_percent(phases: Envelope, truth: Envelope, values: Sequence[Any]) -> float:
    """The paper's E = 100 ∫|σ − σ*| / ∫|σ|, on the sharp phases. σ takes `values` in each phase.

    A truth on another mesh is interpolated onto that of `phases`. Tensors use the Frobenius norm.
    """
    stack, true_stack = stack_of(phases), stack_of(truth.transferred(phases.mesh))
    if not len(values) == stack.count == true_stack.count:
        raise InputError("The result, the truth and the values must have equally many phases.")
    means = np.stack([cell_means(stack.grid, value) for value in same_shape(values)], axis=1)
    means = means.reshape(*means.shape[:2], -1)
    cells, found, sizes = overlaps(stack, true_stack)
    ours = means[cells, found]
    wrong = (sizes * np.linalg.norm(means[cells] - ours[:, None], axis=2)).sum()
    whole = sizes.sum(axis=1) @ np.linalg.norm(ours, axis=1)
    return float(100 * total(stack.grid.comm, wrong) / total(stack.grid.comm, whole))


def challenge_score(labels: np.ndarray, truth: np.ndarray) -> float:
    """The score of the Kuopio Tomography Challenge 2023: the mean SSIM of classes 1 and 2."""

    def blur(image: np.ndarray) -> np.ndarray:
        return gaussian_filter(image, 80 * len(truth) / 256, mode="constant", truncate=2)

    inside = blur(np.ones(truth.shape))
    scores = []
    for label in (1, 2):
        a, b = 1.0 * (labels == label), 1.0 * (truth == label)
        mean_a, mean_b, product = (blur(image) / inside for image in (a, b, a * b))
        variances = mean_a - mean_a**2 + mean_b - mean_b**2
        luminance = (2 * mean_a * mean_b + 1e-4) / (mean_a**2 + mean_b**2 + 1e-4)
        scores.append(
            np.mean(luminance * (2 * (product - mean_a * mean_b) + 9e-4) / (variances + 9e-4))
        )
    return float(np.mean(scores))
