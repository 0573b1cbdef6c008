"""Finding out whether a taped function works on another mesh."""

from collections.abc import Callable
from typing import Any

from lemopt.derivatives.fitted import FittedReplay
from lemopt.derivatives.replay import Replay
from lemopt.envelope import Envelope
from lemopt.errors import SetupError, SolveError


def replay_elsewhere(
    known: Replay, function: Callable[[Any], Any], phases: Envelope
) -> Replay | None:
    """Record the function for phases on another mesh. None if it is tied to the one it knows."""
    fitted = isinstance(known, FittedReplay)  # which has never had a mesh to keep
    if not fitted and not known.recording.only_on(known.recorded_at.mesh):
        return None  # other meshes lack its tags
    try:
        moved = type(known)(function, phases)
        return moved if fitted or moved.recording.only_on(phases.mesh) else None
    except (SetupError, SolveError):
        raise
    except Exception:  # Firedrake has many ways to refuse a form with two meshes
        return None
