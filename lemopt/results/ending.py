"""The end of a run: its last warnings, its pictures and fields, and its summary."""

from typing import Any

import numpy as np

from lemopt.core.parallel import on_rank
from lemopt.core.process import return_memory
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import warn
from lemopt.optimize.base import functionals_of
from lemopt.optimize.foam import Foam
from lemopt.optimize.stopping import StopReason
from lemopt.problems.sharp import tried_sharp_value
from lemopt.results.figures import figures
from lemopt.results.film import write_film
from lemopt.results.journal import Journal
from lemopt.results.paraview import write_with_fields
from lemopt.results.plots import Curves, curves
from lemopt.results.summary import shown_fields, summarize, write_fields, write_summary
from lemopt.strategy.multilevel import course_of, sharp_steps

# Cells. Such a run leaves little garbage, and collecting it would scan all of the caller's objects.
SMALL_MESH = 30_000


def write_outputs(journal: Journal, reason: str, solvable: bool, thorough: bool) -> dict[str, Any]:
    """Return the summary. It needs solves if `solvable`, and more of them if `thorough`."""
    optimizer, description, last = journal.optimizer, journal.description, journal.history[-1]
    phases = optimizer.phases.transferred(optimizer.meshes[-1])
    _make_room(phases)
    described = summarize(phases, description, solvable)
    _write_phases(journal, phases, described.get("error_percent"), thorough)
    _make_room(phases)
    for doubt in _doubts(journal, phases, reason, thorough):
        if doubt not in description.warnings:
            warn(doubt)
    included = _included_penalty(journal)
    values = {"plain_objective": last["objective"] - included}
    if solvable:
        values |= figures(optimizer, phases, included, sharp=thorough)
    noted = journal.comm.allgather(description.warnings)
    course = course_of(optimizer)
    summary = {
        "recipe": course.name if course else None,
        "iterations": last["iteration"],
        **({"time": last["time"]} if "time" in last else {}),
        "evaluations": journal.evaluations,
        **{key: last[key] for key in ("objective", "penalty", "cells")},
        **values,
        "stop_reason": str(reason),
        "warnings": list(dict.fromkeys(sentence for part in noted for sentence in part)),
        "seconds": round(journal.seconds, 2),
        **described,
    }
    on_rank(journal.comm, lambda: write_summary(journal.folder, summary))
    return summary


def _write_phases(journal: Journal, phases: Envelope, error: float | None, thorough: bool) -> None:
    optimizer, folder, description = journal.optimizer, journal.folder, journal.description
    fields = shown_fields(functionals_of(optimizer), phases) if thorough else ({}, {})
    write_with_fields(phases, folder, description.names, *fields)
    history = _curves(journal, phases, thorough)
    if "time" in journal.history[-1]:
        on_rank(journal.comm, lambda: write_film(folder, journal.history))
    foam = Foam.of(optimizer.problem, optimizer.constraints, stack_of(phases))
    write_fields(folder, optimizer.start, phases, history, description, error, thorough, foam)


def _curves(journal: Journal, phases: Envelope, thorough: bool) -> Curves:
    optimizer, steps = journal.optimizer, sharp_steps(journal.optimizer)
    is_blank = not stack_of(optimizer.start).has_interface and len(journal.history) > 1
    sharp = tried_sharp_value(optimizer.problem, phases) if steps and thorough else None
    result = None if sharp is None else sharp + _included_penalty(journal)
    return curves(journal.history[is_blank:], steps, result)


def _included_penalty(journal: Journal) -> float:
    return journal.history[-1]["penalty"] * journal.description.report.penalty_in_objective


def _doubts(journal: Journal, phases: Envelope, reason: str, thorough: bool) -> list[str]:
    optimizer = journal.optimizer
    moved = not np.allclose(phases.volumes(), optimizer.start.volumes(), rtol=1e-9, atol=0)
    moved |= journal.description.report.may_be_empty and not phases.volumes()[1:].any()
    doubts = StopReason.parsed(reason).doubts(moved)
    for functional in functionals_of(optimizer) if thorough else []:
        doubts += functional.result_warnings(phases)
    return doubts


def _make_room(phases: Envelope) -> None:
    if stack_of(phases).grid.cell_count > SMALL_MESH:
        return_memory()
