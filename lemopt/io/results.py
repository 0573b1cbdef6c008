"""The files that a finished or interrupted run leaves."""

import json
import platform
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import lemopt
from lemopt.core.parallel import on_rank
from lemopt.envelope import Envelope, stack_of
from lemopt.io.atomic import replacing
from lemopt.io.folder import SUMMARY
from lemopt.io.paraview import write_paraview
from lemopt.io.plots import Picture, write_overview
from lemopt.optimize.constraints import Bounds, Constraint
from lemopt.problems.scores import error_percent

MOST_JUNCTIONS = 100  # listed in the summary


@dataclass
class Description:
    """What the outputs say about a run, beyond its iterates."""

    names: Sequence[str]
    truth: Envelope | None = None
    values: Sequence[Any] | None = None  # of σ in each phase, for the error E
    settings: dict[str, Any] = field(default_factory=dict)
    identity: dict[str, Any] = field(default_factory=dict)  # must agree for a run to resume
    constraints: Sequence[Constraint] = ()
    penalty_in_objective: bool = True
    electrodes: np.ndarray | None = None
    findings: Callable[[Envelope], dict[str, Any]] | None = None
    warnings: list[str] = field(default_factory=list)


def summarize(phases: Envelope, description: Description) -> dict[str, Any]:
    """The part of the summary that describes the phases."""
    stack = stack_of(phases)
    summary: dict[str, Any] = {}
    if description.truth is not None and description.values is not None:
        summary["error_percent"] = error_percent(phases, description.truth, description.values)
    if description.constraints:
        summary["constraints"] = [
            {
                "name": c.name,
                "value": c.functional.value(phases),
                "met": not Bounds([c]).unmet(phases),
            }
            | {
                key: getattr(c, key)
                for key in ("equals", "at_least", "at_most")
                if getattr(c, key) is not None
            }
            for c in description.constraints
        ]
    summary |= description.findings(phases) if description.findings else {}
    summary["volumes"] = phases.volumes().tolist()
    summary["interface_measure"] = float(stack.interface_measures.sum() / 2)
    summary["junctions"] = [
        {"point": junction.point.tolist(), "phases": junction.phases}
        | (
            {}
            if junction.angles is None
            else {"angles_degrees": np.degrees(junction.angles).tolist()}
        )
        for junction in phases.junctions()[:MOST_JUNCTIONS]
    ]
    summary["ranks"] = stack.grid.comm.size
    summary["versions"] = {"lemopt": lemopt.__version__, "python": platform.python_version()}
    summary["versions"] |= {
        name: metadata.version(name) for name in ("firedrake", "petsc4py", "numpy")
    }
    return summary | {"settings": description.settings}


def write_fields(
    folder: Path,
    start: Envelope,
    phases: Envelope,
    history: list[dict[str, Any]],
    description: Description,
    error: float | None,
) -> None:
    """Write labels.npy, phases.png and the files for ParaView."""
    shown = {"start": start, "result" if error is None else f"result, E = {error:.2f} %": phases}
    if description.truth is not None:
        shown["truth"] = description.truth.transferred(phases.mesh)
    pictures = Picture.of(list(shown.values()))
    labels = pictures[1].labels

    def write() -> None:
        with replacing(folder / "labels.npy") as draft:
            # Tank images follow the challenge's convention, in which outside is 0.
            np.save(draft, labels if description.electrodes is None else np.maximum(labels, 0))
        write_overview(
            folder / "phases.png",
            dict(zip(shown, pictures)),
            history,
            description.names,
            description.electrodes,
        )

    write_paraview(phases, folder, description.names)
    on_rank(phases.mesh.comm, write)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    with replacing(folder / SUMMARY) as draft:
        draft.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
