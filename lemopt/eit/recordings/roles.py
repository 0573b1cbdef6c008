"""Which column of a table holds what, and the voltages that they make together."""

import re
from collections.abc import Sequence

import numpy as np

from lemopt.eit.recordings.recording import Request
from lemopt.errors import InputError, warn
from lemopt.formats.table_layout import counts_up, plain_name
from lemopt.formats.tables import Table

NAMES = {
    **{letter: (letter,) for letter in "abmn"},
    "voltage": ("voltage", "voltages", "v", "u", "real", "re", "vr", "vreal"),
    "imaginary": ("imaginary", "imag", "im", "vi", "vimag"),
    "magnitude": ("magnitude", "mag", "amplitude", "abs"),
    "phase": ("phase", "angle"),
    "current": ("current", "i"),
    "frame": ("frame", "time", "timestamp"),
}
ROLES = {name: role for role, names in NAMES.items() for name in names}
VOLTAGE_PARTS = ("voltage", "imaginary", "magnitude", "phase")

Roles = dict[str, int]  # the column that plays each role


def roles_in(request: Request, table: Table) -> Roles:
    """By the header; with none, five or six columns may be a, b, m, n, voltage and current."""
    roles: Roles = {}
    columns = range(table.has_index(), table.width)
    untitled = not any(table.names) or counts_up([table.names[c] for c in columns])
    if untitled and _begins_with_electrodes(table, columns, request.count):
        roles = dict(zip(["a", "b", "m", "n", "voltage", "current"], columns))
    for role, names in NAMES.items():
        if name := next((name for name in names if name in table.names), None):
            roles[role] = table.names.index(name)
            if table.names.count(name) > 1 and request.column is None:
                raise undecided(request, table, f"two columns are named '{name}'")
    if "current" in roles and table.names[roles["current"]] == "i":
        numbers = table.values([roles["current"]])
        if not (numbers % 1).any() and np.ptp(numbers) > 3:  # it only counts rows or injections
            del roles["current"]
    if request.column is not None:
        column = _chosen(request, table)
        roles = {k: c for k, c in roles.items() if c != column and k not in VOLTAGE_PARTS}
        return roles | {"voltage": column}
    unused = ("magnitude", "phase") if "voltage" in roles else ("imaginary",)
    return {role: column for role, column in roles.items() if role not in unused}


def has_voltages(roles: Roles) -> bool:
    return "voltage" in roles or "magnitude" in roles


def electrode_columns(roles: Roles) -> list[int]:
    """The columns a, b, m and perhaps n; or none, if one of the first three is missing."""
    if not {"a", "b", "m"} <= set(roles):
        return []
    return [roles[letter] for letter in "abmn" if letter in roles]


def _begins_with_electrodes(table: Table, columns: range, count: int) -> bool:
    if len(columns) not in (5, 6) or not all(map(table.is_numeric, columns[:4])):
        return False
    return bool(np.isin(table.values(columns[:4]), range(count + 1)).mean() > 0.9)


def _chosen(request: Request, table: Table) -> int:
    wanted = request.column
    if isinstance(wanted, int) and 1 <= wanted <= table.width:
        return wanted - 1
    name = plain_name(re.sub(r"[(\[].*", "", str(wanted)))
    if table.names.count(name) != 1:
        how_many = "more than one" if name in table.names else "no"
        raise InputError(
            f"{table.path} has {how_many} column {wanted!r}. It has {table.listing()}."
        )
    return table.names.index(name)


def undecided(request: Request, table: Table, cause: str) -> InputError:
    return InputError(
        f"{table.path}: {cause}. Its columns are {table.listing()}. Choose the voltages by name or "
        f'number, as in {{ file = "{request.path.name}", column = 1 }}.'
    )


def warn_of_unread(table: Table, read: Sequence[int]) -> None:
    unread = [
        c for c in range(table.has_index(), table.width) if c not in read and any(table.texts(c))
    ]
    if unread:
        labels = ", ".join(map(table.label, unread[:8]))
        warn(
            f"{table.path}: column {labels} is not read. The known names are "
            f"{', '.join(NAMES)}, with any unit as in 'current (mA)'."
        )


def voltages_in(request: Request, table: Table, roles: Roles) -> np.ndarray:
    def volts(role: str) -> np.ndarray:
        factor = request.factor("voltage", table.units[roles[role]])
        return table.values([roles[role]])[:, 0] * factor

    if "voltage" in roles and "imaginary" in roles:
        return volts("voltage") + 1j * volts("imaginary")
    if "voltage" in roles:
        return volts("voltage")
    if "phase" not in roles:
        return volts("magnitude")
    angles = table.values([roles["phase"]])[:, 0].real
    unit = table.units[roles["phase"]].casefold()
    return volts("magnitude") * np.exp(1j * angles * _radians(request, table, unit))


def _radians(request: Request, table: Table, unit: str) -> float:
    """Unstated phases are in radians only if they gather at 0 and at π, as signs would."""
    if not unit:
        columns = [c for c, name in enumerate(table.names) if name.endswith(NAMES["phase"])]
        angles = table.values(columns).real
        largest = np.nanmax(np.abs(angles))
        gathered = abs(np.nanmean(np.exp(2j * angles))) > 0.9 and np.nanmin(np.cos(angles)) < -0.9
        # Up to a rounded 2π they could be either. Below 0.1 the unit hardly matters.
        unit = "rad" if gathered and largest < 6.3 else "deg"
        if 0.1 < largest < 6.3:
            warn(
                f"{table.path}: the phase angles have no unit, and are read as {unit}. Name the "
                "column phase (deg) or phase (rad)."
            )
        for column in columns:
            table.units[column] = table.units[column] or unit
    if not unit.startswith(("rad", "deg", "°")):
        raise InputError(f"{request.path}: the phase unit {unit!r} is not known. Use deg or rad.")
    return 1.0 if unit.startswith("rad") else np.pi / 180
