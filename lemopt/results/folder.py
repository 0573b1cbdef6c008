"""The results folder, and when it may be written to. This module loads without Firedrake."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from lemopt.errors import InputError
from lemopt.results.locking import require_unlocked

CHECKPOINT, HISTORY, SUMMARY = "checkpoint.h5", "history.csv", "summary.json"
IMAGE, OBJECTS, ANIMATION, FRAMES = "image.npy", "objects.csv", "animation.gif", "labels"
READINGS, OTHER_READINGS = "readings.csv", "fitted-readings.csv"
READINGS_HEADER = "frame,reading,a,b,m,n,measured,fitted,reference\n"
PHASE_TABLE, SHARES = "phases.csv", "shares.png"
TIME_SERIES, STEPS = "history.pvd", "history"
EXPORTS = {".msh": (2, 3), ".vtu": (2, 3), ".svg": (2,), ".dxf": (2,), ".stl": (3,)}
_OUTPUTS = (
    TIME_SERIES,
    IMAGE,
    OBJECTS,
    ANIMATION,
    SUMMARY,
    HISTORY,
    "labels.npy",
    "phases.png",
    PHASE_TABLE,
    SHARES,
    OTHER_READINGS,
    "smooth.npy",
    "smooth.gif",
    "phases.pvd",
    "interfaces.vtu",
    CHECKPOINT,
)
_CONTINUED = {CHECKPOINT, HISTORY, OBJECTS, TIME_SERIES}  # by a run that resumes


def require_usable(folder: Path, resume: bool, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, is in use, or holds results which would be lost."""
    if resume and overwrite:
        raise InputError("Choose either to resume or to overwrite, not both.")
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{existing} is not a folder that can be written to. Choose another.")
    require_unlocked(folder)
    require_nothing_lost(folder, resume, overwrite)


def require_nothing_lost(folder: Path, resume: bool, overwrite: bool) -> None:
    present = [name for name in _outputs(folder) if os.path.exists(folder / name)]
    if resume and CHECKPOINT not in present and set(present) - _CONTINUED:
        raise InputError(
            f"{folder} has results but no {CHECKPOINT} to resume from. To start again, use "
            "--overwrite, or overwrite=True from Python."
        )
    if present and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds results. Add --resume to carry on with them or --overwrite to "
            "replace them, or choose another --out. "
            "From Python, pass resume=True or overwrite=True."
        )


def export_format(path: Path, dim: int | None = None) -> str:
    """The suffix of a file to export to, which must suit the dimension if that is known."""
    suffix = path.suffix.lower()
    fitting = [known for known, dims in EXPORTS.items() if dim is None or dim in dims]
    if suffix not in fitting:
        cause = (
            f"is not for {dim}D results" if suffix in EXPORTS else "is not one that lemopt writes"
        )
        advice = f"End it with one of {', '.join(fitting)}."
        if suffix == ".stl":
            advice += " For a plate, export a .dxf and extrude it in CAD."
        raise InputError(f"The format of {path} {cause}. {advice}")
    return suffix


def clear(folder: Path, keep_checkpoint: bool) -> None:
    """Remove an earlier run's outputs, which would not describe the new state. Other files stay."""
    folder.mkdir(parents=True, exist_ok=True)
    kept = _CONTINUED if keep_checkpoint else ()
    stale = [folder / name for name in _outputs(folder) if name not in kept]
    stale += [p for p in folder.glob("phases_*.vtu") if p.stem.removeprefix("phases_").isdecimal()]
    if not keep_checkpoint:
        for number, _, path in steps_in(folder):
            stale += [path, frame_file(folder, number)]
        if (folder / OBJECTS).exists():  # or else no series has been here
            stale += [path for path in folder.glob(f"{FRAMES}/*.npy") if path.stem.isdecimal()]
    for path in stale:
        path.unlink(missing_ok=True)


def readings_name(folder: Path) -> str:
    """Where the fitted readings go. A readings.csv that no run wrote may be the user's data."""
    if not os.path.lexists(folder / READINGS):
        return READINGS
    with suppress(OSError), (folder / READINGS).open("rb") as file:
        if file.read(len(READINGS_HEADER)) == READINGS_HEADER.encode():
            return READINGS
    return OTHER_READINGS


def steps_in(folder: Path) -> list[tuple[int, int, Path]]:
    """The files of the time series, with their iterations and ranks."""
    names = ((re.fullmatch(r"(\d{6,})_(\d+)", p.stem), p) for p in folder.glob(f"{STEPS}/*.vtu"))
    return sorted((int(name[1]), int(name[2]), path) for name, path in names if name)


def frame_file(folder: Path, iteration: int) -> Path:
    """A picture of a flow, beside its files of the time series."""
    return folder / STEPS / f"{iteration:06d}.png"


def phase_names(names: Sequence[str] | None, count: int) -> list[str]:
    """What the files call the phases: by default, their numbers."""
    listed = [str(name) for name in names or range(count)]
    if not len(listed) == len(set(listed)) == count:
        raise InputError(f"Give {count} different names, one for each phase.")
    return listed


def _outputs(folder: Path) -> set[str]:
    return {*_OUTPUTS, readings_name(folder)}
