"""What the readings could not have shown: objects that hide, and places that look alike."""

from dataclasses import dataclass

import numpy as np

from lemopt.core.digits import written
from lemopt.eit.fit.probes import Probes

# The radii of hidden objects that are reported, as shares of that of a ball as large as the domain.
SMALL, LARGE = 0.1, 0.2
BLIND = 0.05  # a warning needs this share of the domain, so that a few odd places raise none
# Two places count as twins if their readings correlate this well and they lie this many radii
# apart. Looser limits would warn of neighbours near the centre, which always look alike.
TWINS, APART = 0.995, 0.7


@dataclass(frozen=True, eq=False)
class Visibility:
    places: np.ndarray  # on a lattice, in phase 0
    hidden: np.ndarray  # the radius of the largest ball there that would go undetected
    radius: float  # of a ball as large as the domain
    twins: np.ndarray  # pairs of places, far apart, that the readings cannot tell apart

    @staticmethod
    def of(probes: Probes, in_empty: Probes) -> "Visibility":
        twins = _twins(in_empty.places, in_empty.rows, probes.radius)
        return Visibility(probes.places, probes.hidden(), probes.radius, twins)

    def share(self, size: float) -> float:
        """That of phase 0 in which a ball of this relative radius could hide."""
        return float(np.mean(self.hidden > size * self.radius)) if len(self.hidden) else 0.0

    def doubts(self) -> list[str]:
        found, roughly = [], LARGE * self.radius
        if (share := self.share(LARGE)) > BLIND:
            place = written(self.places[self.hidden.argmax()], roughly)
            found.append(
                f"An object of radius {LARGE * self.radius:.2g} would not be detected in "
                f"{share:.0%} of the domain, around {place}."
            )
        if len(self.twins) > BLIND * len(self.places):
            first, second = (written(twin, roughly) for twin in self.twins[0])
            found.append(
                f"This protocol cannot tell some places apart, such as {first} and {second}: an "
                "object may be on the other side, at its mirror image. Measure with adjacent pairs."
            )
        return found


def _twins(places: np.ndarray, rows: np.ndarray, radius: float) -> np.ndarray:
    units = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    likeness = np.triu(units @ units.T * (distances > APART * radius))
    pairs = np.argwhere(likeness > TWINS)
    return places[pairs[np.argsort(-distances[tuple(pairs.T)], kind="stable")]]
