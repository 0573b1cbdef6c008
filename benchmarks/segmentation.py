"""demos/segmentation.py on noisy pictures of known shapes, beside PyMaxflow's alpha-expansion.

./run python benchmarks/segmentation.py      # needs PyMaxflow

Alpha-expansion is given the true levels, and the best of several weights.
"""

import runpy
import sys
import tempfile
import time
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
from PIL import Image
from scipy.spatial import KDTree

import lemopt

DEMO = Path(__file__).parents[1] / "demos" / "segmentation.py"
PIXELS, FINE, NOISE = 64, 16, 0.08
LEVELS = {
    "grey": np.array([[0.2] * 3, [0.4] * 3, [0.6] * 3, [0.8] * 3]),
    "colour": np.array([[0.3, 0.3, 0.4], [0.3, 0.5, 0.4], [0.5, 0.3, 0.3], [0.5, 0.5, 0.6]]),
}


def truth(pixels):
    y, x = (np.mgrid[:pixels, :pixels] + 0.5) / pixels
    y, labels = 1 - y, np.zeros((pixels, pixels), int)
    labels[y < 0.35 + 0.08 * np.sin(6 * x)] = 1
    labels[np.hypot(x - 0.3, y - 0.5) < 0.2] = 2
    labels[(abs(x - 0.75) < 0.13) & (abs(y - 0.7) < 0.13)] = 3
    labels[np.hypot(x - 0.7, y - 0.15) < 0.07] = 3
    labels[np.hypot(x - 0.3, y - 0.55) < 0.07] = 0
    return labels


def picture(kind, seed):
    """Each pixel is the mean over its square. The noise is 0.48 of a step between grey levels."""
    means = LEVELS[kind][truth(PIXELS * FINE)].reshape(PIXELS, FINE, PIXELS, FINE, 3).mean((1, 3))
    noise = np.random.default_rng(seed).normal(size=(PIXELS, PIXELS, 1 if kind == "grey" else 3))
    return np.round(255 * (means + 1.2 * NOISE * noise).clip(0, 1)).astype(np.uint8)


def by_demo(pixels):
    with tempfile.TemporaryDirectory() as folder, chdir(folder), redirect_stdout(None):
        Image.fromarray(pixels.squeeze()).save("picture.png")
        with patch.object(sys, "argv", ["", "picture.png", "4"]):
            return runpy.run_path(str(DEMO))["optimizer"]


def by_expansion(pixels, levels, weight):
    from maxflow import fastmin

    costs = ((pixels[:, :, None] / 255 - levels) ** 2).mean(axis=3) / (2 * NOISE**2)
    labels = fastmin.aexpansion_grid(costs, weight * (1 - np.eye(len(levels))))
    return np.kron(labels, np.ones((FINE, FINE), int))


def wrong_percent(labels):
    """Of the area, with the phases matched to the truth's."""
    counts = np.zeros((4, 4))
    np.add.at(counts, (labels, truth(len(labels))), 1)
    return 100 * (
        1 - counts.max(axis=0).sum() / labels.size if len(set(counts.argmax(axis=0))) == 4 else 1
    )


def outline_distance(labels):
    """The mean distance in pixels from each outline to the other."""

    def points(image):
        return np.argwhere((image[1:, 1:] != image[:-1, 1:]) | (image[1:, 1:] != image[1:, :-1]))

    found, true = points(labels), points(truth(len(labels)))
    means = [KDTree(a).query(b)[0].mean() for a, b in ((found, true), (true, found))]
    return np.mean(means) / FINE


if __name__ == "__main__":
    print("| picture | method | wrong area, % | outlines' distance, pixels | evaluations | s |")
    for kind, levels in LEVELS.items():
        own, other = [], []
        for pixels in (picture(kind, seed) for seed in range(100, 103)):
            began, optimizer = time.perf_counter(), by_demo(pixels)
            costs = optimizer.evaluations, time.perf_counter() - began
            labels = lemopt.label_image(optimizer.phases, PIXELS * FINE)
            own.append([wrong_percent(labels), outline_distance(labels), *costs])
            began = time.perf_counter()
            tried = [by_expansion(pixels, levels, weight) for weight in (0.5, 1, 1.5, 2, 3)]
            seconds, labels = (time.perf_counter() - began) / 5, min(tried, key=wrong_percent)
            other.append([wrong_percent(labels), outline_distance(labels), 0, seconds])
        for name, rows in (("lemopt", own), ("alpha-expansion", other)):
            print(f"| {kind} | {name} |", *(f"{x:.3g} |" for x in np.mean(rows, axis=0)))
