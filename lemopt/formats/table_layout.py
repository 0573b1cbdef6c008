"""Finding the layout of a text table: its separator, its header, its units and its first row."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from lemopt.errors import InputError, warn
from lemopt.formats.units import is_physical, plain_unit, surely_units

SEPARATORS = ("\t", ";", "|", " ", ",")  # the comma comes last, since it may mark decimals
HEADER_WITHIN = 200  # lines; more allows a longer preamble, but slows the reading of wide tables
LONGEST_TITLE = 200  # characters; longer cells are not searched for units, which would be slow
MISSING = {"", "nan", "+nan", "-nan", "na", "<na>", "n/a", "#n/a", "null", "none", "-", "0j"}
NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([ed][+-]?[0-9]+)?")
_UNSIGNED = r"(?:[0-9.,]+(?:[eE][+-]?[0-9]+)?|nan|NaN)"
COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED}) ?\+?([+-] ?{_UNSIGNED})[ijIJ]\)?")
COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A|#+[,;\t]))")  # but not a spreadsheet's error
_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[]\s*(.*?)\s*[)\]]")
_TRAILING_UNIT = re.compile(r"(.+?)[\s_/]+(?:in[\s_])?([kmuμn][VAva]|[VA]|deg|rad|[cm]m)")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


@dataclass(frozen=True)
class Layout:
    """A table with no header has an empty title and unit for each column."""

    start: int  # the count of lines up to the end of the header
    separator: str
    titles: list[str]
    units: list[str]

    @cached_property
    def least_width(self) -> int:
        """Rows may lack the cells under empty titles at the header's end."""
        return _filled_width(self.titles) or len(self.titles)

    def matches(self, cells: list[str]) -> bool:
        return len(cells) >= self.least_width and not any(cells[len(self.titles) :])


def find_layout(
    path: Path, lines: list[str], headers: Sequence[Sequence[str]], known: Collection[str]
) -> Layout:
    """The header is a line with all the names of one of the `headers`, wherever it stands.

    Failing that, it is a line just above the first row of numbers, or a remark that ends in one of
    the `known` names for each column.
    """
    mismatched = None  # a header that its rows do not match, which is reported with their line
    for names in headers:
        for layout in _lines_naming(lines, names):
            rows = _first_rows(lines, layout, len(names))
            if any(map(layout.matches, rows)):
                return layout
            # A single name, or names in a comment, may as well be words of a remark.
            if rows and len(names) > 1 and not COMMENT.match(lines[layout.start - 1]):
                mismatched = mismatched or layout
    return mismatched or _layout_of_rows(path, lines, known)


def find_units_row(
    path: Path, lines: list[str], layout: Layout, columns: Sequence[int]
) -> tuple[int, dict[int, str]] | None:
    """The number of a line of units under the header, and the units that it gives these columns."""
    start, separator, width = layout.start, layout.separator, len(layout.titles)
    for number, line in enumerate(lines[start : start + HEADER_WITHIN], start=start + 1):
        cells = split_line(line, separator)
        is_comment = bool(COMMENT.match(line))
        # numpy.savetxt makes the units a comment. But # may also be the first column's "number".
        if is_comment and not (layout.matches(cells) and cells[0] == "#"):
            cells = split_line(line.strip(" ").lstrip("#%"), separator)
        below = {column: cells[column] for column in columns if column < len(cells)}
        if is_comment and not (layout.matches(cells) and surely_units(below.values())):
            if surely_units(cells) and any(is_physical(plain_unit(cell)) for cell in cells):
                warn(
                    f"{path}, line {number}: this comment looks like units, but does not give one "
                    "for each column, so it is ignored. Write - under a column that has no unit."
                )
            continue
        if not any(cells):
            continue
        if not start or line == lines[start - 1]:
            return None
        all_dashes = set(cells) - {""} == {"-"} and any(layout.titles)
        if not (all_dashes or _could_be_units(below.values())):
            return None
        # Spaces leave no empty cell, so a short row does not show which columns it means.
        if any(cells[width:]) or (len(cells) < layout.least_width and separator == " "):
            raise InputError(
                f"{path}, line {number}: {len(cells)} units, but the header has {width} "
                "columns. Write - under a column that has no unit."
            )
        return number, {column: plain_unit(cell) for column, cell in below.items()}
    return None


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


