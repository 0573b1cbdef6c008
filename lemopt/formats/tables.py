"""Text tables of numbers, with a header or without."""

import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from lemopt.errors import InputError
from lemopt.formats.displays import plain_rows
from lemopt.formats.table_layout import (
    COMMENT,
    COMPLEX,
    LONGEST_TITLE,
    MISSING,
    NUMBER,
    counts_up,
    find_layout,
    find_units_row,
    mostly_numbers,
    plain_name,
    split_line,
)
from lemopt.formats.text import read_text
from lemopt.limits import MAX_TABLE_BYTES

_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")

_LABEL = re.compile(r".*[:=\[({]\s*|.*\s(?=\S*[.,])")
_CLOCK = re.compile(r"\d:\d\d:\d\d([.,]\d+)?$")


class Table:
    """Columns count from 0, and each has a title as written, a plain name and a unit, or "".

    `headers` and `known` help `find_layout`. Units are sought under the columns whose names match
    the pattern `used`. `lines` holds the file's line number of each row. `gaps` holds those of the
    rows of empty cells, which are left out: they may be missing values, or a spreadsheet's spacing.
    """

    def __init__(
        self,
        path: Path,
        headers: Sequence[Sequence[str]] = (),
        known: Collection[str] = (),
        used: str = ".*",
    ) -> None:
        lines = plain_rows(path, read_text(path, MAX_TABLE_BYTES))
        self.path, self._layout = path, find_layout(path, lines, headers, known)
        self.titles, self.units = self._layout.titles, list(self._layout.units)
        self.names = [plain_name(title) for title in self.titles]
        self.width = len(self.names)
        self._decimal_marks: dict[str, tuple[int, str]] = {}  # the first line and cell with each
        # Recordings that were joined end to end repeat their header and its units.
        skipped = {lines[self._layout.start - 1]} if self._layout.start else set()
        columns = [column for column, name in enumerate(self.names) if re.fullmatch(used, name)]
        if found := find_units_row(path, lines, self._layout, columns):
            self._take_units(*found)
            skipped.add(lines[found[0] - 1])
        self._rows = list(self._split_rows(lines, skipped))
        if not self._rows:
            raise InputError(f"{path} has a header but no rows of numbers.")
        self.lines = [line for line, _ in self._rows]
        self.gaps = self._find_gaps(lines)

    @property
    def empty_columns(self) -> int:
        """How many empty cells end every row, beyond the columns."""
        return min(len(cells) for _, cells in self._rows) - self.width

    def has_index(self) -> bool:
        """Tell whether the first column only numbers the rows, as pandas' index does."""
        texts = self.texts(0)
        if self.width == 1 or self.names[0] not in ("", "unnamed:0", "index"):
            return False
        if any(self.names):
            return all(map(str.isdecimal, texts))
        return len(texts) > 1 and counts_up(texts) and not _are_whole(self.texts(1))

    def numbers_above(self) -> list[str]:
        """The first row, if it could be a header such as 0, 1, which pandas gives an array."""
        first, (_, *last) = self._rows[0][1][: self.width], self.texts(self.width - 1)
        stands_out = first == ["0"] or not any(_are_whole([text]) for text in last)
        could_be = last and stands_out and not any(self.names) and all(map(str.isdecimal, first))
        return first if could_be else []

    def take_rows(self, start: int, with_gaps: bool) -> None:
        """Drop the rows before `start`, and perhaps take the gaps as rows of missing values."""
        gaps = [(line, [""] * self.width) for line in self.gaps if with_gaps]
        self._rows = sorted(self._rows[start:] + gaps)
        self.lines = [line for line, _ in self._rows]

    def columns_named(self, names: Sequence[str]) -> list[int]:
        """The one column that has each of these names."""
        where, listed = f"{self.path}, line {self._layout.start}", ", ".join(names)
        if not any(self.names):
            raise InputError(
                f"{self.path} has no header. Add a line that names the columns {listed}."
            )
        for name in names:
            if name not in self.names:
                raise InputError(
                    f"{where}: the header has no column '{name}'. It needs {listed}, and has "
                    f"{self.listing()}."
                )
            if self.names.count(name) > 1:
                raise InputError(f"{where}: two columns are named '{name}'. Rename one.")
        return [self.names.index(name) for name in names]

    def texts(self, column: int) -> list[str]:
        return [cells[column] for _, cells in self._rows]

    def is_numeric(self, column: int) -> bool:
        return mostly_numbers(self.texts(column))

    def has_labelled_numbers(self, column: int) -> bool:
        """Tell whether its cells are like `volts: 0.25`, `v = [0.25` or `0.25];`."""
        return mostly_numbers([_unlabelled(text) for text in self.texts(column)])

    def strip_labels(self, column: int) -> None:
        for _, cells in self._rows:
            cells[column] = _unlabelled(cells[column])

    def values(self, columns: Sequence[int]) -> np.ndarray:
        """Rows × columns, complex if any is written so. A missing value is NaN."""
        found = [[self._number(cells[c], line, c) for c in columns] for line, cells in self._rows]
        self._require_one_decimal_mark()
        return np.array(found)

    def complete(self, columns: Sequence[int], allow_complex: bool = False) -> np.ndarray:
        """The values of columns that must have no gaps."""
        values = self.values(columns)
        self._refuse(np.isnan(values), columns, "has no value. Fill it in or delete the row.")
        if allow_complex:
            return values
        self._refuse(values.imag != 0, columns, "has a complex number. Give a real one.")
        return values.real

    def listing(self) -> str:
        """The first columns, for a message."""
        parts = []
        for column, title in enumerate(self.titles[:8]):
            label = f"{column + 1} ({title})" if title else str(column + 1)
            parts.append(f"{label}, which begins with {self.texts(column)[0]}")
        if self.width > len(parts):
            parts.append(f"and {self.width - len(parts)} more")
        return "; ".join(parts)

    def label(self, column: int) -> str:
        """A column's name or number, for a message."""
        return repr(self.names[column] or column + 1)

    def _refuse(self, faulty: np.ndarray, columns: Sequence[int], fault: str) -> None:
        if faulty.any():
            row, index = np.argwhere(faulty)[0]
            raise InputError(
                f"{self.path}, line {self.lines[row]}: column {self.label(columns[index])} {fault}"
            )

    def _take_units(self, line: int, units: dict[int, str]) -> None:
        for column, unit in units.items():
            stated = self.units[column]
            if unit and stated and unit.casefold() != stated.casefold():
                raise InputError(
                    f"{self.path}, line {line}: column {self.label(column)} is in {unit}, but the "
                    f"header says {stated}. Keep the right one."
                )
            self.units[column] = stated or unit

    def _split_rows(self, lines: list[str], skipped: set[str]) -> Iterator[tuple[int, list[str]]]:
        start, separator = self._layout.start, self._layout.separator
        needed = self._layout.least_width
        for number, line in enumerate(lines[start:], start=start + 1):
            cells = split_line(line, separator)
            if not any(cells) or COMMENT.match(line) or line in skipped:
                continue
            if not self._layout.matches(cells):
                mend = "Mend or delete it."
                if separator == "," and len(cells) > needed:
                    mend = "With decimal commas, separate by semicolons."
                raise InputError(
                    f"{self.path}, line {number}: {len(cells)} values, but the header has "
                    f"{needed} columns. {mend}"
                )
            yield number, cells + [""] * (self.width - len(cells))

    def _find_gaps(self, lines: list[str]) -> list[int]:
        gaps: list[int] = []
        for number, line in enumerate(lines, start=1):
            if line.strip(' \t,;|"'):
                if number < self.lines[0]:  # a title or the header
                    gaps.clear()
            elif line.count(self._layout.separator) == self.width - 1 and (
                self.width > 1 or '"' in line
            ):
                gaps.append(number)
        return gaps

    def _number(self, cell: str, line: int, column: int) -> complex:
        if parts := COMPLEX.fullmatch(cell):
            real, imaginary = (self._real(p.replace(" ", ""), line, column) for p in parts.groups())
            return complex(real, imaginary)
        return self._real(cell, line, column)

    def _real(self, cell: str, line: int, column: int) -> float:
        """Parse a cell, and note its decimal mark so that no comma is silently misread."""
        text = cell.lower()
        if text in MISSING:
            return np.nan
        plain = text.replace(",", ".").replace("d", "e")
        if not NUMBER.fullmatch(text) or not np.isfinite(value := float(plain)):
            raise InputError(
                f"{self.path}, line {line}: {cell[:40]!r} in column {self.label(column)} is not a "
                "finite number. Write it with no unit and no thousands separator, or delete the "
                "row."
            )
        if "," in text:
            mark = "grouped" if _GROUPED.fullmatch(text) else ","
            self._decimal_marks.setdefault(mark, (line, cell))
        elif "." in text:
            self._decimal_marks.setdefault(".", (line, cell))
        return value

    def _require_one_decimal_mark(self) -> None:
        seen = self._decimal_marks
        if "," in seen and "." in seen:
            raise InputError(
                f"{self.path}: line {seen[','][0]} has a decimal comma ({seen[','][1]}), but "
                f"line {seen['.'][0]} has a point ({seen['.'][1]}). Use one mark throughout."
            )
        if "grouped" in seen and "," not in seen:
            line, cell = seen["grouped"]
            raise InputError(
                f"{self.path}, line {line}: the comma in {cell} could mark decimals or "
                "thousands. Save the file with decimal points and no thousands separators."
            )


def _are_whole(cells: Sequence[str]) -> bool:
    return all(cell.lstrip("+-").isdecimal() for cell in cells)


def _unlabelled(cell: str) -> str:
    label = None if _CLOCK.search(cell) else _LABEL.match(cell[:LONGEST_TITLE])
    return cell[label.end() if label else 0 :].rstrip("])};") or cell
