"""Files that appear whole or not at all."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def draft_of(path: Path) -> Path:
    return path.with_name(f".{path.stem}.draft{path.suffix}")


def publish(path: Path) -> None:
    """Put the draft in the file's place, once it is safely on the disk."""
    with draft_of(path).open("rb") as draft:
        os.fsync(draft.fileno())
    draft_of(path).replace(path)
    _sync_folder(path.parent)


def _sync_folder(folder: Path) -> None:
    """A rename is an entry in the folder, which a power cut could otherwise undo."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Network and FUSE file systems refuse this, each in its own way. A failing disk is news.
        if error.errno in (errno.EIO, errno.ENOSPC, errno.EDQUOT):
            raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield where to write. If that fails, the old file stays and the draft goes."""
    try:
        yield draft_of(path)
        publish(path)
    finally:
        draft_of(path).unlink(missing_ok=True)
