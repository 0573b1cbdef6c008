"""Arrays as MATLAB, Octave, NumPy and pandas print them, rewritten as plain rows.

Each row stays on the line where it begins, so that messages can name it.
"""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain, pairwise
from pathlib import Path

from lemopt.errors import InputError
from lemopt.formats.table_layout import COMMENT, HEADER_WITHIN, counts_up, split_line

_DIGITS = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d{1,3})?"
_REAL = rf"(?:{_DIGITS}|nan?|inf)"
_UNSIGNED = re.compile(_DIGITS, re.IGNORECASE)
_CELL = re.compile(rf"[+-]?{_REAL}(?:[+-]{_REAL}[ij])?", re.IGNORECASE)
_SPACED_SIGN = re.compile(rf" {{0,30}}([+-]) *(?={_REAL}[ij]\b)", re.IGNORECASE)
_PAIR = re.compile(r"\(([^ ,()]+),([^ ,()]+)\)")  # a complex number, as Octave saves it
_NAME = re.compile(r"([a-z][\w.{}]*)(?:\([\d:,]+\))? =(?: \d+[x×]\d+.*)?", re.IGNORECASE)
_SAVED_NAME = re.compile(r"# name: (\S+)\n# type: ")
_FACTOR = re.compile(r"(?:1(?:[.,]0*)?e|10\^?)([+-]?\d{1,3})[ ,;]*[*×]", re.IGNORECASE)
_COLUMNS = re.compile(r"columns? (\d+)(?: (?:through|and) (\d+))?:?", re.IGNORECASE)
_CHATTER = re.compile(r"(>>|octave:\d+>).*|\d+[x×]\d+ [a-z0-9 ]*(vector|matrix|array)")
_NUMPY = re.compile(
    r"\s*(?:array\()?(\[[-+.,\[\]\s0-9aefijnENI()]*\])(?:,\s*(?:dtype|shape)=[^\[\]]*)?\)?\s*"
)
_PANDAS_FOOTER = re.compile(r"(Name: .*, )?(Length: \d+, )?dtype: \w+|\[\d+ rows x \d+ columns\]")
_LONGEST_MARKER = 200  # characters; longer lines are rows
_SAVE = "Copy the whole display as it is, or save the array with writematrix or save."


def plain_rows(path: Path, text: str) -> list[str]:
    """The file's lines. Those of an ordinary table stay as they are."""
    if match := _NUMPY.fullmatch(text):
        return _from_numpy(path, "\n" * text.count("\n", 0, match.start(1)) + match[1])
    above, _, last = text.rstrip().rpartition("\n")
    if _PANDAS_FOOTER.fullmatch(last):
        _require_whole(path, text)
        return above.split("\n")
    lines = text.split("\n")
    if _is_spaced_by_pandas(lines):
        return text.replace(" ", "\t").split("\n")
    heads = (_tidy(line[:_LONGEST_MARKER]) for line in lines[:HEADER_WITHIN])
    if _SAVED_NAME.search(text) or any(map(_is_matlabs, heads)):
        return _from_matlab(path, lines)
    return lines


@dataclass
class _Display:
    """One variable. A wide one comes in blocks of columns, each with its rows by their lines."""

    name: str = ""
    exponent: int = 0  # of the common scale factor
    blocks: list[dict[int, list[str]]] = field(default_factory=lambda: [{}])
    ends: list[int] = field(default_factory=list)  # the last column that each block's title names

    @property
    def is_encoded(self) -> bool:
        return bool(self.exponent or self.ends)

    def rows(self, path: Path) -> dict[int, str]:
        """What becomes of each line: those of the first block take in the others."""
        blocks = [block for block in self.blocks if block]
        shapes = [{(len(block), len(row)) for row in block.values()} for block in blocks]
        titled = [{(len(blocks[0]), end - last)} for last, end in pairwise([0, *self.ends])]
        if self.ends and shapes != titled:
            raise InputError(
                f"{path}: the blocks under 'Columns …' lack some rows or columns. {_SAVE}"
            )
        parts = zip(*(block.values() for block in blocks))
        rows = (" ".join(chain(*part)) for part in parts)
        scaled = (_UNSIGNED.sub(self._scaled, row) for row in rows)
        return dict.fromkeys(chain(*blocks), "") | dict(zip(blocks[0], scaled))

    def _scaled(self, number: re.Match) -> str:
        return str(Decimal(number[0]).scaleb(self.exponent))


