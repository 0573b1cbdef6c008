"""What an object costs that changes the readings far less than the strongest one does.

Such objects mostly fit the model's error in the strong one's effect.
"""

import numpy as np

from lemopt.physics.electrodes.fit.contrasts import Parts

# An object with this share of the strongest one's effect costs twice as much, and a weaker one up
# to the limit. That removes artefacts, and true weak objects beside strong ones.
SPECK, MOST_SPECK = 0.1, 100
REMEMBERED = 500  # sets of objects


def polarizability(ratios: np.ndarray, dim: int) -> np.ndarray:
    """A ball of this relative conductivity acts as so many perfectly conducting ones."""
    return (ratios - 1) / (ratios + dim - 1)


def speckiness(strengths: np.ndarray, strongest: float) -> np.ndarray:
    """For how many more pieces each counts."""
    return np.minimum(SPECK * strongest / (strengths + 1e-300), MOST_SPECK ** (1 / 3)) ** 3


class Strengths:
    """Volume × polarizability, of the objects of recent fits.

    The strategy asks for the pieces' weights by their volumes alone, so those name the fit.
    """

    def __init__(self, dim: int) -> None:
        self._dim = dim
        self._fits: dict[frozenset[float], dict[float, float]] = {}

    def note(self, parts: Parts, conductivities: np.ndarray) -> None:
        strengths = self._by_volume(parts, conductivities)
        self._fits.pop(frozenset(strengths), None)
        self._fits[frozenset(strengths)] = strengths
        if len(self._fits) > REMEMBERED:
            del self._fits[next(iter(self._fits))]

    def strongest(self, parts: Parts, conductivities: np.ndarray) -> float:
        return max(self._by_volume(parts, conductivities).values(), default=0.0)

    def weights(self, volumes: np.ndarray) -> np.ndarray:
        fit = self._fits.get(frozenset(volumes.tolist()), {})
        strengths = np.array([fit.get(volume, volume) for volume in volumes.tolist()])
        # A known structure changes nothing, and is no speck.
        return 1 + (strengths > 0) * speckiness(strengths, strengths.max(initial=0))

    def _by_volume(self, parts: Parts, conductivities: np.ndarray) -> dict[float, float]:
        shares = np.abs(polarizability(conductivities / conductivities[0], self._dim))
        volumes = {region.piece.volume: part for region, part in parts.regions.items()}
        return {volume: volume * shares[part] for volume, part in volumes.items()}
