"""Electrodes on the wall, the bottom or the top of an upright cylinder or prism."""

import numpy as np
from numpy.typing import ArrayLike

from lemopt.eit.model.outlines import OFF_OUTLINE, Outline
from lemopt.errors import InputError


class Patches:
    """They are discs `width` across, or rectangles if they have a `tallness`.

    On the wall, a point's coordinates are its place on the outline and its height. On the bottom
    and the top they are x and y. Either pair is held as a complex number.
    """

    def __init__(
        self,
        outline: Outline,
        height: float,
        positions: ArrayLike,
        width: float,
        tallness: float | None,
    ) -> None:
        points = np.asarray(positions, dtype=float)
        if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
            raise InputError("Give the positions as rows of x, y and z.")
        if not (height > 0 and width > 0 and (tallness is None or tallness > 0)):
            raise InputError("The height and the electrodes' sizes must be positive.")
        self.outline, self.height = outline, height
        self._round, self._halves = tallness is None, np.array([width, tallness or width]) / 2
        self.least_width = 2 * self._halves.min()
        flat, z = points[:, :2] @ [1, 1j], points[:, 2]
        places, from_wall = outline.projected(flat)
        from_lid = np.where(outline.contains(flat), np.minimum(abs(z), abs(z - height)), np.inf)
        self.on_wall = (from_wall <= from_lid) | (from_wall < self._halves.min())
        self._z = np.where(self.on_wall, z, height * (z > height / 2))
        self._centres = np.where(self.on_wall, places + 1j * z, flat)
        self._require_room(np.where(self.on_wall, from_wall, from_lid), from_wall)

    def levels(self, points: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Points × electrodes: the signed distance from each one's edge, if on its face."""
        on_wall, flat = (places + 1j * points[:, 2])[:, None], (points[:, :2] @ [1, 1j])[:, None]
        levels = self._from_edges(np.where(self.on_wall, on_wall, flat))
        elsewhere = np.where(self.on_wall, np.isnan(on_wall), points[:, 2:] != self._z)
        return np.where(elsewhere, np.inf, levels)

    def edge_points(self) -> np.ndarray:
        """Points all along the electrodes' edges, as rows of x, y and z."""
        turns = np.exp(2j * np.pi * np.arange(64) / 64)
        if not self._round:
            turns /= np.maximum(abs(turns.real), abs(turns.imag))
        ring = self._centres[:, None] + self._halves @ [turns.real, 1j * turns.imag]
        flat = np.where(self.on_wall[:, None], self.outline.at(ring.real), ring)
        z = np.where(self.on_wall[:, None], ring.imag, self._z[:, None])
        return np.stack([flat.real, flat.imag, z], axis=-1).reshape(-1, 3)

    def _offsets(self, coordinates: np.ndarray) -> np.ndarray:
        """From each centre; on the wall, the shorter way round."""
        offsets, length = coordinates - self._centres, self.outline.length
        return offsets - self.on_wall * length * np.round(offsets.real / length)

    def _from_edges(self, coordinates: np.ndarray) -> np.ndarray:
        offsets = self._offsets(coordinates)
        if self._round:
            return abs(offsets) - self._halves[0]
        return np.maximum(abs(offsets.real) - self._halves[0], abs(offsets.imag) - self._halves[1])

    def _require_room(self, from_face: np.ndarray, from_wall: np.ndarray) -> None:
        if (astray := from_face > OFF_OUTLINE * self.outline.radius).any():
            raise InputError(
                f"Electrode {astray.argmax() + 1} is {from_face[astray.argmax()]:.3g} from the "
                "tank's surface. Give all lengths in the same unit and frame."
            )
        room = np.where(self.on_wall, np.minimum(self._z, self.height - self._z), from_wall)
        if (beyond := room < (1 - 1e-9) * self._halves[1]).any():
            raise InputError(
                f"Electrode {beyond.argmax() + 1}, at a height of {self._z[beyond.argmax()]:g}, "
                f"reaches beyond the tank, which stands from z = 0 to {self.height:g}. Check its "
                "place and size."
            )
        gaps = self._from_edges(self._centres + self._offsets(self._centres[:, None]) / 2)
        faces = np.where(self.on_wall, -1, self._z)
        if len(pairs := np.argwhere(np.triu((gaps <= 0) & (faces[:, None] == faces), 1))):
            raise InputError(
                f"Electrodes {pairs[0, 0] + 1} and {pairs[0, 1] + 1} overlap at a width of "
                f"{2 * self._halves[0]:g}. Check their places, and give all lengths in one unit."
            )
