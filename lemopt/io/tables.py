"""Tables of numbers whose columns are known by name."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lemopt.errors import InputError, warn
from lemopt.io.text import read_text
from lemopt.io.units import is_physical, plain_unit, surely_units
from lemopt.limits import MAX_TABLE_BYTES

SEPARATORS = ("\t", ";", ",", "|", " ")
HEADER_WITHIN = 200  # lines
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_UNIT = re.compile(r"(.*?)\s*[(\[]\s*(.*?)\s*[)\]]")
NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([ed][+-]?[0-9]+)?")
_UNSIGNED = r"[0-9.,]+(?:[eE][+-]?[0-9]+)?"
COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED}) ?\+?([+-] ?{_UNSIGNED})[ijIJ]\)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A|#+[,;\t]))")  # but not a spreadsheet's error
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


@dataclass(frozen=True)
class Table:
    """Columns by lower-case name; a missing value is NaN."""

    path: Path
    columns: dict[str, np.ndarray]
    units: dict[str, str]  # from a header such as "voltage (mV)", or from a row under it
    lines: np.ndarray  # the file's line number of each row

    def complete(self, names: Sequence[str]) -> np.ndarray:
        """Return some columns side by side, and refuse gaps in them."""
        values = np.column_stack([self.columns[name] for name in names])
        for row, column in np.argwhere(np.isnan(values))[:1]:
            raise InputError(
                f"{self.path}, line {self.lines[row]}: column '{names[column]}' has no value. "
                "Fill it in or delete the row."
            )
        return values


def read_table(path: Path, required: Sequence[str], optional: str = "") -> Table:
    """Read the `required` columns, and those whose names match the pattern `optional`."""
    lines = read_text(path, MAX_TABLE_BYTES).split("\n")
    start, separator, header = find_header(path, lines, required)
    names = [name for name, _ in header]
    wanted = [name for name in names if name in required or re.fullmatch(optional or "$^", name)]
    wanted = [name for name in wanted if name]
    for name in wanted:
        if names.count(name) > 1:
            raise InputError(f"{path}, line {start}: two columns are named '{name}'. Rename one.")
    units, rows = units_and_rows(path, lines, start, separator, header, wanted)
    numbers = Numbers(path)
    columns = {
        name: np.array([numbers.parse(cells[index], line, name) for line, cells in rows])
        for index, name in enumerate(names)
        if name in wanted
    }
    numbers.require_one_decimal_mark()
    return Table(path, columns, units, np.array([line for line, _ in rows]))


def units_and_rows(
    path: Path,
    lines: list[str],
    start: int,
    separator: str,
    header: list[tuple[str, str]],
    wanted: list[str],
) -> tuple[dict[str, str], list[tuple[int, list[str]]]]:
    """What follows the first `start` lines: the units by name, and the cells with their line."""
    names, units = [name for name, _ in header], dict(header)
    if found := _units_row(path, lines, start, separator, names, wanted):
        number, below = found
        for name, unit in below.items():
            if unit and units[name] and unit.casefold() != units[name].casefold():
                raise InputError(
                    f"{path}, line {number}: column '{name}' is in {unit}, but the header says "
                    f"{units[name]}. Keep the right one."
                )
            units[name] = units[name] or unit
        # Recordings that were joined end to end repeat it, as they do the header.
        lines = ["" if line == lines[number - 1] else line for line in lines]
    if not (rows := list(_rows(path, lines, start, separator, names))):
        raise InputError(f"{path} has a header but no rows of numbers.")
    return units, rows


def split_line(line: str, separator: str) -> list[str]:
    if not line.isascii():
        line = unicodedata.normalize("NFKC", line.translate(_INVISIBLE))
        line = line.replace("\u2212", "-").replace("\u2013", "-")
    if separator == " ":
        line = " ".join(line.split())
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    return [cell.strip().strip("'\"").strip() for cell in cells]


def plain_name(title: str) -> str:
    return re.sub(r"[\s_]", "", title).casefold()


def titles_of(line: str, separator: str) -> list[tuple[str, str]]:
    """The titles as they are written, each with its unit."""
    line = line.lstrip("#%")
    if separator == " ":
        line = re.sub(r" +(?=[(\[])", "", line)
    titles = []
    for cell in split_line(line, separator):
        match = _UNIT.fullmatch(cell) if len(cell) < 200 else None
        name, unit = match.groups() if match else (cell, "")
        titles.append((name, plain_unit(unit)))
    return titles


def find_header(
    path: Path, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[tuple[str, str]]]:
    """Return the count of lines before the rows, the separator, and (name, unit) pairs."""
    closest: tuple[int, list[str]] = (0, list(required))
    for number, line in enumerate(lines[:HEADER_WITHIN], start=1):
        for separator in SEPARATORS:
            titles = [(plain_name(title), unit) for title, unit in titles_of(line, separator)]
            missing = [name for name in required if name not in dict(titles)]
            if not missing:
                return number, separator, titles
            if len(missing) < len(closest[1]):
                closest = (number, missing)
    number, missing = closest
    if number:
        raise InputError(
            f"{path}, line {number}: the header has no column '{missing[0]}'. "
            f"It needs {', '.join(required)}."
        )
    raise InputError(
        f"{path} has no header. Add a line that names the columns {', '.join(required)}."
    )


def _units_row(
    path: Path, lines: list[str], start: int, separator: str, names: list[str], wanted: list[str]
) -> tuple[int, dict[str, str]] | None:
    """Return the number of a line of units between the header and the rows, and those units."""
    for number, line in enumerate(lines[start : start + HEADER_WITHIN], start=start + 1):
        cells = split_line(line, separator)
        is_comment = bool(COMMENT.match(line))
        # numpy.savetxt makes the units a comment. But # may also be the first column's "number".
        if is_comment and (len(cells) != len(names) or cells[0] != "#"):
            cells = split_line(line.strip(" ").lstrip("#%"), separator)
        below = {name: cell for name, cell in zip(names, cells) if name in wanted}
        if is_comment and (len(cells) != len(names) or not surely_units(below.values())):
            if surely_units(cells) and any(is_physical(plain_unit(cell)) for cell in cells):
                warn(
                    f"{path}, line {number}: this comment looks like units, but has not one for "
                    "each column, so it is ignored. Write - under a column that has no unit."
                )
            continue
        if not any(cells):
            continue
        if not start or line == lines[start - 1] or not _could_be_units(below.values()):
            return None
        # Spaces leave no empty cell, so a short row does not show which columns it means.
        if any(cells[len(names) :]) or (len(cells) < len(names) and separator == " "):
            raise InputError(
                f"{path}, line {number}: {len(cells)} units, but the header has {len(names)} "
                "columns. Write - under a column that has no unit."
            )
        return number, {name: plain_unit(cell) for name, cell in below.items()}
    return None


def _could_be_units(cells: Iterable[str]) -> bool:
    """Words and no numbers, except that 1 beside a known unit stands for none."""
    texts = {cell.lower() for cell in cells} - MISSING
    if any(is_physical(plain_unit(text)) for text in texts):
        texts.discard("1")
    return bool(texts) and not any(map(NUMBER.fullmatch, texts))


def _rows(
    path: Path, lines: list[str], start: int, separator: str, names: list[str]
) -> Iterator[tuple[int, list[str]]]:
    width = max(index for index, name in enumerate(names) if name) + 1
    for number, line in enumerate(lines[start:], start=start + 1):
        cells = split_line(line, separator)
        if not any(cells) or COMMENT.match(line) or (start and line == lines[start - 1]):
            continue
        if len(cells) < width or any(cells[len(names) :]):
            commas = separator == "," and len(cells) > width
            raise InputError(
                f"{path}, line {number}: {len(cells)} values, but the header has {width} columns. "
                + (
                    "With decimal commas, separate by semicolons."
                    if commas
                    else "Mend or delete it."
                )
            )
        yield number, cells


class Numbers:
    """Parses cells, and notes their decimal marks so that no comma is silently misread."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._first: dict[str, tuple[int, str]] = {}

    def parse(self, cell: str, line: int, column: str) -> float:
        text = cell.lower()
        if text in MISSING:
            return np.nan
        plain = text.replace(",", ".").replace("d", "e")
        if not NUMBER.fullmatch(text) or not np.isfinite(value := float(plain)):
            raise InputError(
                f"{self._path}, line {line}: {cell[:40]!r} in column '{column}' is not a finite "
                "number. Write it with no unit and no thousands separator, or delete the row."
            )
        if "," in text:
            self._first.setdefault("grouped" if _GROUPED.fullmatch(text) else ",", (line, cell))
        elif "." in text:
            self._first.setdefault(".", (line, cell))
        return value

    def parse_complex(self, cell: str, line: int, column: str) -> complex:
        if parts := COMPLEX.fullmatch(cell):
            real, imaginary = (self.parse(p.replace(" ", ""), line, column) for p in parts.groups())
            return complex(real, imaginary)
        return self.parse(cell, line, column)

    def require_one_decimal_mark(self) -> None:
        seen = self._first
        if "," in seen and "." in seen:
            raise InputError(
                f"{self._path}: line {seen[','][0]} has a decimal comma ({seen[','][1]}), but "
                f"line {seen['.'][0]} has a point ({seen['.'][1]}). Use one mark throughout."
            )
        if "grouped" in seen and "," not in seen:
            line, cell = seen["grouped"]
            raise InputError(
                f"{self._path}, line {line}: the comma in {cell} could mark decimals or "
                "thousands. Save the file with decimal points and no thousands separators."
            )
