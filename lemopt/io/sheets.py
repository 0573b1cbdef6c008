"""Tables whose layout is not known beforehand, with a header or without."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from lemopt.errors import InputError
from lemopt.io import tables
from lemopt.io.tables import COMMENT, COMPLEX, HEADER_WITHIN, MISSING, NUMBER, split_line
from lemopt.io.text import read_text
from lemopt.io.units import surely_units
from lemopt.limits import MAX_TABLE_BYTES

_SEPARATORS = ("\t", ";", "|", " ", ",")  # the comma last, since it may mark decimals
_TRAILING_UNIT = re.compile(r"(.+?)[\s_/]+(?:in[\s_])?([kmuμn][VAva]|[VA]|deg|rad|[cm]m)")


class Sheet:
    """Columns count from 0. With no header, their `titles` and `names` are empty.

    A line that has all the names of one of the `headers` is the header, wherever it stands. So is
    a remark that ends in one of the `known` names for each column.
    """

    def __init__(
        self, path: Path, headers: Sequence[Sequence[str]] = (), known: Collection[str] = ()
    ) -> None:
        self.path = path
        lines = read_text(path, MAX_TABLE_BYTES).split("\n")
        start, separator, titles = _named(path, lines, headers) or _guessed(path, lines, known)
        titles = [_with_trailing_unit(*pair) for pair in titles]
        self.titles = [title for title, _ in titles]
        self.names = list(map(tables.plain_name, self.titles))
        # Keys must differ and not be empty, which titles need not.
        keys = [
            name if name and self.names.count(name) == 1 else f"{name} {number}".strip()
            for number, name in enumerate(self.names, start=1)
        ]
        header = [(key, unit) for key, (_, unit) in zip(keys, titles)]
        units, self._rows = tables.units_and_rows(path, lines, start, separator, header, keys)
        if len(self._rows) > 1 and set(self._rows[0][1]) == {"-"} and any(self.names):
            del self._rows[0]  # units, of which there are none
        self._keys, self.units = keys, [units[key] for key in keys]
        self.lines = [line for line, _ in self._rows]
        self._numbers = tables.Numbers(path)

    @property
    def width(self) -> int:
        return len(self.names)

    def texts(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self._rows]

    def values(self, columns: Sequence[int]) -> np.ndarray:
        """Rows × columns, complex if any is written so. A missing value is NaN."""
        parse, keys = self._numbers.parse_complex, self._keys
        found = [[parse(cells[c], line, keys[c]) for c in columns] for line, cells in self._rows]
        self._numbers.require_one_decimal_mark()
        return np.array(found)

    def complete(self, columns: Sequence[int]) -> np.ndarray:
        """The same, but gaps are refused."""
        found = dict(zip((self._keys[c] for c in columns), self.values(columns).real.T))
        return tables.Table(self.path, found, {}, np.array(self.lines)).complete(list(found))

    def is_numeric(self, column: int) -> bool:
        cells = [cell for cell in self.texts(column) if cell.lower() not in MISSING]
        return 2 * sum(map(_is_number, cells)) >= len(cells)

    def listing(self) -> str:
        """The first columns, for a message."""
        parts = [
            f"{column + 1}{f' ({title})' * bool(title)}, which begins with {self.texts(column)[0]}"
            for column, title in enumerate(self.titles[:8])
        ]
        return "; ".join(parts) + f"; and {self.width - 8} more" * (self.width > 8)


Layout = tuple[int, str, list[tuple[str, str]]]  # lines before the rows; separator; titles, units


def _with_trailing_unit(title: str, unit: str) -> tuple[str, str]:
    """As in U_mV, U / mV or U in mV."""
    match = None if unit or len(title) > 200 else _TRAILING_UNIT.fullmatch(title)
    return (match[1], match[2]) if match else (title, unit)


def _named(path: Path, lines: list[str], headers: Sequence[Sequence[str]]) -> Layout | None:
    for names in headers:
        with suppress(InputError):
            start, separator, _ = tables.find_header(path, lines, names)
            titles = tables.titles_of(lines[start - 1], separator)
            while not titles[-1][0]:
                titles.pop()
            if any(_mostly_numbers(split_line(line, separator)) for line in lines[start:][:9]):
                body = _shape([line for line in lines[start:] if _has_content(line)])
                if len(names) > 1 or body[1] <= len(titles):  # or it was a title with that word
                    return start, separator, titles
    return None


def _guessed(path: Path, lines: list[str], known: Collection[str]) -> Layout:
    separator, width = _shape([line for line in lines if _has_content(line)])

    def is_row(line: str) -> bool:
        cells = split_line(line, separator)
        fits = len(cells) >= width and not any(cells[width:]) and not COMMENT.match(line)
        return fits and _mostly_numbers(cells) and not _counts_columns(cells[:width])

    first = next((k for k, line in enumerate(lines[:HEADER_WITHIN]) if is_row(line)), None)
    if first is None:
        raise InputError(
            f"{path} has no rows of numbers, but lines like {lines[len(lines) // 2][:40]!r}. Write "
            "numbers as in -1.5e-3, or check that it is the right file."
        )
    above = [number for number in range(first) if lines[number].strip(" \t,;")]
    for number in above[::-1]:
        titles = tables.titles_of(lines[number], separator)
        fits = len(titles) >= width and not any(title for title, _ in titles[width:])
        units = number == above[-1] != above[0] and surely_units(title for title, _ in titles)
        if number in above[-2:] and fits and not units and not _is_remark(lines[number]):
            return number + 1, separator, titles[:width]
        words = lines[number].lstrip("#%").replace(",", " ").split()[-width:]
        if len(words) == width > 1 and all(tables.plain_name(word) in known for word in words):
            return first, separator, [(word, "") for word in words]
    return first, separator, [("", "")] * width


def _shape(lines: list[str]) -> tuple[str, int]:
    """The separator and the count of columns, judged by rows from the middle."""
    sample = lines[len(lines) // 2 :][:20] or [""]
    splits = {s: [split_line(line, s) for line in sample] for s in _SEPARATORS}

    def merit(separator: str) -> tuple[bool, float]:
        cells = [cell for row in splits[separator] for cell in row if cell.lower() not in MISSING]
        numbers = sum(map(_is_number, cells))
        whole = numbers > 0.9 * len(cells) and not any(cell.endswith(",") for cell in cells)
        return whole, 0 if whole else numbers

    separator = max(_SEPARATORS, key=merit)
    widths = [1 + np.flatnonzero(list(map(bool, row))).max(initial=0) for row in splits[separator]]
    return separator, int(max(widths, key=lambda width: (widths.count(width) > 1, width)))


def _has_content(line: str) -> bool:
    return bool(line.strip(" \t,;")) and not COMMENT.match(line)


def _is_remark(line: str) -> bool:
    """numpy.savetxt writes its header as a comment, but with no punctuation like this."""
    return bool(COMMENT.match(line)) and (":" in line or "=" in line)


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.lower()) or COMPLEX.fullmatch(cell))


def _mostly_numbers(cells: list[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return any(cells) and 2 * sum(map(_is_number, present)) >= len(present)


def _counts_columns(cells: list[str]) -> bool:
    """Tell a header like 0, 1, 2, …, which pandas writes for an array."""
    numbers = cells[1:] if not _is_number(cells[0]) else cells
    return len(numbers) > 6 and any(
        numbers == [str(first + k) for k in range(len(numbers))] for first in (0, 1)
    )
