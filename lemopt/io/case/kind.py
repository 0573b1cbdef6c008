"""What a kind of problem adds to case files and to the command line."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lemopt.io.case.values import REQUIRED, Keys, Settings
from lemopt.io.memory import Demand

if TYPE_CHECKING:
    from lemopt.io.case.reader import Case
    from lemopt.io.case.study import Study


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
    methods: Sequence[str] = ("lbfgs", "steepest-descent", "paper")  # the default first
    default_phases: Any = REQUIRED
    commands: Sequence[Command] = ()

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

    def study(self, case: Case) -> Study:
        """Call `build` in the study.py beside the subclass, which may import Firedrake."""
        folder = type(self).__module__.rpartition(".")[0]
        return import_module(f"{folder}.study").build(case)
