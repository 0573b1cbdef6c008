"""Reading a recording from any of its formats, and matching one recording to another."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lemopt.eit.instrument.signals import phase_turn
from lemopt.eit.model.protocol import Protocol, WrongLength
from lemopt.eit.model.shortening import shortened
from lemopt.eit.recordings.arrays import arranged, is_cut_short
from lemopt.eit.recordings.columns import read_columns
from lemopt.eit.recordings.goettingen import read_goettingen
from lemopt.eit.recordings.recording import Recording, Request
from lemopt.eit.recordings.sciospec import read_sciospec
from lemopt.eit.recordings.variables import read_workspace
from lemopt.eit.sources import Unstated
from lemopt.errors import InputError, unheard, warn
from lemopt.formats.arrays import read_array

VOLTS, AMPERES = Unstated("V"), Unstated("A")


def read_readings(
    path: str | Path,
    count: int,
    *,
    protocol: Protocol | None = None,
    first_electrode: int | None = None,
    voltage_unit: str = VOLTS,
    current_unit: str = AMPERES,
    variable: str | None = None,
    column: int | str | None = None,
) -> tuple[Protocol, np.ndarray]:
    """Read a recording of electrode voltages.

    Parameters
    ----------
    path
        A table or text file, or a `.npy`, `.npz`, `.mat`, Sciospec `.eit` or Goe-MF II `.get` file.
    count
        The number of electrodes.
    protocol
        The order of the readings, for a file that holds voltages alone.
    first_electrode
        0 or 1: the number of a table's first electrode, if its numbers allow both.
    voltage_unit
        Such as "V" or "mV". A unit that the file states counts first.
    current_unit
        Such as "A" or "mA". By default, the patterns in a `.mat` file are in mA, except EIDORS'.
    variable
        The voltages in a `.mat` or `.npz` file, as in "v", "run.v" or "runs{2}".
    column
        The voltages in a table, by name or counted from 1.

    Returns
    -------
    protocol : Protocol
        With its currents in amperes.
    readings : numpy.ndarray
        The real parts, in volts, with a row for each frame if there are several.

    Raises
    ------
    InputError
        If the file cannot be read, does not match the protocol, or leaves a choice open. The
        message then lists what the file holds.
    """
    request = Request(
        Path(path),
        count,
        [protocol] if protocol else [],
        first_electrode,
        voltage_unit,
        current_unit,
        variable=variable,
        column=column,
    )
    recording = read_recording(request, [request.path])
    frames = (recording.frames * phase_turn(recording.frames[0])).real
    return recording.protocol, frames if len(frames) > 1 else frames[0]


def read_recording(request: Request, paths: Sequence[Path]) -> Recording:
    """The frames of all these files, in the first one's protocol."""
    first, *others = (_in_any_layout(replace(request, path=path)) for path in paths)
    if request.protocols and not any(_covers(p, first.protocol) for p in request.protocols):
        warn(f"{paths[0]} has its own protocol, which is used. Remove the one that you gave.")
    frames = [aligned(other.protocol, other.frames, first.protocol) for other in others]
    return Recording(first.protocol, (request.sign or 1) * np.vstack([first.frames, *frames]))


def _in_any_layout(request: Request) -> Recording:
    """Voltages of another length may follow the protocol with some readings left out."""
    try:
        with unheard() as warnings:
            recording = _read(request)
    except WrongLength as error:
        shorter = [layout for protocol in request.protocols for layout in shortened(protocol)]
        if not shorter:
            raise
        try:
            with unheard() as warnings:
                recording = _read(replace(request, protocols=shorter))
        except WrongLength:
            raise error from None
        if recording.protocol not in shorter or is_cut_short(recording, request.protocols):
            raise
    for sentence in warnings:
        warn(sentence)
    return recording


def _read(request: Request) -> Recording:
    readers = {
        ".mat": read_workspace,
        ".npz": read_workspace,
        ".eit": read_sciospec,
        ".get": read_goettingen,
        ".npy": _read_numpy,
    }
    return readers.get(request.path.suffix.lower(), read_columns)(request)


def _read_numpy(request: Request) -> Recording:
    request.refuse("variable", "injections", "measurements", "column")
    voltages = read_array(request.path, allow_complex=True) * request.factor("voltage")
    return arranged(request, voltages, request.protocols)


def _covers(named: Protocol, own: Protocol) -> bool:
    """Tell whether a named protocol at least drives as a file's own does."""
    named_drives, own_drives = (set(_normalized(p.drives)[0]) for p in (named, own))
    return own_drives <= named_drives


def aligned(protocol: Protocol, readings: np.ndarray, wanted: Protocol) -> np.ndarray:
    """Return the readings, or rows of them, in another protocol; NaN where absent."""
    if np.array_equal([protocol.drives, protocol.senses], [wanted.drives, wanted.senses]):
        return readings
    (keys, factors), (wanted_keys, wanted_factors) = _identified(protocol), _identified(wanted)
    row_of = {key: row for row, key in enumerate(keys)}
    rows = np.array([row_of.get(key, -1) for key in wanted_keys])
    if np.count_nonzero(rows >= 0) < min(len(protocol), len(wanted)) / 2:
        raise InputError(
            "The recordings share few of their readings. Record all with one "
            "protocol, and number the electrodes alike."
        )
    return np.where(rows < 0, np.nan, (readings / factors)[..., rows]) * wanted_factors


def _identified(protocol: Protocol) -> tuple[list[tuple[bytes, bytes, int]], np.ndarray]:
    """A key for each reading that ignores sign and size, and the factor that was taken out."""
    (drives, currents), (senses, weights) = map(_normalized, (protocol.drives, protocol.senses))
    # A protocol may repeat a reading, each time with errors of its own, so repeats are numbered.
    keys, seen = [], Counter[tuple[bytes, bytes]]()
    for pair in zip(drives, senses):
        keys.append((*pair, seen[pair]))
        seen[pair] += 1
    return keys, currents * weights


def _normalized(patterns: np.ndarray) -> tuple[list[bytes], np.ndarray]:
    """Each pattern in whole percent of its first large entry, and that entry."""
    sizes = np.abs(patterns)
    first_large = (sizes > 0.9 * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    leading = patterns[np.arange(len(patterns)), first_large]
    percent = np.round(100 * patterns / leading[:, None]).astype(int)
    return [row.tobytes() for row in percent], leading
