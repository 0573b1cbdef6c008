"""What an object costs that changes the readings far less than the strongest one does.

Such objects mostly fit the model's error in the strong one's effect.
"""

import numpy as np

# An object with this share of the strongest one's effect costs twice as much, and a weaker one up
# to the limit. That removes artefacts, and true weak objects beside strong ones.
SPECK, MOST_SPECK = 0.1, 100


def polarizability(ratios: np.ndarray, dim: int) -> np.ndarray:
    """A ball of this relative conductivity acts as so many perfectly conducting ones."""
    return (ratios - 1) / (ratios + dim - 1)


def speckiness(strengths: np.ndarray, strongest: float) -> np.ndarray:
    """For how many more pieces each counts."""
    return np.minimum(SPECK * strongest / (strengths + 1e-300), MOST_SPECK ** (1 / 3)) ** 3
