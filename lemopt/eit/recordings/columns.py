"""Recordings in text tables: a reading in each row, or in each column."""

import re
from collections.abc import Sequence

import numpy as np

from lemopt.eit.instrument.misses import best_scale
from lemopt.eit.model.protocol import Protocol, from_electrodes, without_driven
from lemopt.eit.recordings.arrays import arranged, fits, lengths, without_repeat
from lemopt.eit.recordings.recording import Recording, Request
from lemopt.eit.recordings.roles import (
    NAMES,
    ROLES,
    VOLTAGE_PARTS,
    Roles,
    electrode_columns,
    has_voltages,
    roles_in,
    undecided,
    voltages_in,
    warn_of_unread,
)
from lemopt.errors import InputError, warn
from lemopt.formats.table_layout import counts_up, plain_name
from lemopt.formats.tables import Table
from lemopt.formats.units import is_physical

# The factor within which columns must agree in size to be taken for frames. More accepts stronger
# changes, but may take an imaginary part for a frame.
ALIKE = 1.5
_NUMBERED = re.compile(r"(\D*)(\d+)")
_PAIRS_IN_TITLE = re.compile(r"\D*(\d+)\D+(\d+)\D+(\d+)\D+(\d+)(\D*)")


def read_columns(request: Request) -> Recording:
    request.refuse("variable", "injections", "measurements")
    table = Table(request.path, [["a", "b", "m"], ["voltage"]], ROLES)
    titled = [title for title in table.titles if _PAIRS_IN_TITLE.fullmatch(title)]
    if request.column is None and len(titled) > 3:
        return _titled_readings(request, table)
    roles = roles_in(request, table)
    _settle_rows(table, [] if electrode_columns(roles) else request.protocols)
    if has_voltages(roles):
        return _reading_in_each_row(request, table, roles)
    if "a" in roles:
        raise undecided(request, table, "the header has no column 'voltage'")
    return _grid(request, table, roles)


def _settle_rows(table: Table, protocols: Sequence[Protocol]) -> None:
    """The count of readings shows whether a first 0 is a title, and whether empty rows count."""
    above = table.numbers_above()
    surely = len(above) > 1 and counts_up(above)
    starts = [1] if surely else [0, 1] if above else [0]
    rows = {
        (k, gaps): len(table.lines) - k + gaps * len(table.gaps)
        for k in starts
        for gaps in (False, True)
    }
    columns = table.width - table.has_index()
    fitting = [choice for choice in reversed(rows) if rows[choice] in lengths(protocols)]
    fitting += [choice for choice, count in rows.items() if fits((count, columns), protocols)]
    table.take_rows(*[*fitting, *rows][0])


def _reading_in_each_row(request: Request, table: Table, roles: Roles) -> Recording:
    electrodes = electrode_columns(roles)
    read = electrodes + [c for role, c in roles.items() if role not in ("a", "b", "m", "n")]
    if request.column is not None:  # the other columns are then voltages that were not chosen
        read += [c for c, name in enumerate(table.names) if not re.search("curr|phase", name)]
    warn_of_unread(table, read)
    voltages, frames = voltages_in(request, table, roles), _frames(request, table, roles)
    currents = _currents(request, table, roles)
    if electrodes:
        return _listed_readings(request, table, electrodes, voltages, currents, frames)
    if request.protocols and "current" in roles:
        voltages = voltages * np.abs(request.protocols[0].drives).max() / currents
    if len(set(np.bincount(frames))) > 1:
        raise InputError(
            f"{table.path}: the frames differ in length. Write NaN for a lost reading."
        )
    rows = voltages[np.argsort(frames, kind="stable")].reshape(frames.max() + 1, -1)
    columns = without_repeat(rows.T, request.protocols)
    return arranged(request, columns, request.protocols, by_columns=True)


def _currents(request: Request, table: Table, roles: Roles) -> np.ndarray:
    """The current of each row, in amperes."""
    if "current" not in roles:
        return np.full(len(table.lines), request.current * request.factor("current"))
    request.note_own_currents()
    currents = table.complete([roles["current"]], allow_complex=True)[:, 0].real
    _refuse_rows(request, currents == 0, table.lines, "the current must not be 0")
    return currents * request.factor("current", table.units[roles["current"]])


