"""Which column of a table holds what, and the voltages that they make together."""

import re
from collections.abc import Sequence

import numpy as np

from lemopt.errors import InputError, warn
from lemopt.io.sheets import Sheet
from lemopt.io.tables import plain_name
from lemopt.physics.electrodes.files.recording import Request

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

Roles = dict[str, int]  # the column that has each


def roles_in(request: Request, sheet: Sheet) -> Roles:
    if not any(sheet.names) and _begins_with_electrodes(sheet, request.count):
        roles = dict(zip(["a", "b", "m", "n", "voltage", "current"], range(sheet.width)))
    else:
        roles = {}
        for role, names in NAMES.items():
            if name := next((name for name in names if name in sheet.names), None):
                roles[role] = sheet.names.index(name)
                if sheet.names.count(name) > 1 and request.column is None:
                    raise undecided(request, sheet, f"two columns are named '{name}'")
    if "current" in roles and sheet.names[roles["current"]] == "i":
        numbers = sheet.values([roles["current"]])
        if not (numbers % 1).any() and np.ptp(numbers) > 3:  # it only counts rows or injections
            del roles["current"]
    if request.column is not None:
        column = _chosen(request, sheet)
        roles = {k: c for k, c in roles.items() if c != column and k not in VOLTAGE_PARTS}
        return roles | {"voltage": column}
    unused = ("magnitude", "phase") if "voltage" in roles else ("imaginary",)
    return {role: column for role, column in roles.items() if role not in unused}


def _begins_with_electrodes(sheet: Sheet, count: int) -> bool:
    if sheet.width not in (5, 6) or not all(map(sheet.is_numeric, range(4))):
        return False
    return bool(np.isin(sheet.values(range(4)), range(count + 1)).mean() > 0.9)


def _chosen(request: Request, sheet: Sheet) -> int:
    wanted = request.column
    if isinstance(wanted, int) and 1 <= wanted <= sheet.width:
        return wanted - 1
    name = plain_name(re.sub(r"[(\[].*", "", str(wanted)))
    if sheet.names.count(name) != 1:
        raise InputError(f"{sheet.path} has no one column {wanted!r}. It has {sheet.listing()}.")
    return sheet.names.index(name)


def undecided(request: Request, sheet: Sheet, cause: str) -> InputError:
    return InputError(
        f"{sheet.path}: {cause}. Its columns are {sheet.listing()}. Choose the voltages by name or "
        f'number, as in {{ file = "{request.path.name}", column = 1 }}.'
    )


def name_unread(sheet: Sheet, read: Sequence[int]) -> None:
    unread = [c for c in range(sheet.width) if c not in read and any(sheet.texts(c))]
    if names := [repr(sheet.names[column] or column + 1) for column in unread][:8]:
        warn(
            f"{sheet.path}: column {', '.join(names)} is not read. The names that count are "
            f"{', '.join(NAMES)}, with any unit as in 'current (mA)'."
        )


def voltages_in(request: Request, sheet: Sheet, roles: Roles) -> np.ndarray:
    def volts(role: str) -> np.ndarray:
        factor = request.factor("voltage", sheet.units[roles[role]])
        return sheet.values([roles[role]])[:, 0] * factor

    if "voltage" in roles:
        return (
            volts("voltage") + 1j * volts("imaginary") if "imaginary" in roles else volts("voltage")
        )
    if "phase" not in roles:
        return volts("magnitude")
    angles = sheet.values([roles["phase"]])[:, 0].real
    unit = sheet.units[roles["phase"]].casefold()
    return volts("magnitude") * np.exp(1j * angles * _radians(request, sheet, unit))


def _radians(request: Request, sheet: Sheet, unit: str) -> float:
    """Unstated phases are in radians only if they gather at 0 and at π, as signs would."""
    if not unit:
        columns = [c for c, name in enumerate(sheet.names) if name.endswith(NAMES["phase"])]
        angles = sheet.values(columns).real
        gathered = abs(np.nanmean(np.exp(2j * angles))) > 0.9 and np.nanmin(np.cos(angles)) < -0.9
        unit = "rad" if gathered and np.nanmax(np.abs(angles)) < 6.3 else "deg"
        if 0.1 < np.nanmax(np.abs(angles)) < 6.3:
            warn(
                f"{sheet.path}: the phases are taken for {unit}. Write phase (deg) or phase (rad)."
            )
        for column in columns:
            sheet.units[column] = sheet.units[column] or unit
    if not unit.startswith(("rad", "deg", "°")):
        raise InputError(f"{request.path}: the phase unit {unit!r} is not known. Use deg or rad.")
    return 1.0 if unit.startswith("rad") else np.pi / 180
