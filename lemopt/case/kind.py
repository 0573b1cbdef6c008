"""A checked case, and what its kind of problem adds to case files and to the command line."""

from __future__ import annotations

import hashlib
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lemopt.case.expressions import Expression
from lemopt.case.memory import Demand
from lemopt.case.values import REQUIRED, Keys, Settings
from lemopt.limits import MAX_COLUMNS


@dataclass(frozen=True)
class Case:
    """Checked settings, with every default filled in. `source` names them in messages."""

    source: str
    kind: Kind
    settings: dict[str, Any]
    warnings: list[str] = field(default_factory=list)  # met in reading it
    resumed: dict[str, Any] | None = None  # the identity of the stored run that it carries on

    def __getitem__(self, section: str) -> Any:
        return self.settings[section]

    def plain(self) -> dict[str, Any]:
        """The settings as JSON can hold them."""
        return _plain(self.settings, str)

    def identity(self) -> dict[str, Any]:
        """What must agree for a run to resume: files count by content, and budgets not at all."""
        settings = _plain(self.settings, _digest)
        del settings["optimizer"]["iterations"], settings["solver"]
        settings["optimizer"].pop("time", None)
        self.kind.identify(self.settings, settings)
        return settings


@dataclass(frozen=True)
class Command:
    """A command that runs cases of its own making. `cases` gives one for each results folder."""

    name: str
    purpose: str
    add_arguments: Callable[[ArgumentParser], None]
    cases: Callable[[Namespace], dict[Path, Case]]


class Kind:
    """A subclass lives in a kind.py that loads without Firedrake, so that errors come at once."""

    name: str
    package = ""  # whose study.py has `build(case)`, which may import Firedrake
    methods: Sequence[str] = ("lbfgs", "steepest-descent", "paper")  # the default first
    default_phases: Any = REQUIRED
    commands: Sequence[Command] = ()
    most_phases = MAX_COLUMNS
    may_be_periodic = False

    def phase_keys(self) -> Keys:
        return {}

    def problem_keys(self, folder: Path) -> Keys:
        """Files are named relative to `folder`."""
        return {}

    def complete(self, settings: Settings) -> None:
        """Check the keys against each other, and fill in the defaults that follow from them."""

    def identify(self, settings: Settings, identity: Settings) -> None:
        """Where a default has changed, give `identity` the one that stored runs hold."""

    def demand(self, settings: Settings, dim: int) -> Demand:
        """What its memory depends on; by default one scalar state."""
        return Demand(len(settings["phases"]), unknowns=1, states=1)


def _plain(value: Any, of_path: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item, of_path) for key, item in value.items() if item is not None}
    if isinstance(value, list):
        return [_plain(item, of_path) for item in value]
    if isinstance(value, Expression):
        return value.text if value.names else value()
    return of_path(value) if isinstance(value, Path) else value


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return "a file with SHA-256 " + hashlib.file_digest(file, "sha256").hexdigest()[:16]
