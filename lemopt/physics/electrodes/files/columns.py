"""Recordings in text tables: a reading in each row, or in each column."""

import re
from collections.abc import Sequence

import numpy as np

from lemopt.errors import InputError, warn
from lemopt.io.sheets import Sheet
from lemopt.io.tables import plain_name
from lemopt.io.units import is_physical
from lemopt.physics.electrodes.files.arrays import arranged, fits, without_repeat
from lemopt.physics.electrodes.files.recording import Recording, Request
from lemopt.physics.electrodes.files.roles import (
    NAMES,
    ROLES,
    VOLTAGE_PARTS,
    Roles,
    name_unread,
    roles_in,
    undecided,
    voltages_in,
)
from lemopt.physics.electrodes.misses import best_scale
from lemopt.physics.electrodes.protocol import Protocol

ALIKE = 1.5  # the factor within which columns must agree in size to be taken for frames
_NUMBERED = re.compile(r"(\D*)(\d+)")
_PAIRS_IN_TITLE = re.compile(r"\D*(\d+)\D+(\d+)\D+(\d+)\D+(\d+)(\D*)")


def read_columns(request: Request) -> Recording:
    request.refuse("variable", "injections", "measurements")
    sheet = Sheet(request.path, [["a", "b", "m"], ["voltage"]], ROLES)
    if request.column is None and sum(map(bool, map(_PAIRS_IN_TITLE.fullmatch, sheet.titles))) > 3:
        return _titled_readings(request, sheet)
    roles = roles_in(request, sheet)
    if not {"voltage", "magnitude"} & set(roles):
        if "a" in roles:
            raise undecided(request, sheet, "the header has no column 'voltage'")
        return _grid(request, sheet, roles)
    listed = {"a", "b", "m"} <= set(roles)
    read = [column for role, column in roles.items() if listed or role not in ("a", "b", "m", "n")]
    if request.column is not None:  # the others are then rival voltages, unless they say otherwise
        read += [c for c, name in enumerate(sheet.names) if not re.search("curr|phase", name)]
    name_unread(sheet, read)
    voltages, frames = voltages_in(request, sheet, roles), _frames(request, sheet, roles)
    currents = np.full(len(voltages), request.current * request.factor("current"))
    if "current" in roles:
        request.note_own_currents()
        amperes = request.factor("current", sheet.units[roles["current"]])
        currents = sheet.complete([roles["current"]])[:, 0] * amperes
    for row in np.flatnonzero(currents == 0)[:1]:
        raise InputError(f"{sheet.path}, line {sheet.lines[row]}: the current must not be 0.")
    if listed:
        return _listed_readings(request, sheet, roles, voltages, currents, frames)
    if request.protocols and "current" in roles:
        voltages = voltages * np.abs(request.protocols[0].drives).max() / currents
    if len(set(np.bincount(frames))) > 1:
        raise InputError(
            f"{sheet.path}: the frames differ in length. Write NaN for a lost reading."
        )
    rows = voltages[np.argsort(frames, kind="stable")].reshape(frames.max() + 1, -1)
    return arranged(request, without_repeat(rows.T, request.protocols), request.protocols, True)


def _frames(request: Request, sheet: Sheet, roles: Roles) -> np.ndarray:
    """The frame of each row, counted from 0."""
    frames = np.zeros(len(sheet.lines), dtype=int)
    if "frame" in roles and sheet.is_numeric(roles["frame"]):
        frames = np.unique(sheet.complete([roles["frame"]]), return_inverse=True)[1].ravel()
    elif "frame" in roles:
        order = {text: k for k, text in enumerate(dict.fromkeys(sheet.texts(roles["frame"])))}
        frames = np.array([order[text] for text in sheet.texts(roles["frame"])])
    if "frame" in roles and sheet.names[roles["frame"]] == "frame":
        return frames
    repeats = np.arange(len(frames)) // max(map(len, request.protocols), default=len(frames))
    if {"a", "b", "m"} <= set(roles):
        repeats = _repeats(sheet.complete([roles[k] for k in "abmn" if k in roles]), frames)
    repeated = np.mean(repeats > 0) > 1 / 3
    if repeated and not frames.any() and {"a", "b", "m"} <= set(roles):
        warn(f"{sheet.path} repeats its readings, and all are fitted as one. Add a column 'frame'.")
    if not (repeated and frames.any()):
        if frames.any():
            warn(f"{sheet.path}: the time changes within the one frame, so it is not read.")
        return 0 * frames
    # A time is that of a frame, or else of a single reading.
    return frames if np.bincount(frames).min() > np.bincount(repeats)[0] * 0.6 else repeats


