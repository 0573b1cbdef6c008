"""Pictures as people save them, read as phase numbers or as intensities."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from lemopt.errors import InputError, warn
from lemopt.formats.flat_colours import FlatColours
from lemopt.formats.text import require_file
from lemopt.limits import MAX_TABLE_BYTES

_LOSSY_FORMATS = ("JPEG", "MPO", "AVIF")
_LUMA = np.array([299, 587, 114])  # Pillow's weights


def read_picture(path: Path, count: int) -> np.ndarray:
    """Number a picture's colours, darkest first, for a case of `count` phases."""
    with _opened(path) as picture:
        compression = str(picture.info.get("compression"))  # a TIFF may hold a JPEG
        lossy = picture.format in _LOSSY_FORMATS or "jpeg" in compression
        stored, alpha = _channels(ImageOps.exif_transpose(picture))
    # In these channels a smooth edge is a linear blend, and all that is transparent is one colour.
    seen = np.dstack([stored * alpha[..., None], alpha * (np.abs(stored).max() or 1)])
    seen = seen if np.ptp(alpha) else stored
    shades = _numbered(seen)
    painted = shades
    if shades.max() >= count:
        # Only now is there a reason to take some shades for blends or noise.
        try:
            painted, doubts = FlatColours(seen, shades, lossy).painted(count)
        except InputError as error:
            raise InputError(f"{path} {error}") from None
        for doubt in doubts:
            warn(f"{path} {doubt}")
    return _darkest_first(painted, shades, stored, alpha, path)


def read_intensities(path: Path) -> np.ndarray:
    """Rows × columns, and × 3 if it has colours. White is 1, unless it holds floating numbers."""
    require_file(path, MAX_TABLE_BYTES)
    with _opened(path) as picture:
        white = {"F": 1, "I": 2**16 - 1}.get(picture.mode[0], 255)
        stored, alpha = _channels(ImageOps.exif_transpose(picture))
    seen = stored / white * alpha[..., None] + (1 - alpha[..., None])
    return seen[..., 0] if seen.shape[2] == 1 else seen


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path) as picture:
            yield picture
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        raise InputError(
            f"{path} is not a picture that can be read. Use a PNG or a .npy file."
        ) from None


def _channels(picture: Image.Image) -> tuple[np.ndarray, np.ndarray]:
    """Return rows × columns × (a grey, or three colours), and each pixel's opacity up to 1."""
    if picture.mode[0] in "IF":  # more than 8 bits, which RGBA would clip
        greys = np.asarray(picture.convert("F"))
        alpha = greys != picture.info.get("transparency", np.nan)
        if not np.isfinite(greys).all():
            raise ValueError
        return greys[..., None], alpha.astype(np.float32)
    colours = np.asarray(picture.convert("RGBA"), dtype=np.float32)
    is_grey = (colours[..., 1:3] == colours[..., :1]).all()
    return colours[..., : 1 if is_grey else 3], colours[..., 3] / 255


def _numbered(channels: np.ndarray) -> np.ndarray:
    """Give equal pixels equal numbers, from 0 on."""
    numbers = np.zeros(channels.shape[:2], dtype=np.int64)
    for channel in np.moveaxis(channels, -1, 0):
        levels = np.unique(channel)
        numbers = numbers * len(levels) + np.searchsorted(levels, channel)
    return np.searchsorted(np.unique(numbers), numbers)


def _darkest_first(
    painted: np.ndarray, shades: np.ndarray, stored: np.ndarray, alpha: np.ndarray, path: Path
) -> np.ndarray:
    """Number the painted shades by grey level; equal ones by opacity, and then by red and green."""
    used = np.unique(painted)
    keys, clear = [], None
    for index, shade in enumerate(used):
        where = shades == shade
        colours, opacity = stored[where].astype(float), alpha[where][0]
        greys = colours @ _LUMA if colours.shape[1] == 3 else colours[:, 0]
        if opacity == 0 and alpha.any():
            clear = index
        keys.append(
            [np.inf if index == clear and np.ptp(greys) else greys[0], -opacity, *colours[0]]
        )
    # What is transparent has a stored colour too, which sets its place if no other region has it.
    if clear is not None and [key[0] for key in keys].count(keys[clear][0]) > 1:
        keys[clear][0] = np.inf
    numbers = np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
    if clear is not None and numbers[clear] < len(keys) - 1:
        warn(
            f"The transparent part of {path} has a dark colour stored beneath it, so it is phase "
            f"{numbers[clear]} and not the last. To settle the order, give it a background."
        )
    return numbers[np.searchsorted(used, painted)]
