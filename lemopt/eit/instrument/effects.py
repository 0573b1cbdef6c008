"""Splitting misses into random effects, whose variances are those that make them most likely."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

ROUNDS = 15  # each inverts a small matrix, and the variances need not be exact
FIRST_VARIANCE, VARIANCE_RANGE = 0.01, (1e-8, 1e4)


@dataclass(frozen=True, eq=False)
class Effects:
    amounts: dict[str, np.ndarray]  # of each pattern, by family
    proportional: np.ndarray  # each reading's own error, as a share of its size


def fit_effects(
    misses: np.ndarray, families: Mapping[str, np.ndarray], sizes: np.ndarray, floor: float
) -> Effects:
    """The misses are Σ amount × pattern, plus independent errors. NaN marks an unknown one.

    A family has a pattern in each row, and one variance for their amounts. The independent errors
    are a multiple of `sizes` and a multiple of `floor`. The update of the variances is MacKay's.
    """
    known = np.isfinite(misses)
    misses, patterns = misses[known], np.vstack(list(families.values()))[:, known]
    family = np.repeat(np.arange(len(families)), [len(rows) for rows in families.values()])
    shapes = np.array([sizes[known] ** 2, np.full(len(misses), floor**2)])
    of_families, of_errors = np.full(len(families), FIRST_VARIANCE), np.full(2, FIRST_VARIANCE)
    for _ in range(ROUNDS):
        weights = 1 / (of_errors @ shapes)
        weighted = patterns * weights
        covariance = np.linalg.inv(weighted @ patterns.T + np.diag(1 / of_families[family]))
        amounts = covariance @ (weighted @ misses)
        weighted_rest = weights * (misses - amounts @ patterns)
        proportional = of_errors[0] * weighted_rest * sizes[known]

        # Each variance becomes its sum of squares, over the degrees of freedom that it has used.
        freedoms = 1 - np.diag(covariance) / of_families[family]
        squares, used = (
            np.bincount(family, each, len(families)) for each in (amounts**2, freedoms)
        )
        of_families = np.clip(squares / np.maximum(used, 1e-9), *VARIANCE_RANGE)
        spare = weights - np.einsum("pr,pr->r", covariance @ weighted, weighted)
        of_errors *= (shapes @ weighted_rest**2) / (shapes @ spare)
        of_errors = np.clip(of_errors, *VARIANCE_RANGE)
    everywhere = np.zeros(len(known))
    everywhere[known] = proportional
    return Effects({name: amounts[family == k] for k, name in enumerate(families)}, everywhere)
