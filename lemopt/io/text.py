"""Opening users' files, and decoding text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from lemopt.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path, limit: int) -> None:
    """Refuse anything but a readable file of at most `limit` bytes."""
    try:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {fault}. Check the path.")
        size = path.stat().st_size
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    if size > limit:
        raise InputError(f"{path} has {size / 2**20:,.1f} MiB; the limit is {limit >> 20:,} MiB.")


def read_text(path: Path, limit: int) -> str:
    """Return a file's text with plain line ends."""
    require_file(path, limit)
    raw = path.read_bytes()
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # Digits and keys are the same in all Windows code pages; only names could differ.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:400:2], raw[1:400:2]
    if 2 * odd.count(0) > len(odd) and not even.count(0) > len(even) // 4:
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and not odd.count(0) > len(odd) // 4:
        return "utf-16-be"
    return "utf-8"
