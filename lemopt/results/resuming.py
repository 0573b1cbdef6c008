"""Going on from a checkpoint. Its inputs tell whether it belongs to the present problem.

Its objective cannot tell that, since a later release may weight the same data differently.
"""

from typing import Any, NoReturn

from lemopt.errors import InputError, warn
from lemopt.optimize.base import Optimizer, present_objective
from lemopt.problems.base import as_sum
from lemopt.results.checkpoint import Checkpoint
from lemopt.results.inputs import RELEASE, changed_inputs, is_bound
from lemopt.results.summary import Description
from lemopt.strategy.multilevel import measure_afresh


def stored_run(optimizer: Optimizer, description: Description) -> dict[str, Any]:
    """What `resume` needs of a checkpoint."""
    return {
        "identity": description.identity,
        "inputs": description.inputs,
        "optimizer": optimizer.state(),
        "problem": as_sum(optimizer.problem).checkpoint_state(),
    }


def resume(checkpoint: Checkpoint, optimizer: Optimizer, description: Description) -> None:
    if difference := _difference(checkpoint.plain["identity"], description.identity):
        _refuse(checkpoint, difference)
    content = checkpoint.content(optimizer.meshes)
    as_sum(optimizer.problem).restore_checkpoint_state(content.get("problem", []))
    optimizer.restore(content["optimizer"])
    changed = changed_inputs(content.get("inputs") or {}, description.inputs or {})
    stored = optimizer.objective
    is_as_before = abs(stored - present_objective(optimizer)) <= 1e-4 * abs(stored) + 1e-12
    # What a script's function refers to may be a mere log or counter, which a bound never is.
    if is_as_before and not any(map(is_bound, changed)):
        return
    if changed and RELEASE not in changed:  # another release may simulate a script's data otherwise
        _refuse(checkpoint, f"{changed[0]} has changed")
    measure_afresh(optimizer)
    doubt = ""
    if description.inputs is not None:  # only a case file lists all of its inputs
        named = "".join([f" in {path}" for path in changed if path != RELEASE][:1])
        doubt = f", or else the script has changed{named}"
    warn(
        f"{checkpoint.path} is from an earlier release, which simulated or weighted the data "
        f"differently{doubt}. The run goes on from its phases, whose objective was {stored:.6g} "
        f"and is now {optimizer.objective:.6g}."
    )


def _refuse(checkpoint: Checkpoint, difference: str) -> NoReturn:
    raise InputError(
        f"{checkpoint.path} belongs to a different problem: {difference}. Resume with the same "
        "inputs, or start again by overwriting it or in another folder."
    )


def _difference(stored: Any, current: Any, keys: str = "") -> str:
    """Describe the first setting that differs."""
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        stored, current = dict(enumerate(stored)), dict(enumerate(current))
    if isinstance(stored, dict) and isinstance(current, dict):
        found = (
            _difference(stored.get(k), current.get(k), f"{keys}{k}.") for k in stored | current
        )
        return next(filter(None, found), "")
    return "" if stored == current else f"{keys[:-1]} was {stored!r:.80} and is now {current!r:.80}"
