"""Why a run ends."""

from __future__ import annotations

from enum import Enum


class Outcome(Enum):
    """The texts are released: users' programs and stored checkpoints hold them."""

    FLAT = "converged: the objective no longer falls"
    NO_DESCENT = "converged: no step lowers the objective"
    NOISE_REACHED = "converged: further gains would be within the noise of the data or the mesh"
    FIXED_MESH_ONLY = "converged: on the fixed mesh, but not in the last steps on the fitted one"
    POLISHED = "done: the coarser meshes' result has been refined on the finest"
    SERIES_DONE = "done: every frame has been reconstructed"
    TIME_REACHED = "done: the flow has reached its time"
    ITERATION_LIMIT = "reached the iteration limit"
    NO_INTERFACE = "the derivative is zero: there is no interface that can move"
    STUCK = "stuck, and perhaps at no local minimum"
    INFEASIBLE = "the constraints cannot be met"
    BROKEN = "the result does not work"

    @property
    def converged(self) -> bool:
        return self.value.startswith("converged")


_BEFORE_UNMET = dict.fromkeys(Outcome, "; constraints unmet: ") | {
    Outcome.ITERATION_LIMIT: " with constraints unmet: ",
    Outcome.INFEASIBLE: ": ",
}


class StopReason(str):
    """A `stop_reason`: text for users, and its parts for lemopt. Users' own have no outcome."""

    outcome: Outcome | None = None
    cause = ""
    unmet = ""  # describes the constraints that do not hold

    @staticmethod
    def of(outcome: Outcome, cause: str = "", unmet: str = "") -> StopReason:
        if unmet and (outcome.converged or outcome is Outcome.POLISHED):
            outcome = Outcome.INFEASIBLE
        text = f"{outcome.value}: {cause}" if cause else outcome.value
        if unmet:
            text += _BEFORE_UNMET[outcome] + unmet
        reason = StopReason(text)
        reason.outcome, reason.cause, reason.unmet = outcome, cause, unmet
        return reason

    @property
    def infeasible(self) -> bool:
        """Whether the result is of no use, and more iterations would not help."""
        if self.outcome is Outcome.BROKEN:
            return True
        return bool(self.unmet) and self.outcome is not Outcome.ITERATION_LIMIT

    def doubts(self, moved: bool) -> list[str]:
        """What the user should be warned of. A phase that has shrunk to nothing is no fault."""
        doubts = [f"The result breaks its constraints: {self.unmet}."] if self.unmet else []
        if self.outcome is Outcome.STUCK:
            doubts.append(f"The run is {self.outcome.value}: {self.cause}.")
        if self.outcome is Outcome.NO_INTERFACE and not moved:
            doubts.append(
                "Nothing has moved: the start has no interface, or none that is free and changes "
                "the objective. Check the start, the frozen regions and the materials."
            )
        return doubts

    @staticmethod
    def parsed(text: str) -> StopReason:
        """Recover the parts from plain text, as a checkpoint or a summary holds it."""
        if isinstance(text, StopReason):
            return text
        for outcome in Outcome:
            if text.startswith(outcome.value):
                cause, _, unmet = text.removeprefix(outcome.value).partition(_BEFORE_UNMET[outcome])
                return StopReason.of(outcome, cause.removeprefix(": "), unmet)
        return StopReason(text)
