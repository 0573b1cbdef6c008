"""Reading and checking a case file. Nothing here imports Firedrake, so errors come at once."""

import hashlib
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from lemopt.errors import InputError, noting_warnings
from lemopt.io.case import consistency, schema
from lemopt.io.case.kind import Kind
from lemopt.io.case.values import at, choice
from lemopt.io.expressions import Expression
from lemopt.io.text import read_text
from lemopt.limits import MAX_CASE_BYTES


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
        self.kind.identify(self.settings, settings)
        return settings


def read_case(path: Path, kinds: Mapping[str, Kind], overrides: Sequence[str] = ()) -> Case:
    noted: list[str] = []
    with noting_warnings(noted):
        content = read_text(path, MAX_CASE_BYTES)
    with blamed_on(str(path)):
        try:
            raw = tomllib.loads(content)
        except (ValueError, RecursionError) as error:
            hint = " In a path, write / for \\." if "\\" in content else ""
            raise InputError(f"This is not valid TOML: {error}.{hint}") from None
        for override in overrides:
            _override(raw, override)
    case = checked_case(raw, kinds, str(path), path.parent)
    return replace(case, warnings=noted + case.warnings)


def checked_case(raw: dict[str, Any], kinds: Mapping[str, Kind], source: str, folder: Path) -> Case:
    noted: list[str] = []
    with blamed_on(source), noting_warnings(noted):
        if not isinstance(raw.get("problem"), dict) or "kind" not in raw["problem"]:
            raise schema.missing_kind(raw, kinds)
        with at("problem", "kind"):
            kind = kinds[choice(*kinds)(raw["problem"]["kind"])]
        settings = schema.case_schema(kind, folder)(raw)
        consistency.complete(settings, kind)
    return Case(source, kind, settings, noted)


@contextmanager
def blamed_on(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if source in str(error) else f"{source}: {error}") from None


def _override(raw: dict[str, Any], override: str) -> None:
    path, equals, written = override.partition("=")
    if not equals or not path.strip():
        raise InputError(f"--set {override}: write it as section.key=value.")
    try:
        value = tomllib.loads(f"value = {written}")["value"]
    except (ValueError, RecursionError):
        value = written  # the shell has taken the quotes
    place: Any = raw
    *parents, last = path.strip().split(".")
    try:
        for key in parents:
            place = place[int(key)] if isinstance(place, list) else place.setdefault(key, {})
        place[int(last) if isinstance(place, list) else last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(
            f"--set {override}: the case has no {path}. Count list entries from 0, as in "
            "phases.1.start."
        ) from None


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
