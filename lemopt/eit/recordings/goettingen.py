"""The .get files of the Göttingen Goe-MF II, and of early Dräger devices, which add a header.

A frame has 256 little-endian float32. The first 208 are the magnitudes of the adjacent readings,
each injection's starting after its driven pair. Those that were not measured are 0.
"""

import numpy as np

from lemopt.eit.model.protocol import Protocol
from lemopt.eit.recordings.columns import read_columns
from lemopt.eit.recordings.recording import Recording, Request
from lemopt.errors import InputError, warn
from lemopt.formats.text import require_file
from lemopt.limits import MAX_TABLE_BYTES

ELECTRODES, FRAME = 16, np.dtype(("<f4", 256))
HEADER_START, HEADER_END = b"---Draeger", b"\r\n\r\n\r\n"
PLAUSIBLE = (1e-12, 1e12)  # other bytes, read as floats, have exponents of any size


def read_goettingen(request: Request) -> Recording:
    path = request.path
    require_file(path, MAX_TABLE_BYTES)
    raw = path.read_bytes()
    if raw.startswith(HEADER_START):
        raw = raw.partition(HEADER_END)[2]
    elif raw.isascii() and b"\0" not in raw:  # a table that was exported under the same name
        return read_columns(request)
    request.refuse("variable", "injections", "measurements", "column")
    current = request.current * request.factor("current")
    protocol = Protocol.named("adjacent", ELECTRODES, ordering="pyeit-rotating", current=current)
    count, rest = divmod(len(raw), FRAME.itemsize)
    with np.errstate(invalid="ignore"):
        frames = np.frombuffer(raw, FRAME, count)[:, : len(protocol)].astype(float)
    sizes = np.abs(frames[np.isfinite(frames) & (frames != 0)])
    if not sizes.size or sizes.min() < PLAUSIBLE[0] or sizes.max() > PLAUSIBLE[1]:
        raise InputError(
            f"{path} has no frames as a Goe-MF II saves them, of 256 little-endian float32 each. "
            "Copy the device's file again, or export its voltages as a table."
        )
    if request.count != ELECTRODES:
        raise InputError(
            f"{path} is a recording of {ELECTRODES} electrodes, but the tank has {request.count}. "
            "Is it from another tank?"
        )
    if rest:
        warn(f"{path} ends within frame {count}, which is left out.")
    return Recording(protocol, frames * request.factor("voltage"))
