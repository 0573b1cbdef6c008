"""Reading a recording from any of its formats, and matching one recording to another."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lemopt.errors import InputError, warn
from lemopt.io.images import read_array
from lemopt.physics.electrodes.files.arrays import arranged
from lemopt.physics.electrodes.files.columns import read_columns
from lemopt.physics.electrodes.files.recording import Recording, Request
from lemopt.physics.electrodes.files.sciospec import read_sciospec
from lemopt.physics.electrodes.files.variables import read_matlab
from lemopt.physics.electrodes.protocol import Protocol
from lemopt.physics.electrodes.signals import phase_turn
from lemopt.physics.electrodes.sources import Unstated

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
    """Return the protocol and the readings, in amperes and volts, for `count` electrodes.

    Voltages alone need `protocol`. A file's own units count first. `variable` chooses in a .mat
    file, and `column` in a table, by name or from 1. Several frames come as rows.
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
    first, *others = (_read(replace(request, path=path)) for path in paths)
    if request.protocols and not any(_covers(p, first.protocol) for p in request.protocols):
        warn(f"{paths[0]} has a protocol of its own, which counts. Remove the other one.")
    frames = [aligned(other.protocol, other.frames, first.protocol) for other in others]
    return Recording(first.protocol, np.vstack([first.frames, *frames]))


def _read(request: Request) -> Recording:
    readers = {".mat": read_matlab, ".eit": read_sciospec, ".npy": _read_numpy}
    return readers.get(request.path.suffix.lower(), read_columns)(request)


def _read_numpy(request: Request) -> Recording:
    request.refuse("variable", "injections", "measurements", "column")
    voltages = read_array(request.path, allow_complex=True) * request.factor("voltage")
    return arranged(request, voltages, request.protocols)


def _covers(named: Protocol, own: Protocol) -> bool:
    """Tell whether a named protocol at least drives as a file's own does."""
    half = named.drives.shape[1] * np.dtype(int).itemsize
    drives = [{key[:half] for key, _ in _normalized(protocol)[0]} for protocol in (named, own)]
    return drives[1] <= drives[0]


def aligned(protocol: Protocol, readings: np.ndarray, wanted: Protocol) -> np.ndarray:
    """Return the readings, or rows of them, in another protocol; NaN where absent."""
    if np.array_equal([protocol.drives, protocol.senses], [wanted.drives, wanted.senses]):
        return readings
    keys, factors = zip(*map(_normalized, (protocol, wanted)))
    known = {key: index for index, key in enumerate(keys[0])}
    rows = np.array([known.get(key, -1) for key in keys[1]])
    matched = np.where(rows < 0, np.nan, (readings / factors[0])[..., rows]) * factors[1]
    if sum(key in known for key in keys[1]) < min(len(known), len(wanted)) / 2:
        raise InputError(
            "The recordings share few of their readings. Record all with one "
            "protocol, and number the electrodes alike."
        )
    return matched


def _normalized(protocol: Protocol) -> tuple[list[tuple[bytes, int]], np.ndarray]:
    """Each reading's patterns without their sign and size, and the factor that was taken out."""
    shapes, factor = [], np.ones(len(protocol))
    for patterns in (protocol.drives, protocol.senses):
        sizes = np.abs(patterns)
        leading = patterns[
            np.arange(len(patterns)),
            (sizes > 0.9 * sizes.max(axis=1, keepdims=True)).argmax(axis=1),
        ]
        shapes.append(np.round(100 * patterns / leading[:, None]).astype(int))
        factor *= leading
    # A protocol may repeat a reading, each time with errors of its own: the n-th pairs with the
    # n-th.
    repeats: dict[bytes, Iterator[int]] = defaultdict(itertools.count)
    return [(key, next(repeats[key])) for key in map(bytes, np.hstack(shapes))], factor