def _frames(request: Request, table: Table, roles: Roles) -> np.ndarray:
    """The frame of each row, counted from 0."""
    one_frame, column = np.zeros(len(table.lines), dtype=int), roles.get("frame")
    times = one_frame if column is None else _ranks(table, column)
    if column is not None and table.names[column] == "frame":
        return times
    # Times mark frames only if the readings come round again.
    if electrodes := electrode_columns(roles):
        rounds = _repeats(table.complete(electrodes), times)
    else:
        rounds = np.arange(len(times)) // max(lengths(request.protocols), default=len(times))
    repeated = np.mean(rounds > 0) > 1 / 3
    if repeated and times.any():
        # A time that most of a round shares is that of a frame. Otherwise each reading has its own.
        return times if np.bincount(times).min() > 0.6 * np.bincount(rounds)[0] else rounds
    if repeated and electrodes:
        warn(
            f"{table.path} repeats its readings, and all are fitted as one frame. For a time "
            "series, add a column 'frame'."
        )
    if times.any():
        warn(f"{table.path}: the times are ignored, because the readings form a single frame.")
    return one_frame


def _ranks(table: Table, column: int) -> np.ndarray:
    """Number a column's distinct entries: numbers by size, and texts in the order they come."""
    if table.is_numeric(column):
        return np.unique(table.complete([column]), return_inverse=True)[1].ravel()
    order = {text: rank for rank, text in enumerate(dict.fromkeys(table.texts(column)))}
    return np.array([order[text] for text in table.texts(column)])


