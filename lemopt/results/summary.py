"""The files that a finished or interrupted run leaves."""

import json
import platform
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

import lemopt
from lemopt.core.aliases import Field
from lemopt.core.forms import cg1
from lemopt.core.parallel import on_rank
from lemopt.core.raster import Raster
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import warn
from lemopt.formats.atomic import replacing
from lemopt.geometry.sharing import FEW
from lemopt.optimize.foam import Foam
from lemopt.problems.base import Problem
from lemopt.problems.scores import error_percent
from lemopt.rendering import Picture
from lemopt.results.folder import SUMMARY
from lemopt.results.paraview import Arrays
from lemopt.results.phase_table import Row, foam_rows, volume_rows, write_phase_table
from lemopt.results.plots import Curves, Panel, write_overview

MOST_JUNCTIONS = 100  # listed in the summary


@dataclass
class Report:
    """A kind's part of the outputs. It overrides the methods if it has more to say or to draw."""

    values: Sequence[Field] | None = None  # of the material in each phase, for the error E
    penalty_in_objective: bool = False  # as for a misfit, which is nothing without its prior
    voids: Sequence[int] = ()  # the phases that are drawn as empty
    may_be_empty: bool = False  # whether one phase alone is an answer, as for an empty tank
    prints_objective: bool = True  # not if it has no scale, or if `sentences` gives it by name

    def findings(self, phases: Envelope) -> dict[str, Any]:
        """Entries for the summary."""
        return {}

    def sentences(self, summary: dict[str, Any]) -> list[str]:
        """What the command prints about those entries."""
        return []

    def follow(self, folder: Path, phases: Envelope) -> None:
        """Write what is due at each iterate."""

    def write(self, folder: Path, phases: Envelope, raster: Raster) -> list[Panel]:
        """Write its own files at the end, and return more panels for the picture."""
        return []

    def rows(self, phases: Envelope, names: Sequence[str]) -> list[Row]:
        """Those of phases.csv."""
        return volume_rows(phases.volumes().tolist(), names)

    def labels(self, labels: np.ndarray) -> np.ndarray:
        """What labels.npy holds."""
        return labels

    def draw(self, axes: Any, picture: Picture, title: str) -> None:
        picture.draw(axes)
        axes.set_title(title)


@dataclass
class Description:
    """What the outputs say about a run, beyond its iterates."""

    names: Sequence[str]
    truth: Envelope | None = None
    report: Report = field(default_factory=Report)
    settings: dict[str, Any] = field(default_factory=dict)
    identity: dict[str, Any] = field(default_factory=dict)  # must agree for a run to resume
    warnings: list[str] = field(default_factory=list)
    inputs: dict[str, Any] | None = None  # those of a script, which has no settings


def summarize(phases: Envelope, description: Description, solvable: bool) -> dict[str, Any]:
    """The part of the summary that describes the phases; unless `solvable`, only their shape."""
    stack = stack_of(phases)
    summary: dict[str, Any] = {}
    if description.truth is not None and description.report.values is not None:
        summary["error_percent"] = error_percent(
            phases, description.truth, description.report.values
        )
    summary |= description.report.findings(phases) if solvable else {}
    summary["names"] = list(description.names)
    summary["volumes"] = phases.volumes().tolist()
    summary["interface_measure"] = stack.interface_measure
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


def shown_fields(functionals: Sequence[Problem], phases: Envelope) -> tuple[Arrays, Arrays]:
    """The fields for ParaView at the vertices, and in the cells. The first of a name counts."""
    grid, at_vertices, in_cells = stack_of(phases).grid, {}, {}
    try:
        fields = ChainMap(*(functional.result_fields(phases) for functional in functionals))
        for name, function in fields.items():
            element, shape = function.ufl_element(), function.ufl_shape
            if (element.family(), element.degree()) == ("Discontinuous Lagrange", 0):
                in_cells[name] = function.dat.data_ro.reshape(len(grid.cells), *shape)
                continue
            if (element.family(), element.degree()) != ("Lagrange", 1):
                function = grid.interpolated(function, cg1(grid.mesh, shape))
            at_vertices[name] = function.dat.data_ro_with_halos.reshape(len(grid.points), *shape)
    except Exception as error:  # an element of the user's may have no values at vertices
        warn(f"The states could not be written for ParaView: {error!r}")
    return at_vertices, in_cells


def write_fields(
    folder: Path,
    start: Envelope,
    phases: Envelope,
    history: Curves,
    description: Description,
    error: float | None,
    thorough: bool,
    foam: Foam | None,
) -> None:
    """Write phases.csv, labels.npy and phases.png. If `thorough`, also the report's files."""
    shown = {"result" if error is None else f"result, E = {error:.2f} %": phases}
    if description.truth is not None:
        shown["truth"] = description.truth.transferred(phases.mesh)
    if stack_of(start).has_interface:
        shown["start"] = start
    tiles = 2 if len(phases) <= FEW and phases.mesh.geometric_dimension == 2 else 1
    voids = description.report.voids
    pictures = [Picture.of(stack_of(each), voids, tiles) for each in shown.values()]
    raster = stack_of(phases).grid.shared(Raster)
    panels = description.report.write(folder, phases, raster) if thorough else []
    labels, rows = pictures[0].labels, description.report.rows(phases, description.names)
    if foam:
        rows = [row | more for row, more in zip(rows, foam_rows(stack_of(phases), foam))]

    def write() -> None:
        write_phase_table(folder, rows)
        with replacing(folder / "labels.npy") as draft:
            np.save(draft, description.report.labels(labels))
        write_overview(
            folder / "phases.png",
            dict(zip(shown, pictures)),
            history,
            description.names,
            description.report.draw,
            panels,
        )

    on_rank(phases.mesh.comm, write)


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    with replacing(folder / SUMMARY) as draft:
        draft.write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