def _repeats(keys: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each row, how many earlier ones have its keys."""
    order = np.lexsort((times, *keys.T[::-1]))
    firsts = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
    counts = np.arange(len(keys)) - np.flatnonzero(firsts)[np.cumsum(firsts) - 1]
    return counts[np.argsort(order)]


def _listed_readings(
    request: Request,
    sheet: Sheet,
    roles: Roles,
    voltages: np.ndarray,
    currents: np.ndarray,
    frames: np.ndarray,
) -> Recording:
    columns = [roles[letter] for letter in "abmn" if letter in roles]
    for column in columns:
        if is_physical(unit := sheet.units[column]):
            raise InputError(
                f"{sheet.path}: column '{sheet.names[column]}' holds electrode numbers, but has "
                f"the unit {unit}. Put each unit in its own column."
            )
    numbers = _electrodes(request, sheet.complete(columns), sheet.lines)
    # A frame may repeat a reading, which then counts as another one.
    repeats = _repeats(np.column_stack([frames, numbers]), voltages.real)
    readings, first, index = np.unique(
        np.column_stack([numbers, repeats]), axis=0, return_index=True, return_inverse=True
    )
    amperes, index = currents[first], index.ravel()
    table = np.full((frames.max() + 1, len(readings)), np.nan, voltages.dtype)
    table[frames, index] = voltages * (amperes[index] / currents)
    return Recording(_protocol(request.count, readings[:, :-1], amperes), table)


def _titled_readings(request: Request, sheet: Sheet) -> Recording:
    """A frame in each row, under titles like E01_E09_E02_E10_Magnitude."""
    readings: dict[tuple[int, ...], Roles] = {}
    for column, match in enumerate(map(_PAIRS_IN_TITLE.fullmatch, sheet.titles)):
        role = match and ROLES.get(plain_name(match[5].strip("-.:")) or "voltage")
        if match and role and role in VOLTAGE_PARTS:
            readings.setdefault(tuple(map(int, match.groups()[:4])), {}).setdefault(role, column)
    readings = {
        key: roles for key, roles in readings.items() if {"voltage", "magnitude"} & set(roles)
    }
    if not readings:
        raise undecided(request, sheet, "no title ends in voltage, real or magnitude")
    times = [column for column, name in enumerate(sheet.names) if name in NAMES["frame"]]
    name_unread(sheet, times + [column for roles in readings.values() for column in roles.values()])
    numbers = _electrodes(request, np.array(list(readings)), [sheet.lines[0] - 1] * len(readings))
    protocol = _protocol(request.count, numbers, request.current * request.factor("current"))
    voltages = [voltages_in(request, sheet, roles) for roles in readings.values()]
    return Recording(protocol, np.column_stack(voltages))


def _grid(request: Request, sheet: Sheet, roles: Roles) -> Recording:
    """Voltages in every column, but for times or row numbers."""
    protocols = request.protocols
    columns = [c for c in range(sheet.width) if sheet.is_numeric(c) and c != roles.get("frame")]
    if not columns:
        raise undecided(request, sheet, "it has no column of voltages")
    if all(titles := [_NUMBERED.fullmatch(sheet.names[column]) for column in columns]):
        numbers = [(title[1], int(title[2])) for title in titles if title]
        if len({prefix for prefix, _ in numbers}) == 1:  # v0, v1, v10, … as a sort leaves them
            columns = [column for _, column in sorted(zip(numbers, columns))]
    values = without_repeat(sheet.values(columns), protocols)
    steps = np.diff(values[:, 0].real)
    rising = len(columns) > 1 and (steps > 0).all() and np.isreal(values[:, 0]).all()
    numbered, read = rising and len(steps) > 0 and (steps == 1).all(), columns
    fits_without = fits((len(values), len(columns) - 1), protocols)
    if rising and fits_without and (numbered or not fits(values.shape, protocols)):
        values, columns = values[:, 1:], columns[1:]
    name_unread(sheet, (read if numbered else columns) + list(roles.values()))
    if len(values) in map(len, protocols) and not _alike(values):
        raise undecided(request, sheet, "its columns are too unlike to be frames")
    factors = [request.factor("voltage", sheet.units[column]) for column in columns]
    return arranged(request, values * factors, protocols)


def _alike(columns: np.ndarray) -> bool:
    if columns.shape[1] > 8 or np.iscomplexobj(columns):
        return True
    found = [best_scale(columns[:, 0], column, True) for column in columns.T]
    return all(1 / ALIKE < scale < ALIKE and miss < 0.5 for scale, miss in found)


def _protocol(count: int, numbers: np.ndarray, currents: np.ndarray | float) -> Protocol:
    """With no n, the voltages are single-ended."""
    a, b, m, *n = np.eye(count)[numbers.T]
    return Protocol((a - b) * np.reshape(currents, (-1, 1)), m - sum(n))


def _electrodes(request: Request, numbers: np.ndarray, lines: Sequence[int]) -> np.ndarray:
    """Rows of a, b, m and perhaps n, counted from 0."""
    path, count, first = request.path, request.count, request.first_electrode
    for row in np.flatnonzero((numbers % 1).any(axis=1))[:1]:
        raise InputError(f"{path}, line {lines[row]}: a, b, m and n must be whole numbers.")
    same = numbers[:, 1::2] == numbers[:, : numbers.shape[1] - 1 : 2]
    for row in np.flatnonzero(same.any(axis=1))[:1]:
        raise InputError(f"{path}, line {lines[row]}: a and b, and m and n, must differ.")
    low, high = int(numbers.min()), int(numbers.max())
    starts = (0, 1) if first is None else (first,)
    fitting = [start for start in starts if start <= low and high < start + count]
    if len(fitting) != 1:
        mend = (
            "Say which with first_electrode."
            if fitting
            else "Number them one way throughout, and check their count."
        )
        raise InputError(
            f"{path}: the electrode numbers run from {low} to {high}, but {count} electrodes "
            f"are numbered from 0 to {count - 1} or from 1 to {count}. {mend}"
        )
    return numbers.astype(int) - fitting[0]