def _repeats(keys: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each row, how many earlier ones have its keys."""
    order = np.lexsort((times, *keys.T[::-1]))
    firsts = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
    counts = np.arange(len(keys)) - np.flatnonzero(firsts)[np.cumsum(firsts) - 1]
    return counts[np.argsort(order)]


def _listed_readings(
    request: Request,
    table: Table,
    columns: list[int],
    voltages: np.ndarray,
    currents: np.ndarray,
    frames: np.ndarray,
) -> Recording:
    """Each row names its own electrodes, in these columns."""
    for column in columns:
        if is_physical(unit := table.units[column]):
            raise InputError(
                f"{table.path}: column '{table.names[column]}' holds electrode numbers, but has "
                f"the unit {unit}. Put each unit in its own column."
            )
    numbers = _electrodes(request, table.complete(columns), table.lines)
    # A frame may repeat a reading, which then counts as another one.
    repeats = _repeats(np.column_stack([frames, numbers]), voltages.real)
    readings, first, index = np.unique(
        np.column_stack([numbers, repeats]), axis=0, return_index=True, return_inverse=True
    )
    amperes, index = currents[first], index.ravel()
    values = np.full((frames.max() + 1, len(readings)), np.nan, voltages.dtype)
    values[frames, index] = voltages * (amperes[index] / currents)
    return Recording(from_electrodes(request.count, readings[:, :-1], amperes), values)


def _titled_readings(request: Request, table: Table) -> Recording:
    """A frame in each row, under titles like E01_E09_E02_E10_Magnitude."""
    readings: dict[tuple[int, ...], Roles] = {}
    for column, title in enumerate(table.titles):
        if match := _PAIRS_IN_TITLE.fullmatch(title):
            role = ROLES.get(plain_name(match[5].strip("-.:")) or "voltage")
            if role in VOLTAGE_PARTS:
                electrodes = tuple(map(int, match.groups()[:4]))
                readings.setdefault(electrodes, {}).setdefault(role, column)
    readings = {electrodes: roles for electrodes, roles in readings.items() if has_voltages(roles)}
    if not readings:
        raise undecided(request, table, "no title ends in voltage, real or magnitude")
    times = [column for column, name in enumerate(table.names) if name in NAMES["frame"]]
    warn_of_unread(table, times + [c for roles in readings.values() for c in roles.values()])
    numbers = _electrodes(request, np.array(list(readings)), [table.lines[0] - 1] * len(readings))
    protocol = from_electrodes(request.count, numbers, request.current * request.factor("current"))
    voltages = [voltages_in(request, table, roles) for roles in readings.values()]
    return Recording(protocol, np.column_stack(voltages))


def _grid(request: Request, table: Table, roles: Roles) -> Recording:
    """Voltages in every column, but for times or row numbers."""
    protocols = request.protocols
    columns = list(range(table.has_index(), table.width))
    columns = [c for c in columns if table.is_numeric(c) and c != roles.get("frame")]
    if not columns:
        raise undecided(request, table, "it has no column of voltages")
    columns = _in_numbered_order(table, _with_labelled_ends(table, columns, protocols))
    values = without_repeat(table.values(columns), protocols)
    read = columns + list(roles.values())
    steps = np.diff(values[:, 0].real)
    rising = len(columns) > 1 and (steps > 0).all() and np.isreal(values[:, 0]).all()
    if rising and fits((len(values), len(columns) - 1), protocols):
        row_numbers = len(steps) > 0 and (steps == 1).all()
        if row_numbers or not fits(values.shape, protocols):
            if not row_numbers:
                read.remove(columns[0])  # probably times, but the user should know
            values, columns = values[:, 1:], columns[1:]
    warn_of_unread(table, read)
    for protocol in protocols:
        if len(protocol) == len(values) and not _could_be_frames(values, protocol):
            raise undecided(
                request, table, "its columns differ too much to be frames of one recording"
            )
    factors = [request.factor("voltage", table.units[column]) for column in columns]
    return arranged(request, _with_empty_end(table, values * factors, protocols), protocols)


def _with_empty_end(table: Table, values: np.ndarray, protocols: Sequence[Protocol]) -> np.ndarray:
    """With no header, readings that all frames lack at their end look like spare separators."""
    spare = table.empty_columns
    if fits(values.shape, protocols) or values.shape[1] + spare not in lengths(protocols):
        return values
    warn(
        f"{table.path}: each row ends in empty cells, so its last {spare} readings are taken as "
        "missing. Write NaN for a missing reading."
    )
    return np.pad(values, ((0, 0), (0, spare)), constant_values=np.nan)


def _with_labelled_ends(
    table: Table, columns: list[int], protocols: Sequence[Protocol]
) -> list[int]:
    """Add the first and the last reading, if they share their cells with a label or a bracket."""
    ends = [c for c in (columns[0] - 1, columns[-1] + 1) if c in range(table.width)]
    ends = [c for c in ends if not table.is_numeric(c) and table.has_labelled_numbers(c)]
    rows, width = len(table.lines), len(columns) + len(ends)
    # A label may end in a number of its own, as in "t = 0.5", so the readings must need it.
    needed = fits((rows, width), protocols) and not fits((rows, len(columns)), protocols)
    if not (needed or width in lengths(protocols)):
        return columns
    for column in ends:
        table.strip_labels(column)
    return sorted(columns + ends)


def _in_numbered_order(table: Table, columns: list[int]) -> list[int]:
    """Sort titles like v0, v1, v10, v2, which an alphabetical sort has left so, by their number."""
    matches = {c: match for c in columns if (match := _NUMBERED.fullmatch(table.names[c]))}
    if len(matches) < len(columns) or len({match[1] for match in matches.values()}) > 1:
        return columns
    return sorted(columns, key=lambda column: int(matches[column][2]))


def _could_be_frames(columns: np.ndarray, protocol: Protocol) -> bool:
    """A few real columns may also be parts of one frame, such as its real and imaginary ones."""
    if columns.shape[1] > 8 or np.iscomplexobj(columns):
        return True
    first = without_driven(protocol, columns[:, 0])
    found = [best_scale(first, column, balanced=True) for column in columns.T]
    return all(1 / ALIKE < scale < ALIKE and miss < 0.5 for scale, miss in found)


def _electrodes(request: Request, numbers: np.ndarray, lines: Sequence[int]) -> np.ndarray:
    """Rows of a, b, m and perhaps n, counted from 0."""
    path, count, first = request.path, request.count, request.first_electrode
    fractional = (numbers % 1).any(axis=1)
    _refuse_rows(request, fractional, lines, "a, b, m and n must be whole numbers")
    same = numbers[:, 0] == numbers[:, 1]
    if numbers.shape[1] == 4:
        same |= numbers[:, 2] == numbers[:, 3]
    _refuse_rows(request, same, lines, "a and b, and m and n, must differ")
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


def _refuse_rows(request: Request, faulty: np.ndarray, lines: Sequence[int], rule: str) -> None:
    if faulty.any():
        raise InputError(f"{request.path}, line {lines[int(faulty.argmax())]}: {rule}.")
