"""Files that appear whole or not at all."""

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


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield where to write. If that fails, the old file stays and the draft goes."""
    try:
        yield draft_of(path)
        publish(path)
    finally:
        draft_of(path).unlink(missing_ok=True)
