"""Reading and checking a case file. Nothing here imports Firedrake, so errors come at once."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from lemopt.case import consistency, schema
from lemopt.case.kind import Case, Kind
from lemopt.case.values import at, choice
from lemopt.errors import InputError, noting_warnings
from lemopt.formats.text import read_text
from lemopt.limits import MAX_CASE_BYTES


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