def mostly_numbers(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if cell.lower() not in MISSING]
    return 2 * sum(map(_is_number, present)) >= len(present)


def counts_up(cells: Sequence[str]) -> bool:
    """Tell whether they are 0, 1, 2, … or 1, 2, 3, …"""
    return any(all(cell == str(k) for k, cell in enumerate(cells, first)) for first in (0, 1))


def _titles_and_units(line: str, separator: str) -> tuple[list[str], list[str]]:
    """Units stand in brackets, or at the end of a title, as in U_mV, U / mV or U in mV."""
    line = line.lstrip("#%")
    if separator == " ":
        line = re.sub(r" +(?=[(\[])", "", line)
    cells, titles, units = split_line(line, separator), [], []
    for cell in cells:
        match = None
        if len(cell) < LONGEST_TITLE:
            trailing = _TRAILING_UNIT.fullmatch(cell)
            if trailing and trailing[1] in cells:  # x_mm beside x is a name of its own
                trailing = None
            match = _BRACKETED_UNIT.fullmatch(cell) or trailing
        titles.append(match[1] if match else cell)
        units.append(plain_unit(match[2]) if match else "")
    return titles, units


def _lines_naming(lines: list[str], names: Sequence[str]) -> Iterator[Layout]:
    for start, line in enumerate(lines[:HEADER_WITHIN], start=1):
        for separator in SEPARATORS:
            titles, units = _titles_and_units(line, separator)
            if set(names) <= set(map(plain_name, titles)):
                yield _with_index(lines, Layout(start, separator, titles, units))


def _with_index(lines: list[str], layout: Layout) -> Layout:
    """Between spaces, the empty title above the row numbers of pandas or R leaves no trace."""
    rows = _indexed_rows(lines, layout.start, " ") if layout.separator == " " else []
    if max(map(len, rows), default=0) != len(layout.titles) + 1:
        return layout
    return Layout(layout.start, " ", ["", *layout.titles], ["", *layout.units])


def _indexed_rows(lines: list[str], start: int, separator: str) -> list[list[str]]:
    """The first rows from this line on, if they begin with their own numbers."""
    below = islice(filter(_has_content, islice(lines, start, None)), 9)
    rows = [split_line(line, separator) for line in below]
    return rows if len(rows) > 1 and counts_up([row[0] for row in rows]) else []


def _first_rows(lines: list[str], layout: Layout, least_numbers: int) -> list[list[str]]:
    """The rows of numbers among the first lines under a header."""
    below = islice(filter(_has_content, lines[layout.start :]), 9)
    return [
        row
        for row in (split_line(line, layout.separator) for line in below)
        if (mostly_numbers(row) or sum(map(_is_number, row)) >= least_numbers)
        and not any(cell.endswith(",") for cell in row)  # then commas separate them
    ]


