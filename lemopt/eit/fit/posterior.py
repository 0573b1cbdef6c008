"""A linear model's posterior, when the level of its errors is itself taken from the data."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, lapack

ROUNDS = 10  # for the two variances, which need not be exact


class Posterior:
    """That of x and c in 0 = residuals + x @ rows + c @ clutter + noise.

    The `free` entries of x are standard normal, and the others 0. Those of c, and the noise, have
    the variances that make the residuals most likely, by MacKay's update. The noise has `freedom`
    independent entries, and at least the variance that was `measured`.
    """

    def __init__(
        self,
        residuals: np.ndarray,
        rows: np.ndarray,
        free: np.ndarray,
        clutter: np.ndarray,
        freedom: int,
        measured: float,
    ) -> None:
        both, count = np.vstack([rows, clutter]), len(rows)
        gram, loads, square = both @ both.T, both @ residuals, residuals @ residuals
        noise = max(square / freedom, measured)
        cluttering = max(square, measured) / np.trace(gram[count:, count:])
        for _ in range(ROUNDS):
            priors = np.append(free, np.full(len(clutter), cluttering))
            scaled = gram * np.sqrt(np.outer(priors, priors)) / noise + np.eye(len(both))
            shrunk = _inverse(scaled)
            covariance = shrunk * np.sqrt(np.outer(priors, priors))
            mean = -covariance @ loads / noise
            determined, left = 1 - np.diag(shrunk), residuals + mean @ both
            cluttering = mean[count:] @ mean[count:] / max(determined[count:].sum(), 1e-12) + 1e-30
            noise = max(left @ left / max(freedom - determined.sum(), 1), measured)
        self.mean, self.covariance = mean[:count], covariance[:count, :count]
        self._gram, self._priors, self._noise = gram, priors, noise

    def significance(self, entry: int, own: np.ndarray) -> float:
        """In standard deviations, the part of a row that all but the `own` rows cannot imitate."""
        others = np.setdiff1d(np.arange(len(self._gram)), own)
        scales = np.sqrt(self._priors[others] / self._noise)
        matrix = self._gram[np.ix_(others, others)] * np.outer(scales, scales) + np.eye(len(others))
        overlaps = scales * self._gram[entry, others]
        left = self._gram[entry, entry] - overlaps @ cho_solve(cho_factor(matrix), overlaps)
        return float(np.sqrt(max(left, 0) / self._noise))


def _inverse(definite: np.ndarray) -> np.ndarray:
    root = lapack.dtrtri(cholesky(definite))[0]
    return root @ root.T