def _from_matlab(path: Path, lines: list[str]) -> list[str]:
    displays, plain = [_Display()], [""] * len(lines)
    for index, line in enumerate(map(_tidy, lines)):
        display, cells = displays[-1], _compact(line).split()
        if match := _NAME.fullmatch(line) or _SAVED_NAME.match("\n".join(lines[index : index + 2])):
            displays.append(_Display(match[1]))
        elif match := _FACTOR.fullmatch(line):
            if any(display.blocks):  # disp gives no name
                displays.append(_Display(display.name))
            displays[-1].exponent = int(match[1])
        elif match := _COLUMNS.fullmatch(line):
            if match[1] == "1" and any(display.blocks):
                displays.append(_Display(display.name))
            displays[-1].blocks.append({})
            displays[-1].ends.append(int(match[2] or match[1]))
        elif cells and all(map(_CELL.fullmatch, cells)):
            display.blocks[-1][index], plain[index] = cells, _compact(lines[index])
        elif not _CHATTER.fullmatch(line):
            if display.is_encoded and line and not COMMENT.match(line):
                raise InputError(
                    f"{path}, line {index + 1}: {line[:40]!r} is no row of the display. {_SAVE}"
                )
            plain[index] = lines[index]
    displays = [display for display in displays if any(display.blocks)]
    if len(names := dict.fromkeys(display.name for display in displays)) > 1:
        listed = ", ".join(name or "one with no name" for name in names)
        raise InputError(f"{path} shows several variables: {listed}. Keep only one in the file.")
    for display in displays:
        if display.is_encoded:
            for index, row in display.rows(path).items():
                plain[index] = row
    return plain


def _is_spaced_by_pandas(lines: list[str]) -> bool:
    """Under titles like 0 1 2, each single space separates, so two enclose a missing value."""
    spaces = lines[0].count(" ")
    is_numbered = spaces > 0 and counts_up(lines[0].removeprefix(" ").split(" "))
    return is_numbered and all(line.count(" ") == spaces for line in lines if line)


def _is_matlabs(line: str) -> bool:
    cells = _compact(line).split()
    is_complex_row = len(cells) < len(line.split()) and _CELL.fullmatch(cells[0])
    return bool(is_complex_row) or any(m.fullmatch(line) for m in (_NAME, _FACTOR, _COLUMNS))


def _tidy(line: str) -> str:
    """With single spaces, and without the quotes and empty cells that a spreadsheet adds."""
    return " ".join(split_line(line.replace('"', "").strip(",; \t"), " "))


def _compact(row: str) -> str:
    """With each complex number as one word."""
    return _SPACED_SIGN.sub(r"\1", _PAIR.sub(r"\1+\2i", row).replace("+-", "-"))


def _from_numpy(path: Path, text: str) -> list[str]:
    """Each innermost pair of brackets is a row, over however many lines it is wrapped."""

    def joined(row: re.Match) -> str:
        cells = _compact(re.sub("[,()]", " ", row[1]).replace("--", "nan")).split()
        return " ".join(cells) + "\n" * row[1].count("\n")

    _require_whole(path, text)
    text = re.sub(r"\] *,? *\[", "]\n[", text)
    return re.sub(r"[\[\],]", "", re.sub(r"\[([^\[\]]*)\]", joined, text)).split("\n")


def _require_whole(path: Path, text: str) -> None:
    if "..." in text:
        raise InputError(
            f"{path} is a printout in which ... stands for most of the numbers. Save them all, "
            "with numpy.savetxt or to_csv."
        )