def _layout_of_rows(path: Path, lines: list[str], known: Collection[str]) -> Layout:
    separator, width = _separator_and_width(lines)

    def has_the_width(cells: list[str]) -> bool:
        return len(cells) >= width and not any(cells[width:])

    def is_row(index: int) -> bool:
        cells = split_line(lines[index], separator)
        if COMMENT.match(lines[index]) or not any(cells) or not has_the_width(cells):
            return False
        if not cells[0] and _indexed_rows(lines, index + 1, separator):
            return False  # the titles beside an index may be any numbers
        return mostly_numbers(cells) and not _counts_columns(cells[:width])

    first = next(filter(is_row, range(min(len(lines), HEADER_WITHIN))), None)
    if first is None:
        raise InputError(
            f"{path} has no rows of numbers, but lines like {lines[len(lines) // 2][:40]!r}. Write "
            "numbers as in -1.5e-3, or check that it is the right file."
        )
    above = [index for index in range(first) if lines[index].strip(' \t,;"')]
    for distance, index in enumerate(reversed(above)):  # the header may stand above its units
        line = lines[index]
        header = _with_index(
            lines, Layout(index + 1, separator, *_titles_and_units(line, separator))
        )
        titles, units = header.titles, header.units
        is_units_row = distance == 0 and len(above) > 1 and surely_units(titles)
        is_units_row &= not all(map(_is_number, filter(None, titles)))
        if distance < 2 and has_the_width(titles) and not is_units_row and not _is_remark(line):
            return Layout(index + 1, separator, titles[:width], units[:width])
        words = line.lstrip("#%").replace(",", " ").split()[-width:]
        if len(words) == width > 1 and all(plain_name(word) in known for word in words):
            return Layout(first, separator, words, [""] * width)
        cells = split_line(line, separator)
        if len(cells) > max(width / 2, 1) and all(map(_is_number, cells)) and "." in line:
            warn(
                f"{path}, line {index + 1} is skipped, because it has {len(cells)} values and the "
                f"rows below have {width}. Write NaN for a missing value."
            )
    return Layout(first, separator, [""] * width, [""] * width)


def _separator_and_width(lines: list[str]) -> tuple[str, int]:
    """The separator and the count of columns, judged by rows from the middle."""
    lines = [line for line in lines if _has_content(line) and re.search(r"\d", line)]
    sample = lines[len(lines) // 2 :][:20] or [""]
    splits = {s: [split_line(line, s) for line in sample] for s in SEPARATORS}

    def merit(separator: str) -> float:
        """The first separator that yields hardly anything but numbers wins; or else the most."""
        cells = [cell for row in splits[separator] for cell in row if cell.lower() not in MISSING]
        numbers = sum(map(_is_number, cells))
        clean = numbers > 0.9 * len(cells) and not any(cell.endswith(",") for cell in cells)
        return float("inf") if clean else numbers

    separator = max(SEPARATORS, key=merit)
    widths = [_filled_width(row) or 1 for row in splits[separator]]
    repeated = [width for width in widths if widths.count(width) > 1]
    width, with_empty = max(repeated or widths), min(map(len, splits[separator]))
    if with_empty > width:  # the last columns may be filled elsewhere, if only in the header
        rows = (split_line(line, separator) for line in lines)
        full = (row for row in rows if len(row) == with_empty and sum(map(bool, row)) >= width)
        width = max([width, *map(_filled_width, full)])
    return separator, width


def _filled_width(cells: Sequence[str]) -> int:
    """The count of cells up to the last one that is not empty."""
    return max((number for number, cell in enumerate(cells, start=1) if cell), default=0)


def _could_be_units(cells: Iterable[str]) -> bool:
    """Words and no numbers, except that 1 beside a known unit stands for none."""
    texts = {cell.lower() for cell in cells} - MISSING
    if any(is_physical(plain_unit(text)) for text in texts):
        texts.discard("1")
    return bool(texts) and not any(map(_is_number, texts))


def _has_content(line: str) -> bool:
    return bool(line.strip(" \t,;")) and not COMMENT.match(line)


def _is_remark(line: str) -> bool:
    """numpy.savetxt writes its header as a comment too, but with no colon or equals sign."""
    return bool(COMMENT.match(line)) and (":" in line or "=" in line)


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell.lower()) or COMPLEX.fullmatch(cell))


def _counts_columns(cells: list[str]) -> bool:
    """Tell a header like 0, 1, 2, …, which pandas writes for an array."""
    numbers = cells if _is_number(cells[0]) else cells[1:]
    return len(numbers) > 6 and counts_up(numbers)
