"""What an object costs that changes the readings far less than the strongest one does.

Such objects mostly fit the model's error in the strong one's effect.
"""

import numpy as np

from lemopt.physics.electrodes.fit.contrasts import Parts

# An object with this share of the strongest one's effect costs twice as much, and a weaker one up
# to the limit. That removes artefacts, and true weak objects beside strong ones.
SPECK, MOST_SPECK = 0.1, 100
REMEMBERED = 2000  # objects


def polarizability(ratios: np.ndarray, dim: int) -> np.ndarray:
    """A ball of this relative conductivity acts as so many perfectly conducting ones."""
    return (ratios - 1) / (ratios + dim - 1)


def speckiness(strengths: np.ndarray, strongest: float) -> np.ndarray:
    """For how many more pieces each counts."""
    return np.minimum(SPECK * strongest / (strengths + 1e-300), MOST_SPECK ** (1 / 3)) ** 3


class Strengths:
    """Volume × polarizability. The strategy names pieces by their volumes, and so does this."""

    def __init__(self, dim: int) -> None:
        self._dim = dim
        self._known: dict[float, float] = {}

    def note(self, parts: Parts, conductivities: np.ndarray) -> None:
        shares = np.abs(polarizability(conductivities / conductivities[0], self._dim))
        for region, part in parts.regions.items():
            self._known.pop(region.piece.volume, None)
            self._known[region.piece.volume] = region.piece.volume * shares[part]
        while len(self._known) > REMEMBERED:
            del self._known[next(iter(self._known))]

    def strongest(self, parts: Parts) -> float:
        return max((self._known[region.piece.volume] for region in parts.regions), default=0.0)

    def weights(self, volumes: np.ndarray) -> np.ndarray:
        strengths = np.array([self._known.get(volume, volume) for volume in volumes.tolist()])
        # A known structure changes nothing, and is no speck.
        return 1 + (strengths > 0) * speckiness(strengths, strengths.max(initial=0))
