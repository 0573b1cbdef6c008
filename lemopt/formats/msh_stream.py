"""The sections of a Gmsh file, as numbers that read alike whether saved as text or binary."""

import re
import warnings
from collections.abc import Iterator

import numpy as np

_SECTION = re.compile(rb"^[ \t]*\$(\w+)[ \t\r]*\n", re.MULTILINE)
_FORMAT = re.compile(rb"\s*([0-9.]+)\s+([01])\s+([48])[ \t\r]*\n")


class Stream:
    """Reads on through a file. A broken one raises ValueError.

    A kind of number is "i" for C's int, "s" for its size_t, or "d" for its double.
    """

    def __init__(self, raw: bytes) -> None:
        self._raw, self._at, self._section = raw, 0, b""
        self._numbers: np.ndarray | None = None  # what is left of a text section
        self._types: dict[str, np.dtype] = {}
        self.version, self.binary = 0.0, False

    def sections(self) -> Iterator[str]:
        """Yield each section's name, for the caller to read or ignore its content."""
        while match := _SECTION.search(self._raw, self._at):
            self._section, self._at, self._numbers = match[1], match.end(), None
            if self._section == b"MeshFormat":
                self._read_format()
            elif self.version:
                yield self._section.decode()
            end = self._end()
            unread = self.binary and self._at > match.end() and self._raw[self._at : end].strip()
            if unread or (self._numbers is not None and len(self._numbers)):
                raise ValueError(f"${self._section.decode()} holds more than it announces")
            self._at = end + 1
        if not self.version:
            raise ValueError("it has no $MeshFormat")

    def text(self) -> bytes:
        """The section as it stands."""
        return self._raw[self._at : self._end()]

    def count_line(self) -> int:
        """A count that format 2 writes as text, even in a binary file."""
        if not self.binary:
            return self.one("i")
        start, self._at = self._at, self._raw.index(b"\n", self._at) + 1
        return int(self._raw[start : self._at])

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def take(self, kind: str, count: int) -> np.ndarray:
        values = self.peek(kind, count)
        if len(values) != count:
            raise self._cut_short()
        if self._numbers is None:
            self._at += values.nbytes
        else:
            self._numbers = self._numbers[count:]
        return values.astype(float if kind == "d" else np.int64)

    def peek(self, kind: str, count: int) -> np.ndarray:
        """Up to `count` of the next numbers, without moving on."""
        if count < 0:
            raise ValueError(f"${self._section.decode()} has a negative count")
        if not self.binary:
            return self._parsed()[:count]
        dtype = self._types[kind]
        count = min(count, (len(self._raw) - self._at) // dtype.itemsize)
        return np.frombuffer(self._raw, dtype, count, self._at)

    def numbered_rows(self, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows of an int and then `width` doubles."""
        if not self.binary:
            rows = self.take("d", count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0].astype(np.int64), rows[:, 1:]
        record = np.dtype([("number", self._types["i"]), ("row", self._types["d"], (width,))])
        if not 0 <= count * record.itemsize <= len(self._raw) - self._at:
            raise self._cut_short()
        records = np.frombuffer(self._raw, record, count, self._at)
        self._at += records.nbytes
        return records["number"].astype(np.int64), records["row"].astype(float)

    def _read_format(self) -> None:
        match = _FORMAT.match(self._raw, self._at)
        if not match or not (2 <= float(match[1]) < 3 or float(match[1]) in (4, 4.1)):
            raise ValueError(f"its format is {self.text()[:20].decode('latin-1').strip()!r}")
        self.version, self.binary, self._at = float(match[1]), match[2] == b"1", match.end()
        if self.binary:
            order = "<" if self._raw[self._at : self._at + 1] == b"\1" else ">"
            codes = {"i": "i4", "s": f"u{int(match[3])}", "d": "f8"}
            self._types = {kind: np.dtype(order + code) for kind, code in codes.items()}
            self.one("i")

    def _parsed(self) -> np.ndarray:
        if self._numbers is None:
            text = self.text()
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # older numpy only warns of text that it cannot read
                try:
                    self._numbers = np.fromstring(text, sep=" ")
                except (ValueError, DeprecationWarning):
                    raise ValueError(f"${self._section.decode()} holds a bad number") from None
        return self._numbers

    def _end(self) -> int:
        end = self._raw.find(b"$End" + self._section, self._at)
        if end < 0:
            raise self._cut_short()
        return end

    def _cut_short(self) -> ValueError:
        return ValueError(f"${self._section.decode()} is cut short")
