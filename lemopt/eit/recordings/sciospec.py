"""Sciospec's .eit files: a header, then for each injection its electrodes and its voltages."""

import numpy as np

from lemopt.eit.model.protocol import Protocol
from lemopt.eit.recordings.recording import Recording, Request
from lemopt.errors import InputError, warn
from lemopt.formats.text import read_text
from lemopt.limits import MAX_TABLE_BYTES

UNVERSIONED = 9  # a header of so many lines has no version on its second
# Lines of the header, from 0.
FREQUENCIES, AMPLITUDE, MODE = 7, 8, 13


def read_sciospec(request: Request) -> Recording:
    request.refuse("variable", "injections", "measurements")
    path, count = request.path, request.count
    lines = read_text(path, MAX_TABLE_BYTES).strip().split("\n")
    try:
        length = int(lines[0])
        header = [line.strip() for line in lines[:length]]
        if length == UNVERSIONED:
            header.insert(1, "")
        frequencies, amplitude = int(header[FREQUENCIES]), _number(header[AMPLITUDE])
        rows = [list(map(_number, line.split())) for line in lines[length:] if line.strip()]
        blocks = [rows[first :: 1 + frequencies] for first in range(1 + frequencies)]
        pairs, parts = np.array(blocks[0]).astype(int), np.array(blocks[1:])
        voltages = parts[..., ::2] + 1j * parts[..., 1::2]
        channels = _channels(header) or list(range(1, count + 1))
        if pairs.shape != (voltages.shape[1], 2) or max(channels) > voltages.shape[2]:
            raise ValueError
    except (ValueError, IndexError):
        raise InputError(
            f"{path} is cut short, or is not an .eit frame as Sciospec's software saves it."
        ) from None
    if len(header) > MODE and header[MODE] != "1":
        raise InputError(
            f"{path} has measure mode {header[MODE]}, and only single-ended frames (mode 1) are "
            "read. Record in that mode, or export a table with the columns a, b, m, n and voltage."
        )
    if len(channels) != count or not np.isin(pairs, channels).all():
        raise InputError(
            f"{path} drives the channels {pairs.min()} to {pairs.max()} and reads {len(channels)}, "
            f"but the tank has {count} electrodes. Is it from another tank?"
        )
    request.note_own_currents()
    amperes, volts = request.factor("current", "A"), request.factor("voltage", "V")
    into, out = (pairs.T[:, None] == np.array(channels)[:, None]) * amplitude * amperes
    chosen = voltages[_frequency(request, frequencies)][:, np.array(channels) - 1]
    return Recording(
        Protocol.from_patterns(into - out, np.eye(count)), chosen.reshape(1, -1) * volts
    )


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _channels(header: list[str]) -> list[int]:
    """Those that have an electrode. The rows hold all of the device's."""
    listed = [line.partition(":")[2] for line in header if line.startswith("MeasurementChannels:")]
    return [int(number) for line in listed for number in line.split(",") if number.strip()]


def _frequency(request: Request, count: int) -> int:
    if request.column is None and count > 1:
        warn(
            f"The .eit frames hold {count} frequencies, and the first is used. Choose another with "
            "{ file = …, column = 2 }."
        )
    if (request.column or 1) not in range(1, count + 1):
        raise InputError(
            f"{request.path} has the frequencies 1 to {count}, not {request.column!r}."
        )
    return int(request.column or 1) - 1
