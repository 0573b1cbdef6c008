"""How near a tank's labels are to a known truth. Nothing here may steer an optimizer."""

import numpy as np
from scipy.ndimage import gaussian_filter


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
