"""The results folder, and when it may be written to. This module loads without Firedrake."""

import os
from pathlib import Path

from lemopt.errors import InputError

CHECKPOINT, HISTORY, SUMMARY = "checkpoint.h5", "history.csv", "summary.json"
IMAGE, OBJECTS, ANIMATION, FRAMES = "image.npy", "objects.csv", "animation.gif", "labels"
_OUTPUTS = (
    IMAGE,
    OBJECTS,
    ANIMATION,
    SUMMARY,
    HISTORY,
    "labels.npy",
    "phases.png",
    "phases.pvd",
    "interfaces.vtu",
    CHECKPOINT,
)


def require_usable(folder: Path, resume: bool, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or that holds results which would be lost."""
    if resume and overwrite:
        raise InputError("Give --resume or --overwrite, not both.")
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(
            f"{existing} is not a folder that can be written to. Choose another --out."
        )
    present = [name for name in _OUTPUTS if os.path.exists(folder / name)]
    if resume and CHECKPOINT not in present and set(present) - {HISTORY, OBJECTS}:
        raise InputError(
            f"{folder} has results but no {CHECKPOINT} to resume from. Use --overwrite to start "
            "afresh."
        )
    if present and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds results. Add --resume to carry on with them or --overwrite to "
            "replace them, or choose another --out."
        )


def clear(folder: Path, keep_checkpoint: bool) -> None:
    """Remove an earlier run's outputs, which would not describe the new state. Other files stay."""
    folder.mkdir(parents=True, exist_ok=True)
    parts = [
        path
        for path in folder.glob("phases_*.vtu")
        if path.stem.removeprefix("phases_").isdecimal()
    ]
    kept = (CHECKPOINT, HISTORY, OBJECTS) if keep_checkpoint else ()
    if not keep_checkpoint and (folder / OBJECTS).exists():  # or else no series has been here
        parts += [path for path in folder.glob(f"{FRAMES}/*.npy") if path.stem.isdecimal()]
    for path in [*(folder / name for name in _OUTPUTS if name not in kept), *parts]:
        path.unlink(missing_ok=True)
