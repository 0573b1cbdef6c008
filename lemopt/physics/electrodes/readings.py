"""Files of electrode readings: the KTC2023 and KIT4 layouts, tables, and bare lists of voltages."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from lemopt.errors import InputError, suggestion, warn
from lemopt.io.images import read_array
from lemopt.io.tables import Table, read_table
from lemopt.io.text import require_file
from lemopt.io.units import UNITS, is_physical
from lemopt.limits import MAX_TABLE_BYTES
from lemopt.physics.electrodes.protocol import Protocol

_ELECTRODE_COLUMNS = ["a", "b", "m", "n"]
_LAYOUTS = [
    ("Inj", "Mpat", "Uel"),
    ("Injref", "Mpat", "Uelref"),
    ("CurrentPattern", "MeasPattern", "Uel"),
]
_MAT_CURRENT = 1e-3  # both archives give currents in mA


def read_readings(
    path: str | Path,
    count: int,
    *,
    protocol: Protocol | None = None,
    first_electrode: int | None = None,
    voltage_unit: str = "V",
    current_unit: str = "A",
) -> tuple[Protocol, np.ndarray]:
    """Return the protocol and the readings, in amperes and volts, for `count` electrodes.

    A .mat file or a table with the columns a, b, m, n, voltage holds its own protocol. A .npy file
    or a single column of voltages needs `protocol`. A table's own units count first.
    """
    path = Path(path)
    volts = _factor("voltage", voltage_unit, path)
    if path.suffix.lower() == ".mat":
        found, voltages = _read_mat(path, count)
        return found, voltages * volts
    if path.suffix.lower() == ".npy":
        return _listed(path, read_array(path).ravel() * volts, protocol)
    required = ["voltage"] if protocol else [*_ELECTRODE_COLUMNS, "voltage"]
    unnamed = ["voltage"] if protocol else [*required, "current"]
    table = read_table(path, required, "a|b|m|n|current", unnamed)
    _check_other_units(table)
    voltages = table.columns["voltage"] * _column_factor(table, "voltage", voltage_unit)
    amperes = _column_factor(table, "current", current_unit)
    if not set(_ELECTRODE_COLUMNS) <= set(table.columns):
        return _listed(path, voltages, protocol)
    currents = (
        table.complete(["current"])[:, 0] if "current" in table.columns else np.ones(len(voltages))
    )
    currents = currents * amperes
    abmn = _electrode_numbers(table, count, first_electrode)
    for row in np.flatnonzero(
        (abmn[:, 0] == abmn[:, 1]) | (abmn[:, 2] == abmn[:, 3]) | (currents == 0)
    )[:1]:
        raise InputError(
            f"{path}, line {table.lines[row]}: a and b, and m and n, must differ, and the current "
            "not be 0."
        )
    order = np.lexsort((voltages, *abmn.T[::-1]))
    return Protocol.from_pairs(count, abmn[order], currents[order]), voltages[order]


def aligned(protocol: Protocol, readings: np.ndarray, wanted: Protocol) -> np.ndarray:
    """Return the readings for another protocol's order and currents; NaN where absent."""
    if protocol is wanted:
        return readings
    keys, factors = zip(*map(_normalized, (protocol, wanted)))
    known = dict(zip(keys[0], readings / factors[0]))
    matched = np.array([known.get(key, np.nan) for key in keys[1]]) * factors[1]
    if sum(key in known for key in keys[1]) < min(len(known), len(wanted)) / 2:
        raise InputError(
            "The reference and the data share few of their readings. Record both with one "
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


def _factor(quantity: str, unit: str, path: Path) -> float:
    factors = UNITS[quantity]
    if unit.casefold() not in factors:
        raise InputError(
            f"{path}: the {quantity} unit {unit!r} is not known. {suggestion(unit, factors)}"
        )
    return factors[unit.casefold()]


def _column_factor(table: Table, quantity: str, given: str) -> float:
    """From a column's own unit, or else the given one, to volts or amperes."""
    own = table.units.get(quantity) or given
    factor, given_factor = (_factor(quantity, unit, table.path) for unit in (own, given))
    if given_factor not in (1, factor):  # V and A are the defaults, so nobody need have said them
        warn(
            f"{table.path} gives its {quantity} in {own}, which counts, but the {quantity} unit is "
            f"set to {given}. Correct the one that is wrong."
        )
    return factor


def _check_other_units(table: Table) -> None:
    for name, unit in table.units.items():
        if name in _ELECTRODE_COLUMNS and is_physical(unit):
            raise InputError(
                f"{table.path}: column '{name}' holds electrode numbers, but has the unit {unit}. "
                "Put each unit in its own column."
            )
        if name.startswith("current") and "current" not in table.columns:
            warn(
                f"{table.path}: column '{name}' is not read. If it holds the currents, name it as "
                "in 'current (mA)'."
            )


def _listed(
    path: Path, voltages: np.ndarray, protocol: Protocol | None
) -> tuple[Protocol, np.ndarray]:
    if protocol is None:
        raise InputError(f'{path} holds voltages alone. Name their protocol, such as "adjacent".')
    protocol.require_length(len(voltages), str(path))
    return protocol, voltages


def _electrode_numbers(table: Table, count: int, first: int | None) -> np.ndarray:
    numbers = table.complete(_ELECTRODE_COLUMNS)
    for row in np.flatnonzero((numbers % 1).any(axis=1))[:1]:
        raise InputError(
            f"{table.path}, line {table.lines[row]}: a, b, m and n must be whole numbers."
        )
    low, high = int(numbers.min()), int(numbers.max())
    fitting = [
        start
        for start in ((0, 1) if first is None else (first,))
        if start <= low and high < start + count
    ]
    if len(fitting) != 1:
        mend = (
            "Say which with first_electrode."
            if fitting
            else "Number them one way throughout, and check their count."
        )
        raise InputError(
            f"{table.path}: the electrode numbers run from {low} to {high}, but {count} electrodes "
            f"are numbered from 0 to {count - 1} or from 1 to {count}. {mend}"
        )
    return numbers.astype(int) - fitting[0]


def _read_mat(path: Path, count: int) -> tuple[Protocol, np.ndarray]:
    require_file(path, MAX_TABLE_BYTES)
    try:
        content = loadmat(path)
    except Exception as error:  # scipy fails in many ways on a broken file
        raise InputError(
            f"{path} cannot be read as a MATLAB file ({error}). Save it with -v7."
        ) from None
    layout = next((names for names in _LAYOUTS if set(names) <= set(content)), None)
    if layout is None or any(np.asarray(content[name]).dtype.kind not in "iuf" for name in layout):
        present = ", ".join(name for name in content if not name.startswith("__"))
        raise InputError(
            f"{path} holds {present or 'nothing'}. It needs the real arrays Inj, Mpat and Uel, or "
            "CurrentPattern, MeasPattern and Uel."
        )
    injections, measurements, voltages = (np.asarray(content[name], dtype=float) for name in layout)
    if len(injections) != count or len(measurements) != count:
        raise InputError(
            f"{path} has patterns for {len(injections)} electrodes, but the tank has {count}. Is "
            "it another tank's?"
        )
    protocol = Protocol.from_patterns(injections * _MAT_CURRENT, measurements)
    by_injection = (
        voltages.T if voltages.shape == (measurements.shape[1], injections.shape[1]) else voltages
    )
    return _listed(path, by_injection.ravel(), protocol)
