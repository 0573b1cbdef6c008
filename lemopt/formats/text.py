"""Opening users' files, and decoding text as editors and spreadsheets save it."""

import codecs
import re
from pathlib import Path

from lemopt.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Letters beyond ASCII, and what other code pages' letters turn into: signs in a row or in a word.
_FOREIGN = re.compile(r"[^\W\0-\x7f²³¹¼½¾]|\ufffd|[^\0-\x7f]{2}|[A-Za-z][^\0-\x7f\s’][A-Za-z]")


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
    text = decoded(path.read_bytes(), path)
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def decoded(raw: bytes, path: Path) -> str:
    """Warn if the letters are a guess."""
    try:
        return raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        # Digits and keys are the same in all Windows code pages; only names could differ.
        text = raw.decode("cp1252", errors="replace")
    if "\0" not in text and (match := _FOREIGN.search(text)):  # a binary file has no letters
        before = re.split(r"[\s\"',;]", text[max(0, match.start() - 20) : match.start()])[-1]
        after = re.split(r"[\s\"',;]", text[match.end() : match.end() + 20])[0]
        warn(
            f"{path} is not UTF-8, so it was read as Western Windows text (cp1252), which gives "
            f"{before + match[0] + after!r}. Letters of other alphabets come out garbled. Save the "
            "file as UTF-8."
        )
    return text


def narrowed(raw: bytes) -> bytes:
    """Return a file that may be binary, but as plain UTF-8 if an editor saved it otherwise."""
    encoding = _encoding(raw)
    return raw if encoding == "utf-8" else raw.decode(encoding, errors="replace").encode()


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero in every other byte of ASCII text.
    even, odd = raw[0:400:2], raw[1:400:2]
    if 2 * odd.count(0) > len(odd) and not even.count(0) > len(even) // 4:
        return "utf-16-le"
    if 2 * even.count(0) > len(even) and not odd.count(0) > len(odd) // 4:
        return "utf-16-be"
    return "utf-8"
