"""Physical units, and those that a table gives its columns."""

import re
from collections.abc import Iterable

# Factors to SI, by lower-case name. The SI unit comes first.
UNITS = {
    "length": {"m": 1.0, "cm": 1e-2, "mm": 1e-3},
    "voltage": {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "μv": 1e-6},
    "current": {"a": 1.0, "ma": 1e-3, "ua": 1e-6, "μa": 1e-6},
}

# An SI unit of length, voltage or current, or a quotient of them, whether or not lemopt knows it.
_SI = r"([nuμmck]?[mva]|(nano|micro|milli|kilo)?(volt|amp|ampere|meter|metre)s?)"
_PHYSICAL = re.compile(rf"{_SI}(\s*/\s*{_SI}\^?2?)?", re.IGNORECASE)
_BRACKETED = re.compile(r"[(\[]\s*(.*?)\s*[)\]]")
_NONE = {"", "-", "--", "1", "#", "no", "no.", "nr", "nr.", "index", "none", "n/a", "na", "nan"}


def is_physical(unit: str) -> bool:
    return bool(_PHYSICAL.fullmatch(unit))


def plain_unit(cell: str) -> str:
    """The unit without its brackets; empty where the cell says that there is none."""
    match = _BRACKETED.fullmatch(cell) if len(cell) < 200 else None
    unit = match[1] if match else cell
    return "" if unit.casefold() in _NONE else unit


def surely_units(cells: Iterable[str]) -> bool:
    """Tell units from a remark: all are known, or most columns are marked as having none."""
    units = [plain_unit(cell) for cell in cells]
    named = [unit for unit in units if unit]
    if not named or any(" " in unit and not is_physical(unit) for unit in named):
        return False
    # A spreadsheet pads a remark, in the first column, with empty cells.
    return all(map(is_physical, named)) or (2 * len(named) < len(units) and not units[0])
