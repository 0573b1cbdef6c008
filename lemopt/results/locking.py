"""One run at a time in a folder. The system drops the lock with its process, however that ends."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from lemopt.errors import InputError, warn

LOCK = ".lock"


def require_unlocked(folder: Path) -> None:
    with suppress(OSError), (folder / LOCK).open("rb") as file:
        _lock(file, fcntl.LOCK_SH, folder)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and hold it. If nothing is written, it is left as it was found."""
    new = [path for path in (folder, *folder.absolute().parents) if not path.exists()]
    with _locked_file(folder):
        try:
            yield
        finally:
            with suppress(OSError):
                (folder / LOCK).unlink()
                for path in new:
                    path.rmdir()


def _locked_file(folder: Path) -> IO[bytes]:
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / LOCK).open("ab")
        try:
            _lock(file, fcntl.LOCK_EX, folder)
        except InputError:
            file.close()
            raise
        except OSError as error:  # as on some network file systems
            warn(f"{folder} cannot be locked: {error}. Start no other run there until this ends.")
            return file
        # A run that has just ended may have removed the file that was opened.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), (folder / LOCK).stat()):
                return file
        file.close()


def _lock(file: IO[bytes], kind: int, folder: Path) -> None:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it or end it, or choose another folder."
        ) from None
